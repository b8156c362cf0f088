import numpy as np
import pytest
from region_systems import EVERYWHERE, FAIL_FROM_A_QUARTER, Known, just_too_unsafe
from scipy.stats import binom

from stlrisk.risk import RiskError
from stlrisk.risk.region.certify import certify_region, shuffled
from stlrisk.risk.region.smoothing import smooth

CORNERS = FAIL_FROM_A_QUARTER["two corners"]


def certify(starts, robustness, max_failure=0.05):
    return certify_region(starts, robustness, robustness > 0, max_failure, 0.01)


def inside(region, *starts):
    return region.contains(np.array(starts, float)).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("episodes", "trials", "target"), [(1000, 8, 0.68), (2000, 3, 0.70)])
def test_it_proves_one_percent_on_most_of_the_safe_three_quarters(episodes, trials, target):
    shares, chances = np.transpose([CORNERS.truth(CORNERS.certify(episodes, seed)) for seed in range(trials)])
    assert shares.mean() > target and chances.max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", just_too_unsafe(0.1))
def test_regions_and_their_shares_are_wrong_no_more_often_than_delta(name):
    system, trials, delta = just_too_unsafe(0.1)[name], 100, 0.2
    regions = [system.certify(120, seed, 0.1, delta) for seed in range(trials)]
    shares, chances = np.transpose([system.truth(region) for region in regions])
    lower, _, upper = np.transpose([region.share for region in regions])
    assert (shares > 0).sum() >= 5
    assert (chances > 0.1).sum() <= binom.ppf(0.95, trials, delta)
    assert ((shares < lower) | (shares > upper)).sum() <= binom.ppf(0.95, trials, delta)


def test_many_episodes_cut_out_an_island_that_the_average_could_afford():
    system = Known(lambda s: 2 + s[:, 0], 0.05, lambda s: np.hypot(*(s - 0.4).T) < 0.15)
    region = system.certify(20_000, 0, max_failure=0.05)
    assert inside(region, (0.4, 0.4), (0, 0)) == [False, True] and region.share.lower > 0.9


def test_rare_failures_at_random_do_not_end_the_sequence():
    assert Known(lambda s: 2 + s[:, 0], 0.05, lambda s: 0.005).certify(20_000, 0).share.estimate > 0.95


def test_a_narrow_sure_margin_is_found_behind_a_wide_one_that_often_crashes():
    system = Known(lambda s: np.where(s[:, 0] < 0, 0.1, 2), 0.01, lambda s: 0.1 * (s[:, 0] > 0))
    share, chance = system.truth(system.certify(10_000, 0))
    assert share > 0.4 and chance < 0.01


def test_units_make_no_difference_and_sorted_episodes_do_as_well():
    starts, robustness = CORNERS.draw(400, 0)
    expected = certify(starts, robustness).contains(EVERYWHERE)
    assert expected.mean() > 0.6
    for order in (np.argsort(robustness), np.argsort(starts[:, 1])):
        assert (certify(starts[order], robustness[order]).contains(EVERYWHERE) == expected).mean() > 0.85
    scale, shift = np.array([1e-7, 3e5]), np.array([0, 4e8])
    rescaled = certify(starts * scale + shift, robustness * 1e-9)
    assert (rescaled.contains(EVERYWHERE * scale + shift) == expected).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_sorted", [False, True])
def test_two_starts_and_a_pass_or_fail_spec_are_wrongly_proved_no_more_often_than_delta(is_sorted, monkeypatch):
    """Both starts fail just too often, so every region is wrong. The data take few values, as would a hash of them."""
    monkeypatch.setattr("stlrisk.risk.region.certify._Trial.shortfall", lambda *_: None)  # advice is slow
    rng, trials, wrong = np.random.default_rng(0), 500, 0
    for trial in range(trials):
        starts, satisfied = np.arange(594.0)[:, None] % 2, rng.random(594) > 0.01001
        order = np.lexsort([satisfied, starts[:, 0]]) if is_sorted else np.arange(594)
        starts, satisfied, seed = starts[order], satisfied[order], trial if is_sorted else 0
        wrong += certify_region(starts, np.where(satisfied, 1.0, -1.0), satisfied, 0.01, 0.01, seed).is_inside.any()
    assert 0 < wrong <= binom.ppf(0.95, trials, 0.01)


