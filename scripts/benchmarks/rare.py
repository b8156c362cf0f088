"""The search for rare failures."""

import tempfile

import numpy as np
from scipy import stats
from timing import command

from stlrisk.risk.stats.splitting import search

BUDGET, DRAWS, TRIALS = 40_000, 50, 1000


def _interval(score, seed):
    searching = search(DRAWS, BUDGET, np.random.default_rng(seed))
    points = next(searching)
    try:
        while True:
            points = searching.send(score(points.normals.sum(axis=1) / np.sqrt(DRAWS)))
    except StopIteration as end:
        return end.value.interval(0.01)


def stress():
    cases = {
        "one in a million": (lambda total: stats.norm.isf(1e-6) - total, 1e-6),
        "five sigma on either side": (lambda total: 5 - np.abs(total), 2 * stats.norm.sf(5)),
    }
    for name, (score, truth) in cases.items():
        estimate, lower, upper = np.array([_interval(score, seed) for seed in range(TRIALS)]).T / truth
        squared_error = np.mean((estimate - 1) ** 2)
        plain_episodes = (1 - truth) / truth / squared_error  # where a binomial share has the same relative error
        print(
            f"{name}: {estimate.min():.2f} to {estimate.max():.2f} times the truth, error {squared_error**0.5:.0%}, "
            f"coverage {np.mean((lower <= 1) & (upper >= 1)):.3f}, saving {plain_episodes / BUDGET:.0f} times"
        )
    with tempfile.TemporaryDirectory() as folder:
        print("default search: {:.0f} s, {:.0f} MB".format(*command(folder, "stress")))
