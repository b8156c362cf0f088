"""Plans each variant of the study as a run of its own, so that the study resumes and can grow."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stlrisk.controllers.candidates import BuiltIn
from stlrisk.controllers.loading import builtin
from stlrisk.controllers.paper.builtin import builtin_source
from stlrisk.controllers.paper.rocbf import rocbf_source
from stlrisk.controllers.source import BuiltinSettings, Source
from stlrisk.sim import Noise, Scenario, Traces, simulate
from stlrisk.sim.car_simulator import CarSimulator
from stlrisk.sim.simulator import Workplace

from ..planning.plan import Plan, Planner
from ..settings.config import ReproduceConfig
from ..settings.overrides import Override
from ..storage.run_folder import RunFolder
from . import design
from .results import carla_runs

_SHARED = ("episodes", "seed", "workers", "cluster", "rocbf")
_WORST_KEPT = "10"


class Planned(NamedTuple):
    plan: Plan
    folder: RunFolder

    @property
    def scenario(self) -> Scenario:
        assert isinstance(self.plan.simulator, CarSimulator)
        return self.plan.simulator.scenario


def plan_variants(
    config: ReproduceConfig, given: Sequence[Override], path: Path, workplace: Workplace
) -> dict[design.Variant, Planned]:
    """Plan and check every variant. Changes nothing."""
    has_clone = config.rocbf is not None
    on_carla = config.sim["name"] == "carla"
    main = design.set_ups(has_clone, on_carla)[0].variants
    derived = _derived_controllers(config.rocbf)
    planned = {}
    for variant in design.variants(has_clone, on_carla):
        passed_on = (*_SHARED, "sim", "weights") if variant.on_carla else _SHARED
        settings = {key: value for key, value in given if key.partition(".")[0] in passed_on}
        settings |= design.AUTHORS_SET_UP | dict(variant.changes) | {"controllers": variant.controller}
        if variant.changes and variant not in main:
            settings["keep_traces"] = _WORST_KEPT
        named = {name: source for name, source in derived.items() if name == variant.controller}
        place = path / "runs" / variant.name
        plan = Planner(workplace, named).plan([Override(*item) for item in settings.items()], folder=place)
        planned[variant] = Planned(plan, plan.folder(place))
        planned[variant].folder.check()
    return planned


def overlays(planned: dict[design.Variant, Planned]) -> dict[str, list[Traces]]:
    """Drive from the starts of the authors' three recorded runs, which had no noise and no off-road rule."""
    starts = carla_runs()[["start_c_e", "start_theta_e"]].drop_duplicates().to_numpy().tolist()
    found: dict[str, list[Traces]] = {}
    for variant in (design.THEIR_FULL, design.THEIR_FULL.kinematic(), design.OUR_FULL):
        if variant not in planned:
            continue
        (controller,) = planned[variant].plan.controllers
        assert isinstance(controller, BuiltIn)
        scenario = planned[variant].scenario
        for c_e, theta_e in starts:
            start = replace(scenario.initial, cross_track=(c_e, c_e), heading=(theta_e, theta_e))
            calm = replace(scenario, initial=start, noise=Noise(0), off_road=math.inf)
            found.setdefault(variant.label, []).append(simulate(builtin(controller.source), calm, 1))
    return found


def _derived_controllers(clone: str | None) -> dict[str, Source]:
    """Make the built-in controllers that have one setting changed, keyed by their new names."""
    margin = builtin_source("cbf_partial").settings.state_error
    changes = [
        (design.OUR_FULL_WITH_MARGIN, builtin_source("cbf_full"), BuiltinSettings(state_error=margin)),
        (design.OUR_PARTIAL_WITHOUT_MARGIN, builtin_source("cbf_partial"), BuiltinSettings(state_error=0)),
    ]
    if clone is not None:
        true_c_e = BuiltinSettings(sees_true_c_e=True)
        changes.append((design.THEIR_PARTIAL_TRUE, rocbf_source("rocbf_partial", clone), true_c_e))
    return {new.controller: replace(old, name=new.controller, settings=settings) for new, old, settings in changes}
