"""`obs.rng`: its distributions, its shapes, and that a car's values depend on nothing but its own episode."""

import copy
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stlrisk.sim import ControllerError, Course, Observation, Scenario, simulate
from stlrisk.sim.loop.generator import CarGenerator
from stlrisk.sim.loop.streams import Streams, _mixed
from stlrisk.sim.scene.draws import EVALUATION, DrawSite, draw, from_normals, normal_count
from stlrisk.sim.simulation import drive

SCENARIO = Scenario(Course.from_segments([(200, 0)]), duration=1)


def generator(cars, seed=0):
    return CarGenerator(Streams(seed, 0, np.arange(cars)))


def steering(controller, episodes=6, **options):
    return simulate(controller, SCENARIO, episodes, **options).signals["u"]


def test_the_mixing_function_gives_splitmix64s_known_outputs():
    states = np.uint64(1234567) + np.arange(1, 3, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    assert _mixed(states).tolist() == [6457827717110365317, 3203168211198807973]


@pytest.mark.parametrize(
    ("drawn", "law"),
    [
        (lambda rng: rng.random(), stats.uniform()),
        (lambda rng: rng.uniform(-2, 3), stats.uniform(-2, 5)),
        (lambda rng: rng.standard_normal(), stats.norm()),
        (lambda rng: rng.normal(1, 0.5), stats.norm(1, 0.5)),
        (lambda rng: rng.exponential(2), stats.expon(0, 2)),
    ],
)
def test_continuous_distributions(drawn, law):
    assert stats.kstest(drawn(generator(100_000)), law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("drawn", "chances"),
    [
        (lambda rng: rng.integers(3), {0: 1 / 3, 1: 1 / 3, 2: 1 / 3}),
        (lambda rng: rng.integers(-1, 2, endpoint=True), {-1: 0.25, 0: 0.25, 1: 0.25, 2: 0.25}),
        (lambda rng: rng.choice(2), {0: 0.5, 1: 0.5}),
        (lambda rng: rng.choice([5, 6, 7], p=[0.9, 0, 0.1]), {5: 0.9, 7: 0.1}),
        (
            lambda rng: rng.choice([5, 6, 7], p=np.tile([[1, 0, 0], [0, 0.2, 0.8]], (25_000, 1))),
            {5: 0.5, 6: 0.1, 7: 0.4},
        ),
    ],
)
def test_discrete_distributions(drawn, chances):
    values, counts = np.unique(drawn(generator(50_000)), return_counts=True)
    assert values.tolist() == list(chances)
    assert stats.chisquare(counts, 50_000 * np.array(list(chances.values()))).pvalue > 0.001


def test_values_are_unrelated_across_cars_steps_sites_seeds_and_the_scenarios_noise():
    cars = 2000
    columns = []

    def record(obs):
        columns.extend([*obs.rng.normal(size=(len(obs.v), 2)).T, stats.norm.ppf(obs.rng.random())])
        return 0 * obs.v

    draws = draw(SCENARIO, 0, EVALUATION, range(cars))
    for each in (draws, replace(draws, seed=1), replace(draws, stream=1)):
        for half in (slice(0, 1000), slice(1000, None)):
            drive(record, SCENARIO, each.rows(half))
    own = np.reshape(columns, (3, 2, -1, 1000)).transpose(0, 2, 1, 3).reshape(-1, cars)
    assert len(np.unique(own)) == own.size
    table = np.vstack([own, np.roll(own, 1, axis=1), draws.steering.T, draws.start.T])
    for power in (1, 2):
        scores = np.corrcoef(table**power)[np.triu_indices(len(table), 1)] * math.sqrt(cars)
        assert np.abs(scores).max() < 5.5 and scores.std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("keywords", "shape"),
    [
        ({}, (4,)),
        ({"size": 4}, (4,)),
        ({"size": (4,)}, (4,)),
        ({"size": (4, 2, 3)}, (4, 2, 3)),
        ({"scale": np.ones(4)}, (4,)),
        ({"loc": np.zeros((4, 1)), "scale": [1, 2]}, (4, 2)),
        ({"scale": [[1, 2]]}, (4, 2)),
        ({"scale": [1, 2], "size": (4, 2)}, (4, 2)),
    ],
)
def test_every_value_of_a_result_is_drawn_apart(keywords, shape):
    values = generator(4).normal(**keywords)
    assert values.shape == shape and len(np.unique(values)) == values.size


