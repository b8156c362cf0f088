"""What an environment's wrappers hide: the length of a step, the time limit, and the last step of an episode."""

import shutil

import numpy as np
import pytest

from stlrisk.sim.errors import SimError
from stlrisk.sim.own import GymSimulator
from stlrisk.sim.traces import Ending

pytestmark = pytest.mark.slow
MORE = """
import copy
from envs import *
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit, TransformObservation

class Repeat(gym.Wrapper):
    dt = property(lambda self: self.unwrapped.dt)
    def count(self): return 3
    def step(self, action):
        for _ in range(self.count()):
            result = self.env.step(action)
            if result[2] or result[3]:
                break
        return result

class Uneven(Repeat):
    def count(self): return 1 + self.unwrapped.k % 2

class Silent(gym.Wrapper):
    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        if terminated or truncated:
            obs, info = self.env.reset()
        return obs, reward, terminated, truncated, info

class ResetsItself(Road):
    def step(self, action):
        obs, reward, terminated, truncated, info = super().step(action)
        if terminated:
            fresh, fresh_info = self.reset()
            return fresh, reward, True, False, fresh_info | {"final_obs": obs, "final_info": info}
        return obs, reward, terminated, truncated, info

class Costly(Road):
    def step(self, action):
        obs, reward, terminated, truncated, info = super().step(action)
        return obs, reward, float(self.k), terminated, truncated, info | {"crashed": np.array([self.k == 3])}

class LooksAhead(gym.Wrapper):
    def step(self, action):
        copy.deepcopy(self.env).step(action)
        return self.env.step(action)

def looking_ahead(): return LooksAhead(TimeLimit(Road(), 20))
def repeating(): return Repeat(TimeLimit(Road(), 20))
def limited(): return RecordEpisodeStatistics(TimeLimit(Road(), 20))
def uneven(): return Uneven(Road())
def silent(): return TransformObservation(Silent(Road(wall=2)), lambda obs: obs, Road.observation_space)
def resets_itself(): return ResetsItself(wall=2)
def place(env, obs, info): return {"place": env.unwrapped.x}
def gentle(obs): return [0.1]
"""


@pytest.fixture
def driven(lab, root):
    shutil.copy(root / "tests/cases/simulators/envs.py", ".")
    lab.write("more.py", MORE)

    def drive(env, controller="idle", **settings):
        lab.try_out(GymSimulator(env=f"more.py:{env}", **settings), f"more.py:{controller}")
        rollout = lab.drive([1])
        assert rollout.failure is None
        return rollout.traces

    return drive


@pytest.mark.parametrize(
    ("env", "dt", "samples"),
    [("skipping", 0.4, None), ("repeating", 0.3, 8), ("limited", 0.1, 21), ("looking_ahead", 0.1, 21)],
)
def test_the_step_and_the_limit_are_measured_through_wrappers(lab, driven, env, dt, samples):
    traces = driven(env)
    assert (lab.simulator.layout.dt, lab.simulator.layout.samples) == (dt, samples) and not lab.simulator.warnings
    episode = traces.episode(0)
    np.testing.assert_allclose(episode["x"][:-1], episode["v"][0] * traces.t[:-1])


def test_steps_of_varying_length_need_sim_dt(lab, driven):
    with pytest.raises(SimError, match=r"varying number.*sim\.dt"):
        driven("uneven")
    assert driven("uneven", dt=0.2).t[1] == 0.2


@pytest.mark.parametrize("env", ["auto_reset", "silent", "resets_itself"])
def test_the_last_step_is_read_through_an_automatic_reset(driven, env):
    traces = driven(env, signals=None if env == "resets_itself" else "more.py:place")
    last = {name: values[-1] for name, values in traces.episode(0).items()}
    assert traces.endings[0] == Ending.CRASHED and not any("final" in name for name in last)
    assert 2 <= last["x"] == last.get("place", last["x"]) == pytest.approx(last["obs_0"])


def test_a_list_reaches_a_float32_space_as_float32_and_is_recorded_as_given(driven):
    assert driven("Strict", "gentle").episode(0)["action_0"][0] == 0.1


def test_a_cost_is_a_signal_and_an_array_of_one_marks_a_crash(driven):
    traces = driven("Costly")
    np.testing.assert_array_equal(traces.episode(0)["cost"], [np.nan, 1, 2, 3])
    assert traces.endings[0] == Ending.CRASHED
