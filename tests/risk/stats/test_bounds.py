import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from stlrisk.risk import (
    Distribution,
    cost,
    cvar_bounds,
    episodes_needed,
    mean_bounds,
    risk_bounds,
    satisfaction_bounds,
    var_bounds,
)
from stlrisk.risk.stats import gaffke, tail_band

SUPPORT = (-2.25, 1.25)


def reference_costs(n, seed=0):
    return np.minimum(-1.1 + np.random.default_rng(seed).gamma(1.5, 0.36, n), 1.25)


def width(bounds):
    return bounds.upper - bounds.lower


def widths(z, method):
    return np.array(
        [
            width(cvar_bounds(z, 0.85, 0.01, SUPPORT, method)),
            width(mean_bounds(z, 0.01, SUPPORT, method)),
            width(var_bounds(z, 0.85, 0.01, SUPPORT, method)),
        ]
    )


def test_the_papers_published_widths():
    assert widths(reference_costs(1000), "paper")[:2] == pytest.approx([3.790, 0.360], abs=1e-3)
    assert width(cvar_bounds(np.zeros(15000), 0.9, 0.01, (-0.25, 0.5), "paper")) == pytest.approx(0.257, abs=1e-3)


def test_the_papers_var_needs_1060_episodes_at_095():
    assert episodes_needed(0.95, 0.01, "paper") == 1060
    assert var_bounds(reference_costs(1059), 0.95, 0.01, method="paper").upper == math.inf
    assert var_bounds(reference_costs(1059), 0.95, 0.01, SUPPORT, "paper").upper == 1.25
    assert var_bounds(reference_costs(1060), 0.95, 0.01, method="paper").upper < math.inf


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=60), st.integers(1, 19), st.sampled_from([0.01, 0.5]))
def test_estimates_and_the_papers_var_equal_their_definitions(values, twentieths, delta):
    z, beta = np.array(values, float), twentieths / 20
    margin = math.sqrt(math.log(2 / delta) / (2 * len(z)))

    def infimum(shift):
        return min((a for a in [-math.inf, *z] if np.mean(z <= a) + shift >= beta), default=math.inf)

    assert var_bounds(z, beta, delta, method="paper") == (infimum(margin), infimum(0), infimum(-margin))
    assert Distribution.of(z).var(beta) == infimum(0)
    cvar = min(a + np.maximum(z - a, 0).mean() / (1 - beta) for a in z)
    assert cvar_bounds(z, beta, delta, (-5, 5), "paper").estimate == pytest.approx(cvar)


def test_tight_bounds_reach_their_targets():
    paper, tight = (np.mean([widths(reference_costs(1000, s), m) for s in range(20)], 0) for m in ("paper", "tight"))
    assert (paper / tight >= [13, 4, 1.5]).all()
    assert all((widths(reference_costs(100, seed), "tight") < paper)[:2].all() for seed in range(20))


CASES = {
    "smooth": Distribution.of(np.linspace(0, 1, 20_001) ** 3),
    "atoms": Distribution.of([0, 0.4, 0.5, 1], [0.5, 0.3, 0.15, 0.05]),
    "rare disaster": Distribution.of([0, 0.01, 1], [0.5, 0.46, 0.04]),
    "rare luck": Distribution.of([0, 0.99, 1], [0.04, 0.46, 0.5]),
}


@pytest.mark.parametrize("n", [8, 70])
@pytest.mark.parametrize("case", CASES)
def test_coverage_on_sorted_samples(case, n):
    """Each side may miss delta / 2 of the time; the allowance is that rate's 99.99% binomial quantile."""
    truth, delta, trials = CASES[case], 0.2, 250
    samples = np.sort(np.random.default_rng(1).choice(truth.values, (trials, n), p=truth.probabilities))

    def entropic(d):
        return math.log(d.probabilities @ np.exp(3 * d.values))

    checks = [(entropic(truth), lambda z: risk_bounds(z, entropic, delta, (0, 1)))]
    checks.append((truth.cdf(0.45), lambda z: satisfaction_bounds(z <= 0.45, delta)))
    for method in ("tight", "paper"):
        checks.append((truth.var(0.8), lambda z, m=method: var_bounds(z, 0.8, delta, method=m)))
        checks.append((truth.cvar(0.8), lambda z, m=method: cvar_bounds(z, 0.8, delta, (0, 1), m)))
        checks.append((truth.mean(), lambda z, m=method: mean_bounds(z, delta, (0, 1), m)))
    for value, interval in checks:
        lower, _, upper = np.array([interval(z) for z in samples]).T
        assert max((upper < value).sum(), (lower > value).sum()) <= stats.binom.ppf(0.9999, trials, delta / 2)


@pytest.mark.parametrize("n", [5, 40])
def test_exact_coverage_on_two_values(n):
    samples = [np.arange(n) < k for k in range(n + 1)]
    means = np.array([mean_bounds(z, 0.05, (0, 1)) for z in samples])
    cvars = np.array([cvar_bounds(z, 0.7, 0.05, (0, 1)) for z in samples])
    for p in np.linspace(0.001, 0.999, 300):
        chance = stats.binom.pmf(np.arange(n + 1), n, p)
        for bounds, truth in ((means, p), (cvars, min(1, p / 0.3))):
            assert max(chance[bounds[:, 2] < truth].sum(), chance[bounds[:, 0] > truth].sum()) <= 0.025


