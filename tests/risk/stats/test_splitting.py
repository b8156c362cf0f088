"""Splitting against cases whose probability is known exactly."""

import numpy as np
import pytest
from scipy import special, stats

from stlrisk.risk.stats.splitting import search

tail = stats.norm.sf


def total(points):
    return points.normals.sum(axis=1) / np.sqrt(points.normals.shape[1])


def corner(points):
    return (1 - special.ndtr(points.normals[:, :2])).max(axis=1) - 0.002


def clipped(points):
    """Fails only where all four draws sit at their limit, so the score has ties at every count below that."""
    return 3.999 - np.clip(points.normals[:, :4], -1.5, 1.5).sum(axis=1) / 1.5


# The dimension, the score and the probability that it is below zero.
CASES = {
    "many draws": (50, lambda points: 4.75 - total(points), tail(4.75)),
    "two ways": (20, lambda points: np.minimum(4.3 - total(points), 4.4 + total(points)), tail(4.3) + tail(4.4)),
    "a corner": (20, corner, 0.002**2),
    "clipped": (8, clipped, tail(1.5) ** 4),
    "ties": (20, lambda points: np.floor(2 * (4.5 - total(points))) + 0.5, tail(4.5)),
    "crashes": (20, lambda points: np.where(total(points) > 4.2, -np.inf, 9 - total(points)), tail(4.2)),
    "a seed": (10, lambda points: 3.5 - total(points) + 9 * (points.seeds[:, 1] % 4 > 0), tail(3.5) / 4),
    "common": (5, lambda points: 0.5 - total(points), tail(0.5)),
}


def found(dimension, score, budget, seed):
    searching = search(dimension, budget, np.random.default_rng(seed))
    points, spent = next(searching), 0
    try:
        while True:
            spent += len(points.normals)
            points = searching.send(score(points))
    except StopIteration as end:
        assert spent == end.value.spent <= budget
        return end.value


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_unbiased_and_its_interval_covers(case):
    dimension, score, truth = CASES[case]
    trials = 100
    intervals = [found(dimension, score, 20_000, seed).interval(0.05) for seed in range(trials)]
    estimate, lower, upper = np.array(intervals).T
    assert estimate.mean() == pytest.approx(truth, abs=3.5 * estimate.std() / np.sqrt(trials))
    assert np.sum((lower <= truth) & (truth <= upper)) >= stats.binom.ppf(0.005, trials, 0.95)


def test_one_in_a_million_comes_within_a_factor_of_two_from_40_000():
    dimension, score, truth = CASES["many draws"]
    for seed in range(10):
        finding = found(dimension, score, 40_000, seed)
        assert 0.5 < finding.interval(0.01)[0] / truth < 2 and (score(finding.failures.points) < 0).all()
    scores, probabilities = finding.curve[finding.curve[:, 0] > 0].T
    assert np.abs(np.log(probabilities / tail(4.75 - scores))).max() < np.log(2)


@pytest.mark.parametrize("budget", [200, 1000, 20_000])
@pytest.mark.parametrize("score", [lambda points: 99 - total(points), lambda points: np.ones(len(points.seeds))])
def test_with_no_failure_there_is_no_estimate(score, budget):
    finding = found(5, score, budget, 0)
    assert finding.interval(0.01) is None and not finding.failures.scores.size and finding.closest.scores[0] >= 1
    assert 0 < finding.depth <= 1 / len(finding.plain)


@pytest.mark.parametrize("seed", range(8))
def test_the_depth_is_no_less_than_its_levels_can_reach(seed):
    finding = found(30, lambda points: 1 + np.abs(points.normals).max(axis=1), 4000, seed)
    assert finding.depth >= 8.0**-13 / len(finding.plain)