@pytest.mark.parametrize(
    ("drawn", "message"),
    [
        (lambda rng: rng.normal(size=3), r"one row for each car.*size=\(len\(obs.c_e\), k\)"),
        (lambda rng: rng.normal(size=1), "one row for each car"),
        (lambda rng: rng.normal(size=(2, 4)), "one row for each car"),
        (lambda rng: rng.normal(np.zeros(4)[[True, False, True, False]]), "draw for all and then pick"),
        (lambda rng: rng.normal(size=()), "one row for each car"),
        (lambda rng: rng.normal(0, [1, 2]), "one row for each car"),
        (lambda rng: rng.normal(np.zeros((4, 2)), size=(4, 1)), "cannot give size"),
        (lambda rng: rng.normal(0, -1), "scale of 0 or more"),
        (lambda rng: rng.integers(2, 2), "low below high"),
        (lambda rng: rng.integers(2**63), r"2\*\*40"),
        (lambda rng: rng.choice(3, p=[0.5, 0.4, 0]), "sum to 1"),
        (lambda rng: rng.choice(3, replace=False), "always replaces"),
        (lambda rng: rng.choice([]), "nothing to choose"),
        (lambda rng: rng.randn(4), "no 'randn'; it has normal"),
    ],
)
def test_what_cannot_be_right_is_refused(drawn, message):
    with pytest.raises((ValueError, AttributeError), match=message):
        drawn(generator(4))


def for_all(obs):
    return 0.01 * obs.rng.normal()


def only_when_some_car_needs_it(obs):
    angle = np.zeros_like(obs.v)
    if (is_right := obs.c_e > 0).any():
        angle += is_right * for_all(obs)
    return angle + for_all(obs)


def by_rejection(obs):
    value = obs.rng.normal()
    while (is_large := np.abs(value) > 0.5).any():
        value = np.where(is_large, obs.rng.normal(), value)
    return 0.01 * value + for_all(obs)


def row_by_row(obs):
    return np.concatenate([for_all(obs.row(i)) if c_e > 0 else [0] for i, c_e in enumerate(obs.c_e)]) + for_all(obs)


def for_one_car_from_half_way(obs):
    noise = for_all(obs)
    return math.sin(noise) if obs.t > 0.5 else noise


class KeepsTheGenerator:
    rng = None

    def __call__(self, obs):
        self.rng = self.rng or obs.rng
        return 0.01 * self.rng.normal()


class KeepsItInABatch(KeepsTheGenerator):
    batched = True


class ForOneCarFromHalfWay:
    def __call__(self, obs):
        return for_one_car_from_half_way(obs)


class Scalar:
    scalar = True

    def __call__(self, obs):
        assert isinstance(obs.rng.random(), float)
        return 0.01 * obs.rng.normal(size=3).sum()


@pytest.mark.parametrize(
    "controller",
    [
        *(for_all, only_when_some_car_needs_it, by_rejection, row_by_row, for_one_car_from_half_way),
        *(KeepsTheGenerator, KeepsItInABatch, ForOneCarFromHalfWay, Scalar),
    ],
)
def test_a_car_draws_the_same_alone_as_among_others(controller):
    together = steering(controller)
    assert len(np.unique(together)) == together.size
    np.testing.assert_allclose(together, np.vstack([steering(controller, [i]) for i in range(6)]), atol=1e-15)


def test_a_changed_copy_of_the_observation_does_not_repeat_values():
    seen = []

    def steer(obs):
        for each in (obs, obs.copy(), copy.deepcopy(obs), replace(obs, t=0.0), obs.row(0), obs.row(1), obs, obs.row(0)):
            seen.extend(each.rng.random())
        return 0 * obs.v

    steering(steer, 2)
    assert len(set(seen)) == len(seen) == 13 * SCENARIO.samples


def test_a_search_chooses_the_foreseen_values_and_the_seed_gives_the_rest():
    seen = []
    sites = {}

    def steer(obs):
        seen.append(np.column_stack([obs.rng.normal(size=(len(obs.v), 2)), stats.norm.ppf(obs.rng.random())]))
        sites.update(obs.rng.streams.sites)
        return 0 * obs.v

    steering(steer)
    normal, uniform = sites
    seen.clear()
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((500, normal_count(SCENARIO) + SCENARIO.samples + 1))
    draws = from_normals(SCENARIO, normals, rng.integers(2**53, size=(500, 2)))
    drive(steer, SCENARIO, replace(draws, sites=(DrawSite(normal, 1, False), DrawSite(uniform, 1, True))))
    values = np.stack(seen, axis=1)
    np.testing.assert_equal(values[:, :, 0], normals[:, normal_count(SCENARIO) : -1])
    np.testing.assert_allclose(values[:, 0, 2], normals[:, -1])
    rest = np.concatenate([values[:, :, 1].ravel(), values[:, 1:, 2].ravel()])
    assert len(np.unique(rest)) == len(rest) and not np.isin(rest, normals).any()
    assert stats.kstest(rest, "norm").pvalue > 0.001


def test_an_observation_that_a_caller_made():
    obs = Observation(*np.ones((5, 2)), np.ones((2, 2)), 0.0, 0.05)
    with pytest.raises(ControllerError, match="one that was given an rng"):
        pickle.loads(pickle.dumps(obs)).row(0).rng.normal()
    assert replace(obs, rng=np.random.default_rng(0)).car(0).rng.random() == np.random.default_rng(0).random()