def test_nothing_of_the_tested_episodes_shapes_the_fit(monkeypatch):
    fits = []
    monkeypatch.setattr("stlrisk.risk.region.certify.smooth", lambda *given: fits.append(given[1:]) or smooth(*given))
    starts, robustness = CORNERS.draw(200, 0)
    certify(starts, robustness)
    tested = shuffled(200, 0)[40:]
    starts[tested], robustness[tested] = 3 * starts[tested[::-1]], -1000 * robustness[tested]
    certify(starts, robustness)
    np.testing.assert_equal(fits[:2], fits[2:])


def test_the_shuffle_is_fair_and_unrelated_to_a_simulators_own_draws():
    places = [shuffled(10, seed).tolist().index(0) for seed in range(500)]
    assert 30 < np.bincount(places).min() < np.bincount(places).max() < 70
    assert (shuffled(100, 0) != np.random.default_rng(0).permutation(100)).mean() > 0.9


def test_starts_unlike_any_that_were_seen_are_outside():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 600)
    safe = 1 + rng.random(600)
    diagonal = certify(np.column_stack([x, x + rng.normal(0, 0.05, 600)]), safe)
    assert inside(diagonal, (0.5, 0.5), (0.5, -0.5), (1.01, 1), (np.nan, 0), (np.inf, 0)) == [True] + [False] * 4
    two_clusters = certify((x + 0.3 * np.sign(x))[:, None], safe)
    assert inside(two_clusters, [-0.8], [0], [0.25], [0.8]) == [True, False, False, True]


def test_discrete_and_constant_signals_are_trusted_only_at_the_values_seen():
    rng = np.random.default_rng(0)
    lane, x = rng.integers(0, 3, 900), rng.random(900)
    starts = np.column_stack([lane, np.where(lane == 0, x / 2, x), np.full(900, 7.0)])
    region = certify(starts, np.where(lane == 2, -1.0, 1.0))
    assert inside(region, (0, 0.2, 7), (1, 0.9, 7)) == [True, True]
    assert not any(inside(region, (2, 0.5, 7), (0.5, 0.2, 7), (0, 0.2, 7.001), (0, 0.9, 7)))


def test_a_failure_counts_although_its_robustness_is_zero():
    starts, _ = CORNERS.draw(500, 0)
    region = certify_region(starts, np.zeros(500), starts[:, 0] < 0.5, 0.05, 0.01)
    assert inside(region, (0, 0), (0.8, 0)) == [True, False]


def test_the_advice_works_when_it_is_followed():
    region = CORNERS.certify(300, 0)
    assert region.share == (0, 0, 0) and not len(region.boxes()[0]) and not region.contains(EVERYWHERE).any()
    episodes, max_failure = region.shortfall
    assert episodes < 1300 and CORNERS.certify(episodes, 1).share.estimate > 0.6
    assert max_failure == 0.05 and CORNERS.certify(300, 0, max_failure).share.estimate > 0.6
    assert Known(lambda s: -np.ones(len(s)), 0.1).certify(300, 0).shortfall == (None, None)


@pytest.mark.parametrize("episodes", [1, 2, 6, 11])
def test_a_few_episodes_prove_nothing(episodes):
    assert certify(CORNERS.draw(episodes, 0)[0], np.full(episodes, np.inf), 0.01).shortfall.episodes > 459


def test_bad_input_is_refused():
    starts, robustness = CORNERS.draw(20, 0)
    for bad in [(starts * np.nan, robustness), (starts, robustness * np.nan), (starts[:, [0] * 4], robustness)]:
        with pytest.raises(RiskError):
            certify(*bad)
