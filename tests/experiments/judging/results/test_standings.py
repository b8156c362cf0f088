"""Coverage and wrong winners, on simulated benchmarks whose truth is known."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from stlrisk.experiments.judging.results.standings import MEAN
from stlrisk.experiments.shared.verdict import Quantity
from stlrisk.risk import compare

DELTA, TRIALS = 0.1, 200
TOO_MANY = stats.binom.ppf(0.999, TRIALS, DELTA)


@pytest.fixture(scope="module")
def world(root):
    return SimpleNamespace(**runpy.run_path(str(root / "scripts/benchmarks/simulated_routes.py")))


@pytest.mark.parametrize(("routes", "repetitions", "fails"), [(10, 1, 0.05), (50, 1, 0.5), (10, 20, 0.5)])
def test_the_mean_is_covered(world, routes, repetitions, fails):
    rng = np.random.default_rng(0)
    misses = 0
    for _ in range(TRIALS):
        scores = world.drive(rng, rng.random(routes), fails, repetitions=repetitions)
        lower, _, upper = world.standings({"a": scores}, DELTA).bounds("a", world.SCORE, MEAN)
        misses += not lower <= world.true_mean(fails) <= upper
    assert misses <= TOO_MANY


@pytest.mark.slow
def test_the_worst_routes_are_covered(world):
    rng = np.random.default_rng(0)
    truths = {Quantity("var", 0.85): 18, Quantity("cvar", 0.85): 9}  # half of the scores are uniform from 0 to 60
    misses = dict.fromkeys(truths, 0)
    for _ in range(TRIALS):
        found = world.standings({"a": world.drive(rng, rng.random(50), 0.5)}, DELTA)
        for quantity, truth in truths.items():
            lower, _, upper = found.bounds("a", world.SCORE, quantity)
            misses[quantity] += not lower <= truth <= upper
    assert max(misses.values()) <= TOO_MANY


@pytest.mark.slow
def test_wrong_winners_and_margins_are_rare_and_real_gaps_are_found(world):
    rng = np.random.default_rng(0)
    agents = {"rare": (0.05, (40, 100)), "often": (0.5, (4, 10)), "twin": (0.5, (4, 10)), "bad": (0.6, (40, 100))}
    truth = {name: world.true_mean(*habits) for name, habits in agents.items()}
    wrong = 0
    found = 0
    for _ in range(TRIALS):
        difficulty = rng.random(50)
        scores = {name: world.drive(rng, difficulty, *habits, repetitions=3) for name, habits in agents.items()}
        wins = world.standings(scores, DELTA).wins(world.SCORE, MEAN)
        wrong += any(win.margin > truth[win.winner] - truth[win.loser] for win in wins)
        found += sum(win.loser == "bad" for win in wins) == 3
    assert wrong <= TOO_MANY and found > 0.9 * TRIALS


@pytest.mark.parametrize("quantity", [MEAN, Quantity("var", 0.85), Quantity("cvar", 0.85)], ids=str)
def test_the_wins_are_those_of_a_run(world, quantity):
    rng = np.random.default_rng(0)
    difficulty = rng.random(220)
    scores = {str(fails): world.drive(rng, difficulty, fails) for fails in (0.02, 0.1, 0.15, 0.3, 0.4, 0.9)}
    costs = {name: -own[:, 0] for name, own in scores.items()}
    expected = compare(costs, quantity.measure, beta=quantity.beta, delta=0.01, support=(-100, 0), paired=True)
    assert expected.wins and world.standings(scores, 0.01).ranking(world.SCORE, quantity) == expected


def wins_of(world, agents):
    found = world.judged(agents, 0.01)
    return bool(found.wins(world.SCORE, MEAN) or found.wins(world.SCORE, Quantity("cvar", 0.85)))


def test_equal_agents_with_unequal_repetitions_have_no_winner(world):
    rng = np.random.default_rng(0)
    for _ in range(10):
        once, thrice = (100.0 * (rng.random((220, count)) < 0.6) for count in (1, 3))
        honest = world.agent("honest", once, range(220))
        assert not wins_of(world, [honest, world.agent("thrice", thrice, np.repeat(range(220), 3))])
        is_driven = np.cumsum(thrice, axis=1) == thrice  # nothing has passed before
        assert not wins_of(world, [honest, world.agent("retry", thrice[is_driven], np.nonzero(is_driven)[0])])


@pytest.mark.slow
@pytest.mark.parametrize("is_labelled", [True, False])
def test_a_grouping_stops_false_wins_and_a_condition_stops_no_true_one(world, is_labelled):
    rng = np.random.default_rng(0)
    false = [wins_of(world, world.grouped(rng, 5, 0, own, 0, is_labelled)) for own in (7, 20) for _ in range(10)]
    true = [wins_of(world, world.grouped(rng, 5, 7, 0, 15, is_labelled)) for _ in range(10)]
    assert sum(false) <= 1 and sum(true) >= 9
