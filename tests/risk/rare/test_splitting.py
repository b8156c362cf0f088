"""Splitting against cases whose probability is known exactly."""

import runpy

import numpy as np
import pytest
from scipy import special, stats

from stlrisk.risk.rare.sampler import Outcomes
from stlrisk.risk.rare.splitting import search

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


def found(dimension, score, budget, seed, margins=None):
    searching = search(dimension, budget, np.random.default_rng(seed))
    points, spent = next(searching), 0
    try:
        while True:
            spent += len(points.normals)
            scores = score(points)
            points = searching.send(Outcomes(scores, margins(points) if margins else scores[:, None]))
    except StopIteration as end:
        assert spent == end.value.spent <= budget
        return end.value


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_unbiased_and_its_interval_covers(case):
    dimension, score, truth = CASES[case]
    trials = 100
    findings = (found(dimension, score, 20_000, seed) for seed in range(trials))
    lower, estimate, upper = np.array([finding.interval(0.05) for finding in findings]).T
    assert estimate.mean() == pytest.approx(truth, abs=3.5 * estimate.std() / np.sqrt(trials))
    assert np.sum((lower <= truth) & (truth <= upper)) >= stats.binom.ppf(0.005, trials, 0.95)


@pytest.mark.slow
def test_systems_with_several_ways_to_fail_are_covered_at_the_default_budget(root):
    benchmark = runpy.run_path(str(root / "scripts/benchmarks/rare_systems.py"))
    ratios = []
    for name, system in benchmark["SYSTEMS"].items():
        if not system.hidden or system.chance > 1e-3:  # a rarer way with no margin is beyond any search
            lower, estimate, upper = benchmark["intervals"](system, 10_000, trials=12).T / system.chance
            assert np.sum((lower <= 1) & (upper >= 1)) >= 11 and 0.5 < estimate.mean() < 2, name
            ratios += estimate.tolist()
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_one_in_a_million_comes_within_a_factor_of_two_from_40_000():
    dimension, score, truth = CASES["many draws"]
    for seed in range(10):
        finding = found(dimension, score, 40_000, seed)
        assert 0.5 < finding.interval(0.01).estimate / truth < 2 and (score(finding.failures.points) < 0).all()
    scores, probabilities = finding.curve[finding.curve[:, 0] > 0].T
    assert np.abs(np.log(probabilities / tail(4.75 - scores))).max() < np.log(2)


@pytest.mark.parametrize("budget", [200, 1000, 20_000])
@pytest.mark.parametrize("score", [lambda points: 99 - total(points), lambda points: np.ones(len(points.seeds))])
def test_with_no_failure_there_is_no_estimate_and_most_points_are_plain(score, budget):
    finding = found(5, score, budget, 0)
    assert finding.interval(0.01) is None and not finding.failures.scores.size and finding.closest.scores[0] >= 1
    assert len(finding.plain) >= budget / 2 and not (budget > 10_000 and finding.is_incomplete)
    assert finding.proven(0.01).upper == pytest.approx(1 - 0.005 ** (1 / len(finding.plain)))


def test_scaling_or_repeating_a_margin_changes_nothing():
    def sides(points):
        return np.column_stack([3.5 - points.normals[:, 0], 3.7 - points.normals[:, 1]])

    def estimates(margins):
        return found(4, lambda points: sides(points).min(axis=1), 5000, 0, margins).estimates

    assert estimates(sides).any()
    np.testing.assert_allclose(estimates(lambda points: sides(points) * [1024, 1 / 1024]), estimates(sides))
    np.testing.assert_allclose(estimates(lambda points: np.tile(sides(points), 3)), estimates(sides))


@pytest.mark.parametrize("margins", [lambda points: points.normals[:, :0], lambda points: 3 - points.normals[:, 1:]])
def test_a_failure_that_no_margin_leads_to_is_counted(margins):
    bounds = found(3, lambda points: 2.5 - points.normals[:, 0], 10_000, 0, margins).interval(0.01)
    assert bounds.lower < tail(2.5) < bounds.upper < 4 * tail(2.5)


@pytest.mark.parametrize("budget", [200, 700, 2000])
def test_with_too_many_ways_for_the_budget_only_the_proof_bounds_the_chance(budget):
    truth = 1 - (1 - tail(3.6)) ** 60
    for seed in range(5):
        margins = lambda points: 3.6 - points.normals  # noqa: E731
        finding = found(60, lambda points: 3.6 - points.normals.max(axis=1), budget, seed, margins)
        proven = finding.proven(0.01).upper
        assert finding.is_incomplete and truth < proven
        assert finding.interval(0.01) is None or finding.interval(0.01).upper == proven


def test_the_plain_points_are_drawn_after_their_number_is_fixed():
    """Clopper and Pearson need that: whatever those points turn out to be, there are as many."""
    counts = set()
    pilot = found(5, lambda points: 3.5 - total(points), 20_000, 0).plain_from
    for later in (-9, 0, 9):
        asked = []

        def score(points, later=later, asked=asked):
            asked.append(len(points.seeds))
            return 3.5 - total(points) + later * (sum(asked) > pilot)

        counts.add(len(found(5, score, 20_000, 0).plain))
    assert len(counts) == 1
