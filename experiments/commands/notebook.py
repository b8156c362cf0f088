"""The pieces of a run by name, for use with `stlrisk.sim.simulate`."""

from stlrisk.controllers.loading import load
from stlrisk.sim import Controller, Scenario

from ..settings import overrides
from ..settings.compose import compose
from ..settings.config import CheckConfig
from ..settings.controllers import find_controllers
from ..settings.scenarios import make_setting
from ..settings.schema import build


def load_scenario(*arguments: str) -> Scenario:
    """The scenario that these overrides give: `load_scenario("scenario=s_bend", "scenario.noise.std=0.02")`."""
    config = build(CheckConfig, compose("check", overrides.parse(["sim=stub", *arguments])))
    return make_setting(config.scenario, config.sim).scenario


def load_controller(entry: str, weights: str | None = None) -> Controller:
    """The controller that an entry of `controllers=[...]` names."""
    return load(find_controllers([entry], weights, "stub")[0][0])