@pytest.mark.parametrize(("n", "k"), [(1, 0), (1, 1), (10, 3), (1000, 0), (1000, 999), (100_000, 7)])
@pytest.mark.parametrize("delta", [0.05, 1e-9])
def test_two_values_give_clopper_pearson(n, k, delta):
    z = np.arange(n) < k
    exact = stats.binomtest(k, n).proportion_ci(1 - delta)
    assert satisfaction_bounds(z, delta)[::2] == pytest.approx(exact, abs=1e-8)
    bounds = mean_bounds(z, delta, (0, 1))
    assert bounds[::2] == pytest.approx(exact, abs=1e-4 * (exact.high - exact.low))
    assert bounds.lower <= exact.low + 1e-9 and bounds.upper >= exact.high - 1e-9


@settings(max_examples=60)
@given(*[st.lists(st.floats(0.001, 1), min_size=1, max_size=15)] * 2)
def test_the_dirichlet_tail_equals_a_race_of_exponentials(gains, losses):
    win = np.zeros((len(gains) + 1, len(losses) + 1))
    win[:-1, -1] = 1
    for i, a in reversed(list(enumerate(gains))):
        for j, b in reversed(list(enumerate(losses))):
            win[i, j] = (a * win[i, j + 1] + b * win[i + 1, j]) / (a + b)
    weights = np.array([*gains, *(-b for b in losses)])
    assert -1e-9 < gaffke.log_exceedance(weights, np.ones(len(weights), int)) - math.log(win[0, 0]) < 1e-3


def test_the_mean_bound_is_the_dirichlet_quantile():
    z = reference_costs(400)
    draws = np.random.default_rng(0).dirichlet(np.ones(401), 20_000) @ np.append(z, 1.25)
    assert 0.04 < np.mean(draws > mean_bounds(z, 0.1, SUPPORT).upper) < 0.054


@pytest.mark.parametrize("n", [5, 200])
def test_crossing_probability_equals_the_kolmogorov_smirnov_law(n):
    ranks, margin = np.arange(1, n + 1), 1.1 / math.sqrt(n)
    above, below = (ranks - 1) / n + margin, ranks / n - margin
    expected = pytest.approx(stats.ksone.sf(margin, n), rel=1e-9)
    assert tail_band.crossing_probability(n, ranks[above < 1], above[above < 1], True) == expected
    assert tail_band.crossing_probability(n, ranks[below > 0], below[below > 0], False) == expected


@pytest.mark.parametrize("upper", [True, False])
@pytest.mark.parametrize("n", [100, 4000])
def test_the_band_is_crossed_at_its_level(n, upper):
    ranks, limits = tail_band.band(n, 0.15, 0.1, upper)
    order = np.sort(np.random.default_rng(0).random((4000, n)))[:, ranks - 1]
    assert 0.08 < ((order > limits) if upper else (order < limits)).any(axis=1).mean() < 0.115


@settings(max_examples=30)
@given(st.lists(st.floats(-1, 1), min_size=1, max_size=30), st.randoms())
def test_bounds_ignore_order_and_stay_in_the_support(z, random):
    for interval in (
        lambda z: var_bounds(z, 0.9, 0.05, (-1, 1)),
        lambda z: cvar_bounds(z, 0.9, 0.05, (-1, 1)),
        lambda z: mean_bounds(z, 0.05, (-1, 1)),
    ):
        lower, estimate, upper = interval(z)
        assert -1 <= lower <= estimate <= upper <= 1
        assert interval(random.sample(z, len(z))) == (lower, estimate, upper)


def test_a_large_sample_closes_in_on_the_truth():
    z = np.random.default_rng(0).beta(2, 5, 200_000)
    truth = integrate.quad(stats.beta(2, 5).ppf, 0.9, 1)[0] / 0.1
    for bounds, value in ((cvar_bounds(z, 0.9, 0.01, (0, 1)), truth), (mean_bounds(z, 0.01, (0, 1)), 2 / 7)):
        assert bounds.lower < value < bounds.upper < bounds.lower + 0.01


@pytest.mark.parametrize("method", ["tight", "paper"])
@pytest.mark.parametrize("violations", [0, 3])
def test_episodes_needed_is_the_first_count_that_certifies(method, violations):
    n = episodes_needed(0.85, 0.01, method, violations)
    uppers = [
        var_bounds(np.where(np.arange(m) < violations, 1, -1), 0.85, 0.01, method=method).upper for m in (n - 1, n)
    ]
    assert uppers[0] > 0 > uppers[1]


def test_cost():
    assert cost([-np.inf, 0.5, 9], clip=(-1, 2), function=lambda z: z**3).tolist() == [1, -0.125, -8]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: var_bounds([1], 1.5, 0.01), "beta must lie"),
        (lambda: var_bounds([1], 0.5, 0), "delta must lie"),
        (lambda: var_bounds([], 0.5, 0.1), "one value per episode"),
        (lambda: var_bounds([np.nan], 0.5, 0.1), "NaN"),
        (lambda: var_bounds([1], 0.5, 0.1, method="tigth"), "Did you mean 'tight'"),
        (lambda: mean_bounds([2], 0.1, (0, 1)), "outside the support"),
        (lambda: mean_bounds([0], 0.1, (1, 0)), "low then high"),
        (lambda: cvar_bounds([0], 0.5, 0.1), "needs support"),
        (lambda: cost([-1, 0, 1], function=np.abs), "increasing"),
        (lambda: risk_bounds([0, 1] * 9, lambda d: -d.mean(), 0.1, (0, 1)), "not monotone"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
