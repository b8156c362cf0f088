"""The pieces of a run by name, for use with `stlrisk.sim.simulate`."""

from typing import Any

from stlrisk.controllers.loading import load
from stlrisk.sim import Controller, Scenario

from ..planning.car.controllers import find_controllers
from ..planning.car.set_up import car_simulator
from ..settings.compose import compose
from ..settings.config import CheckConfig
from ..settings.request import request_for
from ..settings.schema import build


def load_scenario(*arguments: str, **keys: Any) -> Scenario:
    """Build the scenario that `run` would drive with these keys, as keywords or "KEY=VALUE" strings.

    >>> load_scenario("scenario=s_bend", "scenario.noise.std=0.02").noise.std
    0.02
    """
    config = build(CheckConfig, compose("check", request_for(["sim=stub", *arguments], keys).overrides))
    return car_simulator(config.scenario, config.sim).scenario


def load_controller(entry: str, weights: str | None = None, rocbf: str | None = None) -> Controller:
    """Load a controller for `stlrisk.sim.simulate`, in this process and without checking it.

    Args:
        entry: as in `controllers=[...]`: a built-in name, "FILE.py:NAME", "MODULE:NAME", a model file or a card.
        weights: the out folder of `train`, for a built-in controller; the shipped weights by default.
        rocbf: your clone of arobey1/RO-CBF, for `rocbf_full` and `rocbf_partial`.

    >>> from stlrisk.sim import simulate
    >>> simulate(load_controller("expert"), load_scenario("scenario.duration=1"), episodes=5).signals["u"].shape
    (5, 21)
    """
    (source,) = find_controllers([entry], weights, rocbf=rocbf)
    return load(source)
