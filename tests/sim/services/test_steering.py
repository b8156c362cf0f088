import numpy as np
import pytest
from scipy import stats

from stlrisk.sim.own import GymSimulator
from stlrisk.sim.services.steering import _QUANTILES, SteeredGenerator
from stlrisk.sim.simulator import SteeredEpisodes

N = 4000
ARGUMENTS = {
    "integers": (-2, 3), "uniform": (-1, 4), "normal": (2, 3), "lognormal": (1, 0.5), "exponential": (3,),
    "rayleigh": (2,), "weibull": (1.5,), "pareto": (3,), "power": (4,), "gumbel": (1, 2), "logistic": (1, 2),
    "laplace": (1, 2), "triangular": (1, 2, 6), "beta": (2, 5), "gamma": (2, 3), "standard_gamma": (2,),
    "chisquare": (3,), "standard_t": (3,), "binomial": (9, 0.3), "negative_binomial": (3, 0.4), "poisson": (2.5,),
    "geometric": (0.3,), "choice": ([3, 5, 9],),
}  # fmt: skip


def steered(normals, seed=1):
    return SteeredGenerator(np.random.PCG64(seed), np.asarray(normals, float).tobytes())


@pytest.mark.parametrize("name", [*_QUANTILES, "choice"])
def test_each_draw_has_its_own_distribution_and_follows_the_normals(name):
    normals = np.random.default_rng(0).normal(size=N)
    arguments = ARGUMENTS.get(name, ())
    plain = getattr(np.random.default_rng(2), name)(*arguments, size=2 * N)
    drawn = getattr(steered(normals), name)(*arguments, size=2 * N)
    assert drawn.dtype == plain.dtype
    assert stats.ks_2samp(drawn[:N], plain, method="asymp").pvalue > 1e-3
    assert (np.diff(drawn[:N][np.argsort(normals)]) >= 0).all()
    np.testing.assert_array_equal(drawn[N:], getattr(np.random.default_rng(1), name)(*arguments, size=2 * N)[N:])
    assert type(getattr(steered([0.3]), name)(*arguments)) is type(getattr(np.random.default_rng(), name)(*arguments))


def test_weighted_choices_shuffles_and_array_bounds():
    normals = np.random.default_rng(0).normal(size=(N, 5))
    counts = np.bincount(steered(normals).choice(3, size=N, p=[0.1, 0.2, 0.7]))
    assert stats.chisquare(counts, np.array([0.1, 0.2, 0.7]) * N).pvalue > 1e-3
    generator = steered(normals)
    _, counts = np.unique([generator.permutation(3) for _ in range(1200)], axis=0, return_counts=True)
    assert len(counts) == 6 and stats.chisquare(counts).pvalue > 1e-3
    assert steered([0, 0]).uniform([0, 10], [2, 30]).tolist() == [1, 20]
    assert steered([9, -9]).integers(5, size=2, endpoint=True).tolist() == [5, 0]
    assert steered([9]).random(dtype=np.float32) < 1


@pytest.mark.slow
def test_a_search_chooses_the_start_of_an_environment(lab):
    lab.write("mine.py", "def act(obs, action_space): return action_space.sample()")
    simulator = lab.try_out(GymSimulator(env="Pendulum-v1", max_steps=3))
    normals = np.zeros((2, simulator.noise_size(lab.controllers[0])))
    normals[:, 1] = [-1, 2]
    rollout = lab.runner.roll_out(lab.controllers[0], SteeredEpisodes([0, 1], 0, normals, np.ones((2, 2), int)), True)
    np.testing.assert_allclose(rollout.traces.signals["obs_2"][:, 0], 2 * stats.norm.cdf([-1, 2]) - 1, rtol=1e-6)
    assert (rollout.withheld, rollout.warning, rollout.traces.seeds) == (None, None, None)
    assert lab.try_out(GymSimulator(env="Pendulum-v1", max_steps=3, seeds=(0, 9))).noise_size(lab.controllers[0]) == 0
