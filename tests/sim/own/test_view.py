import numpy as np
import pytest

from stlrisk.sim.own.view import OwnView
from stlrisk.sim.traces import Ending, from_episodes

RAMP = np.linspace(0, 100, 200)


def withheld(episode, ending=Ending.TIME_UP):
    rng = np.random.default_rng(0)
    traces = from_episodes(range(30), 0.1, [episode(rng) for _ in range(30)], [ending] * 30)
    return OwnView().withheld("mine", OwnView().symptoms(traces))


@pytest.mark.parametrize(
    "episode",
    [
        lambda rng: {"x": RAMP, "late": np.where(RAMP > 50, 1, np.nan), "far": RAMP + np.inf},
        lambda rng: {"x": RAMP + 1e-3 * rng.normal(size=200), "y": 1e-7 * rng.normal(size=200)},
        lambda rng: {"x": RAMP[: 199 + rng.integers(2)] + 1e-4 * rng.normal()},
    ],
)
def test_episodes_that_differ_only_by_drift_get_no_verdict(episode):
    assert "all 30 episodes of mine are the same" in withheld(episode)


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
    assert withheld(episode) is None


def test_an_unknown_ending_is_withheld_from_stored_traces_too():
    assert "sim.crashed" in withheld(lambda rng: {"x": rng.random(3)}, Ending.UNKNOWN)


def caveats(episode, ending=Ending.ARRIVED):
    rng = np.random.default_rng(0)
    traces = from_episodes(range(30), 0.1, [episode(rng) for _ in range(30)], [ending] * 30)
    return " ".join(OwnView().caveats("mine", OwnView().symptoms(traces)))


def test_a_flag_that_ends_episodes_without_a_crash_is_pointed_out():
    def episode(rng):
        return {"off": np.arange(3 + rng.integers(3)) == 2 + 9 * rng.integers(2)}

    def ending(rng):
        last = np.arange(3) == 2
        return {"off": last, "reward": last, "braking": rng.random(3) < 0.4, "never": np.zeros(3)}

    assert "count as no crash: off in 30. If" in caveats(ending)
    assert not caveats(ending, Ending.CRASHED) and not caveats(episode)


def test_a_clock_does_not_hide_that_episodes_are_the_same():
    assert "differ only in ms" in caveats(lambda rng: {"obs_0": RAMP, "ms": rng.random(200)})
    assert not caveats(lambda rng: {"obs_0": RAMP + rng.random(), "ms": rng.random(200)})
