"""Cheap systems that fail in several ways, with a chance that is known in closed form."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from stlrisk.risk.rare.sampler import Outcomes
from stlrisk.risk.rare.splitting import search

DRAWS = 20
tail = stats.norm.sf


class System(NamedTuple):
    margins: object  # from 20 independent standard normals, z[0] to z[19], to a list with one margin for each way
    chance: float
    hidden: object = None  # which points fail with no margin to lead to them


def either(*chances):
    """The chance that any of some independent events happens."""
    return -np.expm1(np.log1p(-np.array(chances)).sum())


SYSTEMS = {
    "One way, one in a million": System(lambda z: [stats.norm.isf(1e-6) - z[0]], 1e-6),
    "Both sides of one signal": System(lambda z: [4 - z[0], 4.2 + z[0]], tail(4) + tail(4.2)),
    "Three ways, in units a million apart": System(
        lambda z: [1e-3 * (4.6 - z[0]), 1e3 * (3.8 - z[1]), 4.1 - z[2]], either(tail(4.6), tail(3.8), tail(4.1))
    ),
    "A near margin that rarely fails, and a far one that leaps": System(
        lambda z: [0.01 * (4.6 - z[0]), np.where(z[1] > 3.5, -1, 9 - z[1] / 10)], either(tail(4.6), tail(3.5))
    ),
    "Overlapping ways": System(
        lambda z: [4 - z[0], 4 - (0.9 * z[0] + 0.19**0.5 * z[1])],
        tail(4) + 2 * special.owens_t(4, (0.1 / 1.9) ** 0.5),
    ),
    "One way three times, and three that never fail": System(
        lambda z: [4 - z[0], 400 - 100 * z[0], 4 - z[0], 2 - np.tanh(z[1]), 99 - z[2], np.ones_like(z[0])], tail(4)
    ),
    "Six equal ways": System(lambda z: list(4.2 - z[:6]), either(*[tail(4.2)] * 6)),
    "Twenty equal ways": System(lambda z: list(4.2 - z), either(*[tail(4.2)] * 20)),
    "One likely way among twenty": System(lambda z: [*(6 - z[1:]), 3.8 - z[0]], either(*[tail(6)] * 19, tail(3.8))),
    "A way with no margin, 2e-3, beside one of 3e-5": System(
        lambda z: [4 - z[0]], either(tail(4), 2e-3), lambda z: z[1] > stats.norm.isf(2e-3)
    ),
    "A way with no margin, 2e-4, beside one of 3e-5": System(
        lambda z: [4 - z[0]], either(tail(4), 2e-4), lambda z: z[1] > stats.norm.isf(2e-4)
    ),
}


def searched(system, budget, seed):
    """What one search of the system finds."""
    searching = search(DRAWS, budget, np.random.default_rng(seed))
    points = next(searching)
    try:
        while True:
            z = points.normals.T
            margins = np.column_stack(system.margins(z))
            scores = margins.min(axis=1)
            if system.hidden:
                scores[system.hidden(z)] = -np.inf
            points = searching.send(Outcomes(scores, margins))
    except StopIteration as end:
        return end.value


def intervals(system, budget, trials, delta=0.01):
    """(trials, 3): lower end, estimate and upper end. Without an estimate, they are 0, 0 and the proven bound."""
    findings = (searched(system, budget, seed) for seed in range(trials))
    return np.array([each.interval(delta) or (0, 0, each.proven(delta).upper) for each in findings])
