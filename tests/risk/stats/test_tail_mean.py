import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import chances, every_sample
from scipy import stats

from stlrisk.risk import Distribution, cvar_bounds
from stlrisk.risk.stats import gaffke, tail_mean

UNIT = (0.0, 1.0)


def laws_on(values, beta):
    """Random ones, and those whose VaR sits on the very edge of an atom."""
    laws = np.random.default_rng(0).dirichlet(np.full(len(values), 0.6), 600)
    on_edge = np.column_stack([np.full(600, beta), (1 - beta) * laws[:, 1:] / laws[:, 1:].sum(axis=1, keepdims=True)])
    return np.concatenate([laws, on_edge])


@pytest.mark.parametrize(
    ("values", "n", "beta", "delta"),
    [
        ((0, 1), 6, 0.5, 0.3),
        ((0.2, 0.7), 30, 0.7, 0.1),
        ((0, 1), 400, 0.85, 0.01),
        ((0, 0.5, 1), 3, 0.3, 0.3),
        ((0, 0.1, 1), 24, 0.5, 0.2),
        ((0, 0.9, 1), 24, 0.3, 0.05),
    ],
)
def test_exact_coverage_of_each_end(values, n, beta, delta):
    samples = every_sample(len(values), n)
    costs = np.array(values, float)[samples]
    lower = np.array([tail_mean.lower_bound(z, Distribution.of(z).cvar(beta), beta, delta, UNIT) for z in costs])
    upper = np.array([tail_mean.upper_bound(z, Distribution.of(z).cvar(beta), beta, delta, UNIT) for z in costs])
    laws = laws_on(values, beta)
    truth = np.array([[Distribution.of(values, law).cvar(beta)] for law in laws])
    chance = chances(samples, laws)
    assert chance.sum(axis=1) == pytest.approx(1)
    assert 0 < (chance * (lower > truth + 1e-12)).sum(axis=1).max() <= delta
    assert (chance * (upper < truth - 1e-12)).sum(axis=1).max() <= delta


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.beta(2, 8), stats.uniform(), stats.beta(0.1, 2)])
def test_coverage_where_both_ends_are_gaffkes(law):
    n, beta, delta, trials = 200, 0.8, 0.2, 400
    assert tail_mean.suits_the_upper_end(n, beta, delta / 2)
    truth = law.expect(lb=law.ppf(beta), conditional=True)
    lower, _, upper = np.array([cvar_bounds(z, beta, delta, UNIT) for z in law.rvs((trials, n), random_state=0)]).T
    assert max((upper < truth).sum(), (lower > truth).sum()) <= stats.binom.ppf(0.99, trials, delta / 2)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 4, 40]), st.sampled_from([2, 7, 10**6]))
def test_the_slack_covers_every_threshold_between_the_grids_points(seed, splits, levels):
    z = np.sort(np.round(np.random.default_rng(seed).beta(1, 3, 80) * levels) / levels)
    beta, delta = 0.6, 0.05
    dense = [*np.linspace(0, 1, 60), *z]
    least = min(t + gaffke.lower_bound(np.maximum(z - t, 0), 0, delta) / (1 - beta) for t in dense)
    assert tail_mean.lower_bound(z, Distribution.of(z).cvar(beta), beta, delta, UNIT, splits) <= least + 1e-9
    # Any sound interval for the quantile that the upper end uses holds these ranks.
    plausible = np.linspace(z[41], z[61], 60)
    most = max(t + gaffke.upper_bound(np.maximum(z - t, 0), 1 - t, 0.9 * delta) / (1 - beta) for t in plausible)
    assert tail_mean.upper_bound(z, Distribution.of(z).cvar(beta), beta, delta, UNIT, splits) >= min(most, 1) - 1e-9


LAWS = {
    "gamma": lambda rng, n: np.minimum(0.33 + rng.gamma(1.5, 0.1, n), 1),
    "uniform": lambda rng, n: rng.random(n),
    "one disaster in 1000": lambda rng, n: np.where(rng.random(n) < 0.001, 1, 0.1 * rng.random(n)),
    "one disaster in 50": lambda rng, n: np.where(rng.random(n) < 0.02, 1, 0.1 * rng.random(n)),
    "ties": lambda rng, n: rng.binomial(4, 0.2, n) / 4,
}


@pytest.mark.parametrize("n", [50, 100, 400, 1000])
@pytest.mark.parametrize("law", LAWS)
def test_it_is_no_wider_than_the_band_on_average(law, n):
    samples = [LAWS[law](np.random.default_rng(seed), n) for seed in range(12)]
    tight, band = (np.mean([np.ptp(cvar_bounds(z, 0.85, 0.01, UNIT, m)) for z in samples]) for m in ("tight", "band"))
    assert tight <= band


@pytest.mark.parametrize("value", [0, 0.3, 1])
@pytest.mark.parametrize("n", [1, 1000])
def test_equal_costs_leave_room_for_an_unseen_disaster(value, n):
    lower, estimate, upper = cvar_bounds(np.full(n, value), 0.85, 0.01, UNIT)
    unseen = 1 - 0.005 ** (1 / n)
    assert lower <= estimate == value
    assert upper >= min(1, value + (1 - value) * unseen / 0.15)


@pytest.mark.parametrize("n", [0, 5, 2000])
def test_zeros_may_be_given_by_their_count(n):
    z = np.random.default_rng(0).random(n)
    whole = np.append(z, np.zeros(70))
    assert gaffke.upper_bound(z, 1, 0.01, zeros=70) == gaffke.upper_bound(whole, 1, 0.01)
    assert gaffke.lower_bound(z, 0, 0.01, zeros=70) == gaffke.lower_bound(whole, 0, 0.01)
