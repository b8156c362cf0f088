import numpy as np
import pytest
from scipy.stats import beta, binom

from stlrisk.risk.region.sequence import Level, episodes_to_prove, plan_first_test, proved_regions

ONE_PERCENT = Level(0.01, 0.01)


@pytest.mark.parametrize("level", [ONE_PERCENT, Level(0.3, 1e-9), Level(1e-6, 0.4)])
def test_the_episodes_needed_are_the_fewest_whose_clopper_pearson_bound_is_low_enough(level):
    failures = np.array([0, 1, 7, 500])
    needed = level.episodes_for(failures)
    assert (beta.isf(level.delta, failures + 1, needed - failures) <= level.max_failure).all()
    assert (beta.isf(level.delta, failures + 1, needed - failures - 1) > level.max_failure).all()


def test_it_is_the_same_as_a_test_after_every_episode():
    rng = np.random.default_rng(0)
    level = Level(0.2, 0.2)
    for _ in range(200):
        failed = rng.random(40) < 0.12
        ends = np.append(np.sort(rng.integers(0, 41, 6)), 40)
        first = rng.integers(1, 50)
        passes = binom.cdf(np.append(0, np.cumsum(failed)), np.arange(41), 0.2) <= 0.2
        expected = [end > first and passes[first : end + 1].all() for end in ends]
        expected[-1] = passes[min(first, 40) :].all()
        assert proved_regions(failed, ends, first, level).tolist() == expected


@pytest.mark.parametrize(
    ("chances", "least"),
    [
        ([0.101] * 8, 0.04),
        ([0.2, 0, 0.12, 0.07, 0.12, 0.08, 0.13, 0.1], 0.02),
        ([0, 0.05, 0.26, 0.1, 0, 0.2, 0.1, 0.1], 0.02),
    ],
    ids=["at random", "in and out of safety", "safe at first"],
)
def test_a_wrong_region_is_no_likelier_than_delta_wherever_the_first_test_falls(chances, least):
    rng = np.random.default_rng(1)
    level, trials = Level(0.1, 0.1), 3000
    is_wrong = np.cumsum(chances) / np.arange(1, 9) > 0.1 + 1e-9
    wrong = 0
    for _ in range(trials):
        counts = rng.multinomial(60, [1 / 8] * 8)
        failed = rng.random(60) < np.repeat(chances, counts)
        wrong += (proved_regions(failed, np.cumsum(counts), 22, level) & is_wrong).any()
    assert least * trials < wrong <= binom.ppf(0.99, trials, level.delta)


def test_the_first_test_allows_for_stray_failures_but_stops_short_of_the_unsafe_starts():
    quarter_unsafe = np.arange(200) >= 150
    assert plan_first_test(quarter_unsafe, 800, ONE_PERCENT)[0] == 459
    rare = np.arange(20_000) % 250 == 0
    first, _ = plan_first_test(rare, 80_000, ONE_PERCENT)
    assert ONE_PERCENT.is_shown_by(np.array(first // 200), np.array(first))


def test_the_estimate_of_episodes_grows_with_the_failures_until_none_would_do():
    needs = [episodes_to_prove(np.arange(1, 5001) % every == 0, 10_000, ONE_PERCENT) for every in (9999, 200, 50)]
    assert needs[0] == 2 * 459 < needs[1] < needs[2] == np.inf
