"""Benchmarks whose truth is known: each route has a difficulty, and an agent drives it cleanly or loses points."""

import numpy as np

from stlrisk.experiments.comparing.agents import Agent, Findings
from stlrisk.experiments.comparing.metrics import SCORES
from stlrisk.experiments.comparing.samples import line_up
from stlrisk.experiments.comparing.standings import Standings
from stlrisk.experiments.settings.compare_config import CompareConfig
from stlrisk.experiments.settings.compose import compose
from stlrisk.experiments.settings.config import RiskLevels
from stlrisk.experiments.settings.schema import build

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


def standings(scores, delta):
    """What `stlrisk compare` makes of each agent's (routes, repetitions) scores."""
    agents = [
        Agent(
            name=name,
            values={SCORE.name: own.ravel()},
            crashed=np.zeros(own.size, bool),
            absent=np.zeros(own.size, bool),
            routes=[str(route) for route in range(len(own)) for _ in own[route]],
            unit="route",
        )
        for name, own in scores.items()
    ]
    findings = Findings()
    return Standings(line_up(agents, [SCORE], CONFIG, findings), [SCORE], RiskLevels(delta, (0.85,)), findings)
