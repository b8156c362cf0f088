"""Benchmarks whose truth is known: each route has a difficulty, and an agent drives it cleanly or loses points."""

from dataclasses import replace

import numpy as np

from stlrisk.experiments.judging.results.doubts import ComparisonChecks
from stlrisk.experiments.judging.results.metrics import SCORES
from stlrisk.experiments.judging.results.samples import line_up
from stlrisk.experiments.judging.results.standings import Standings
from stlrisk.experiments.settings.compose import compose
from stlrisk.experiments.settings.config import CompareConfig, RiskLevels
from stlrisk.experiments.settings.schema import build
from stlrisk.experiments.shared.agents import Agent, Findings

SCORE = SCORES["score_composed"]
CONFIG = build(CompareConfig, compose("compare", []))


def drive(rng, difficulty, fails, loses=(40, 100), repetitions=1):
    """(routes, repetitions) scores. A drive fails with chance `fails` on average, and far more often on a hard route.

    `difficulty` is uniform from 0 to 1. A failure loses a number of points that is uniform within `loses`.
    """
    shape = len(difficulty), repetitions
    chance = difficulty[:, None] ** (1 / fails - 1)  # whose mean is `fails`
    return 100 - (rng.random(shape) < chance) * rng.uniform(*loses, shape)


def true_mean(fails, loses=(40, 100)):
    return 100 - fails * np.mean(loses)


def agent(name, scores, routes, **unused):
    """An agent's table, with a score, a route and a cell of each unused column for every drive."""
    return Agent(
        name=name,
        values={SCORE.name: np.ravel(scores)},
        crashed=np.zeros(np.size(scores), bool),
        absent=np.zeros(np.size(scores), bool),
        routes=None if routes is None else list(map(str, routes)),
        unused={column: np.array(list(map(str, cells)), object) for column, cells in unused.items()},
        unit="route",
    )


def judged(agents, delta):
    """What `stlrisk compare` makes of these agents."""
    config = replace(CONFIG, risk=RiskLevels(delta, (0.85,)))
    findings = Findings()
    aligned = line_up(agents, [SCORE], config, findings)
    return Standings(aligned, [SCORE], config.risk, findings, ComparisonChecks(aligned, [SCORE], config))


def standings(scores, delta):
    """The same, from each agent's (routes, repetitions) scores."""
    return judged([agent(name, own, np.indices(own.shape)[0].ravel()) for name, own in scores.items()], delta)


def grouped(rng, groups, shared, own, gap=0.0, is_labelled=True, rows=200):
    """Two agents whose rows fall into groups, which an unused column names.

    A row's score has noise of 10 points. `shared` is the spread of a group's effect on both agents, and `own` that of
    its effect on each alone.
    """
    group = np.arange(rows) % groups
    common = rng.normal(0, shared, groups)
    agents = []
    for name, skill in (("a", 50 + gap / 2), ("b", 50 - gap / 2)):
        scores = skill + (common + rng.normal(0, own, groups))[group] + rng.normal(0, 10, rows)
        agents.append(agent(name, scores.clip(0, 100), range(rows) if is_labelled else None, site=group + 1))
    return agents
