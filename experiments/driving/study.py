"""Runs the variants of `stlrisk reproduce`, each as a run of its own, so that the study resumes and can grow."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stlrisk.controllers.paper.builtin import builtin_source
from stlrisk.controllers.paper.rocbf import rocbf_source
from stlrisk.controllers.source import BuiltinSettings, Source

from ..settings import study
from ..settings.config import ReproduceConfig
from ..settings.overrides import Override
from ..storage.folder import Folder
from .plan import Plan, Planner
from .resources import Resources

_SHARED = ("episodes", "seed", "workers", "cluster", "rocbf")
_WORST_KEPT = "10"


class Planned(NamedTuple):
    plan: Plan
    folder: Folder


def plan_variants(
    config: ReproduceConfig, given: Sequence[Override], path: Path, resources: Resources
) -> dict[study.Variant, Planned]:
    """Checks them all, and changes nothing."""
    has_clone = config.rocbf is not None
    on_carla = config.sim["name"] == "carla"
    main = study.set_ups(has_clone, on_carla)[0].variants
    derived = _derived_controllers(config.rocbf)
    planned = {}
    for variant in study.variants(has_clone, on_carla):
        settings = {key: value for key, value in given if key in _SHARED or (variant.on_carla and _is_for_carla(key))}
        settings |= study.AUTHORS_SET_UP | dict(variant.changes) | {"controllers": variant.controller}
        if variant.changes and variant not in main:
            settings["keep_traces"] = _WORST_KEPT
        named = {name: source for name, source in derived.items() if name == variant.controller}
        plan = Planner(resources.hosts(), named).plan([Override(*item) for item in settings.items()])
        planned[variant] = Planned(plan, plan.folder(path / "runs" / variant.name))
        planned[variant].folder.check()
    return planned


def _is_for_carla(key: str) -> bool:
    return key in ("sim", "weights") or key.startswith("sim.")


def _derived_controllers(clone: str | None) -> dict[str, Source]:
    """Built-in controllers with one thing changed."""
    margin = builtin_source("cbf_partial").settings.state_error
    changes = [
        (study.OUR_FULL_WITH_MARGIN, builtin_source("cbf_full"), BuiltinSettings(state_error=margin)),
        (study.OUR_PARTIAL_WITHOUT_MARGIN, builtin_source("cbf_partial"), BuiltinSettings(state_error=0)),
    ]
    if clone is not None:
        true_c_e = BuiltinSettings(sees_true_c_e=True)
        changes.append((study.THEIR_PARTIAL_TRUE, rocbf_source("rocbf_partial", clone), true_c_e))
    return {
        variant.controller: replace(source, name=variant.controller, settings=settings)
        for variant, source, settings in changes
    }
