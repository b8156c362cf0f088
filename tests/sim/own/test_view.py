import numpy as np
import pytest

from stlrisk.sim.own.view import OwnView
from stlrisk.sim.traces import Ending, from_episodes

RAMP = np.linspace(0, 100, 200)


def are_copies(episode, used=None, flawed=()):
    rng = np.random.default_rng(0)
    traces = from_episodes(range(30), 0.1, [episode(rng) for _ in range(30)], [Ending.TIME_UP] * 30)
    view = OwnView("gym", None)
    return view.are_copies(view.diagnostics(traces), used or traces.signals, flawed)


@pytest.mark.parametrize(
    "episode",
    [
        lambda rng: {"x": RAMP, "late": np.where(RAMP > 50, 1, np.nan), "far": RAMP + np.inf},
        lambda rng: {"x": RAMP + 1e-3 * rng.normal(size=200), "y": 1e-7 * rng.normal(size=200)},
        lambda rng: {"x": RAMP[: 199 + rng.integers(2)] + 1e-4 * rng.normal()},
    ],
)
def test_episodes_that_differ_only_by_drift_get_no_verdict(episode):
    assert are_copies(episode)


@pytest.mark.parametrize(
    "episode",
    [
        lambda rng: {"x": RAMP, "y": np.full(200, 0.01 * rng.normal())},
        lambda rng: {"x": np.arange(5.0 + rng.integers(2))},
        lambda rng: {"x": rng.permutation([0.0, 1.0, 2.0])},
        lambda rng: {"x": 1e-9 * rng.random(5)},
    ],
)
def test_honest_repeats_and_small_differences_are_fine(episode):
    assert not are_copies(episode)


def test_a_clock_or_a_seed_does_not_hide_that_episodes_are_the_same():
    assert are_copies(lambda rng: {"x": RAMP, "ms": rng.random(200)}, ["x"], flawed=["ms"])
    assert are_copies(lambda rng: {"x": RAMP, "seed_": np.full(200, rng.random())}, ["x"])
    assert not are_copies(lambda rng: {"x": RAMP, "obs_0": np.full(200, rng.random())}, ["x"])
    assert not are_copies(lambda rng: {"x": RAMP, "lead": RAMP * rng.random()}, ["x"])
