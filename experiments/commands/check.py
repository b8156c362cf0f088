"""`stlrisk check`: test the CARLA adapter against the user's own servers."""

from stlrisk.sim.carla.live_check import live_check
from stlrisk.sim.carla.vehicles import CarlaVehicles

from .. import console
from ..errors import InputError
from ..settings import overrides
from ..settings.compose import compose
from ..settings.config import CheckConfig
from ..settings.scenarios import make_venue
from ..settings.schema import build


def check(*arguments: str) -> None:
    """Do what `stlrisk check` does: test the CARLA adapter against your servers, and print what it measured.

    Args:
        arguments: the command's overrides, each "KEY=VALUE".

    Raises:
        InputError: if a check fails.

    >>> check("sim.servers=[127.0.0.1:2000]")  # doctest: +SKIP
    """

    config = build(CheckConfig, compose("check", overrides.parse(arguments)))
    venue = make_venue(config.scenario, config.sim)
    if venue.carla is None:
        raise InputError("`stlrisk check` tests a CARLA server; leave sim=stub out")
    failed = []
    for server in venue.carla.servers:
        with CarlaVehicles(server, venue.carla) as vehicles:
            console.say(f"{server}: {vehicles.prepare(venue.scenario)}")
            checks = live_check(vehicles, venue.scenario)
        console.table(
            ["check", "result", "measured"], [(c.name, "ok" if c.passed else "FAILED", c.detail) for c in checks]
        )
        failed += [f"{c.name} on {server}" for c in checks if not c.passed]
    if failed:
        raise InputError(f"the live check failed: {'; '.join(failed)}. Do not trust results from this set-up")
