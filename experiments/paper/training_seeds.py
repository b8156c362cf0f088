"""Trains the imitation networks again and again, to see how much of a result belongs to one trained network."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from stlrisk.controllers.paper.ensemble import train_imitations
from stlrisk.controllers.paper.expert import AuthorsExpert
from stlrisk.controllers.paper.imitation import INPUTS
from stlrisk.controllers.threads import single_threaded
from stlrisk.risk import Distribution
from stlrisk.sim import Noise, simulate
from stlrisk.sim.scene.draws import TRAINING

from .. import console
from ..errors import InputError
from ..judging.scorer import score_traces
from ..settings.config import ReproduceConfig
from ..storage.files import write_csv
from .design import DEMONSTRATIONS, Demonstrations
from .variants import Planned

COLUMNS = ["demonstrations", "controller", "training_seed", "spec", "satisfied", "var", "crashes", "n"]


def over_training_seeds(config: ReproduceConfig, planned: Planned, folder: Path) -> pd.DataFrame:
    """Train and score a network for each seed, in the planned run's scenario. Finished tables are reused."""
    parts = []
    with console.progress("training seeds", len(DEMONSTRATIONS)) as advance:
        for kind in DEMONSTRATIONS:
            path = folder / "training_seeds" / f"{kind.name}-{config.episodes}.csv"
            if not path.exists():
                with single_threaded():
                    write_csv(path, _train_and_drive(kind, config, planned))
            parts.append(_read(path, config.training_seeds * len(INPUTS) * len(planned.plan.specs)))
            advance(1)
    return pd.concat(parts, ignore_index=True)


def _read(path: Path, rows: int) -> pd.DataFrame:
    with suppress(ValueError):
        table = pd.read_csv(path, usecols=COLUMNS)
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
    return pd.DataFrame(rows, columns=COLUMNS)
