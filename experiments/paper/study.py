"""The study of `stlrisk reproduce`: its runs, its retrained networks, and what they found.

Each variant is a run of its own, so that the study resumes and can grow. The imitation networks are trained again and
again, to see how much of a result belongs to one trained network.
"""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from stlrisk.controllers.candidates import BuiltIn
from stlrisk.controllers.loading import builtin
from stlrisk.controllers.paper.builtin import builtin_source
from stlrisk.controllers.paper.ensemble import train_imitations
from stlrisk.controllers.paper.expert import AuthorsExpert
from stlrisk.controllers.paper.imitation import INPUTS
from stlrisk.controllers.paper.rocbf import rocbf_source
from stlrisk.controllers.source import BuiltinSettings, Source
from stlrisk.controllers.threads import single_threaded
from stlrisk.risk import Distribution
from stlrisk.sim import Noise, Scenario, Traces, simulate
from stlrisk.sim.car_simulator import CarSimulator
from stlrisk.sim.scene.draws import TRAINING
from stlrisk.sim.simulator import Workplace

from .. import console
from ..errors import InputError
from ..judging.analysis import Analysis
from ..judging.evidence import Evidence
from ..judging.scorer import score_traces
from ..planning.plan import Plan, Planner
from ..settings.config import ReproduceConfig
from ..settings.overrides import Override
from ..storage.files import write_csv
from ..storage.run_folder import RunFolder
from . import design, published
from .design import DEMONSTRATIONS, PAPERS_CONTROLLERS, Demonstrations, SetUp, Variant

_SHARED = ("episodes", "seed", "workers", "cluster", "rocbf")
_WORST_KEPT = "10"
_SEED_COLUMNS = ["demonstrations", "controller", "training_seed", "spec", "satisfied", "var", "crashes", "n"]


class Planned(NamedTuple):
    plan: Plan
    folder: RunFolder

    @property
    def scenario(self) -> Scenario:
        assert isinstance(self.plan.simulator, CarSimulator)
        return self.plan.simulator.scenario


def plan_variants(
    config: ReproduceConfig, given: Sequence[Override], path: Path, workplace: Workplace
) -> dict[Variant, Planned]:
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


def overlays(planned: dict[Variant, Planned]) -> dict[str, list[Traces]]:
    """Drive from the starts of the authors' three recorded runs, which had no noise and no off-road rule."""
    starts = published.carla_runs()[["start_c_e", "start_theta_e"]].drop_duplicates().to_numpy().tolist()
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


def over_training_seeds(config: ReproduceConfig, planned: Planned, folder: Path) -> pd.DataFrame:
    """Train and score a network for each seed, in the planned run's scenario. Finished tables are reused."""
    parts = []
    with console.progress("training seeds", len(DEMONSTRATIONS)) as advance:
        for kind in DEMONSTRATIONS:
            path = folder / "training_seeds" / f"{kind.name}-{config.episodes}.csv"
            if not path.exists():
                with single_threaded():
                    write_csv(path, _train_and_drive(kind, config, planned))
            parts.append(_read_seeds(path, config.training_seeds * len(INPUTS) * len(planned.plan.specs)))
            advance(1)
    return pd.concat(parts, ignore_index=True)


def _read_seeds(path: Path, rows: int) -> pd.DataFrame:
    with suppress(ValueError):
        table = pd.read_csv(path, usecols=_SEED_COLUMNS)
        if len(table) == rows and table.notna().all(axis=None):
            return table
    raise InputError(f"{path} is damaged; delete it and run the same command again")


def _train_and_drive(kind: Demonstrations, config: ReproduceConfig, planned: Planned) -> pd.DataFrame:
    plan = planned.plan
    scenario = taught_in = planned.scenario
    if not kind.has_varied_starts:
        taught_in = replace(taught_in, initial=replace(scenario.initial, cross_track=(0, 0), heading=(0, 0)))
    if not kind.has_noise:
        taught_in = replace(taught_in, noise=Noise(0))
    seeds = range(config.training_seeds)
    drives = [simulate(AuthorsExpert, taught_in, config.training.drives, seed, stream=TRAINING) for seed in seeds]
    rows = []
    for name in INPUTS:
        for seed, controller in zip(seeds, train_imitations(name, drives, seeds, config.training), strict=True):
            traces = simulate(controller, scenario, config.episodes, config.seed, name=name)
            scores = score_traces(plan.specs, traces, scenario.dt, None)
            for column, spec in enumerate(plan.specs):
                var = Distribution.of(scores.costs(column, spec)).var(plan.config.risk.betas[0])
                satisfied = scores.satisfied[:, column].mean()
                rows.append((kind.name, name, seed, spec.name, satisfied, var, scores.crashed.sum(), len(scores)))
    return pd.DataFrame(rows, columns=_SEED_COLUMNS)


@dataclass(frozen=True, kw_only=True)
class Study:
    """What the study found, and its tables."""

    set_ups: list[SetUp]  # the most faithful first
    evidence: dict[Variant, Evidence]
    training_seeds: pd.DataFrame
    overlays: dict[str, list[Traces]]  # by a variant's label, its drive from the start of each of `carla_runs`

    @cached_property
    def analyses(self) -> dict[SetUp, Analysis]:
        """Compare each set-up's four variants under the paper's names. They share a seed, and so their episodes."""
        analyses = {}
        for set_up in self.set_ups:
            parts = [self.evidence[variant].analysis for variant in set_up.variants]
            scores = dict(zip(PAPERS_CONTROLLERS, (own for part in parts for own in part.scores.values()), strict=True))
            caveats = [caveat for part in parts for caveat in part.caveats]
            analyses[set_up] = Analysis(parts[0].specs, scores, parts[0].risk, paired=True, caveats=caveats)
        return analyses

    @cached_property
    def judged(self) -> dict[SetUp, list[published.Finding]]:
        return {set_up: published.findings(own, PAPERS_CONTROLLERS) for set_up, own in self.analyses.items()}

    def tally(self, set_up: SetUp) -> str:
        counts = Counter(finding.verdict for finding in self.judged[set_up])
        return f"{counts['holds']} hold, {counts['undecided']} undecided, {counts['contradicted']} contradicted"

    @property
    def findings(self) -> pd.DataFrame:
        """The table of findings.csv: each of the paper's conclusions, judged in the most faithful set-up."""
        best = self.set_ups[0]
        return pd.DataFrame(each._replace(evidence=f"{each.evidence}; with {best.label}") for each in self.judged[best])

    @property
    def table(self) -> pd.DataFrame:
        """The table of variants.csv, which joins every variant's risk.csv."""
        return pd.concat(own.analysis.table.assign(variant=variant.label) for variant, own in self.evidence.items())
