import numpy as np
import pytest
from scipy import stats

from stlrisk.risk import Looks, compare, var_bounds


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("measure", ["var", "cvar", "mean", "satisfied"])
def test_equal_systems_are_rarely_separated_and_distant_ones_are(measure, paired):
    rng = np.random.default_rng(0)

    def ranking(shifts, n):
        costs = {name: rng.random(n) / 2 + shift for name, shift in shifts.items()}
        samples = {k: z < 0.4 for k, z in costs.items()} if measure == "satisfied" else costs
        return compare(samples, measure, delta=0.2, beta=0.7, support=(0, 1), paired=paired)

    assert sum(bool(ranking(dict.fromkeys("abc", 0), 40).wins) for _ in range(100)) <= 28
    clear = ranking({"worse": 0.5, "good": 0, "bad": 0.25}, 300)
    assert clear.best == "good" and clear.less_risky("bad", "worse") and not clear.less_risky("worse", "bad")


def test_pairing_finds_a_small_steady_difference():
    z = np.random.default_rng(0).random(1000) * 0.9
    options = {"delta": 0.01, "support": (0, 1)}
    assert compare({"a": z, "b": z + 0.02}, "mean", **options).unbeaten == ("a", "b")
    assert compare({"a": z, "b": z + 0.02}, "mean", paired=True, **options).best == "a"


def test_the_looks_spend_no_more_than_delta():
    looks = Looks.for_var(0.85, 0.01)
    assert 0.009 < sum(map(looks.delta_at, looks.sizes(10**12))) < 0.01
    assert looks.sizes(1000)[:-1] == looks.sizes(5000)[: len(looks.sizes(1000)) - 1]
    assert looks.sizes(5) == [5]
    assert var_bounds(-np.ones(looks.first), 0.85, looks.delta_at(looks.first)).upper < 0 and looks.first <= 100


def test_false_certificates_at_the_boundary():
    """VaR is exactly zero, so every certificate is false. Without the spending, the same looks fail this test."""
    looks, trials = Looks.for_var(0.85, 0.2, cap=2000), 800
    samples = np.random.default_rng(0).random((trials, 2000)) - 0.85

    def false_certificates(delta_at):
        ends = np.array([[var_bounds(z[:n], 0.85, delta_at(n))[::2] for n in looks.sizes(2000)] for z in samples])
        return max((ends[..., 1] < 0).any(axis=1).sum(), (ends[..., 0] > 0).any(axis=1).sum())

    assert false_certificates(looks.delta_at) <= stats.binom.ppf(0.99, trials, 0.1) < false_certificates(lambda n: 0.2)


@pytest.mark.parametrize("cap", [None, 20, 44, 65, 1000])
def test_delta_is_not_overspent_over_every_episode_count(cap):
    looks = Looks.for_var(0.85, 0.01, cap)
    assert sum(map(looks.delta_at, range(1, 5000))) < 0.01
    assert looks.next_planned(44) == (44 if cap == 44 else 65)


def test_extending_one_episode_at_a_time_keeps_the_level():
    """The exact chance of ever certifying a system that satisfies its spec 85% of the time, and no more."""
    looks = Looks.for_var(0.85, 0.01, cap=44)
    uncertified, certified = np.ones(1), 0.0  # by the number of violations so far
    for n in range(1, 400):
        uncertified = np.convolve(uncertified, [0.85, 0.15])
        passing = stats.binom.cdf(np.arange(n + 1), n, 0.15) <= looks.delta_at(n) / 2
        certified += uncertified[passing].sum()
        uncertified[passing] = 0
    assert 0.001 < certified <= 0.01 / 2
