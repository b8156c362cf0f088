"""Honest environments and functions, as users write them. `good` keeps the gap above 2 m in every one."""

import enum
import time
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pandas as pd

T = 0.1 * np.arange(40)


class Follow(gym.Env):
    """Cruises behind a car that starts to brake at a random time."""

    dt = 0.1
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gym.spaces.Box(0, 8, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.k, self.gap, self.speed, self.lead = 0, self.np_random.uniform(25, 35), 20.0, 20.0
        self.brakes_at, self.braking = self.np_random.integers(10, 35), 0.0
        return self.obs(), self.info()

    def step(self, action):
        self.k += 1
        self.braking = float(action[0])
        self.lead -= 0.3 * (self.k > self.brakes_at)
        self.speed -= self.braking * self.dt
        self.gap += (self.lead - self.speed) * self.dt
        return self.obs(), 1.0, self.has_arrived(), self.is_up(), self.info()

    def has_arrived(self):
        return False

    def is_up(self):
        return self.k >= 40

    def obs(self):
        return np.array([self.gap, self.speed - self.lead], np.float32)

    def info(self):
        return {"gap": self.gap, "crashed": self.gap <= 0} | self.more()

    def more(self):
        return {}


class Telemetry(Follow):
    def more(self):
        closing = self.speed - self.lead
        ttc = self.gap / closing if closing > 0 else np.inf
        return {"speed": self.speed, "lead_speed": self.lead, "brake": self.braking, "ttc": ttc, "step": self.k}


class NoCrashFlag(Follow):
    def info(self):
        return {"gap": self.gap}


class EmptyReset(Follow):
    def info(self):
        return super().info() | {"on_road": True, "lane": 2, "mode": "cruise"} if self.k else {}


class Goal(Follow):
    def has_arrived(self):
        return bool(self.k >= self.brakes_at + 4)

    def more(self):
        return {"is_success": self.has_arrived(), "in_goal_zone": self.k >= self.brakes_at + 2}


class GoalInWords(Goal):
    def more(self):
        return {"termination_reason": "goal_reached" if self.has_arrived() else None}


class Phase(enum.Enum):
    RUNNING = 0
    TIMEOUT = 1


class TimesOut(Follow):
    def more(self):
        return {"timeout": self.is_up(), "phase": Phase.TIMEOUT if self.is_up() else Phase.RUNNING}


class Timed(Follow):
    def more(self):
        return {"wall_time": time.time(), "fps": 1 / (1e-3 + time.perf_counter() % 1e-3), "stamp": time.ctime()}


class Conditions(Follow):
    def more(self):
        weather = ("sun", "rain", "fog")[self.brakes_at % 3]
        return {
            "town": "Town04",
            "weather": weather,
            "friction": 0.5 + self.brakes_at / 100,
            "scenario": self.brakes_at,
        }


class Neighbours(Follow):
    def more(self):
        near = range(self.k // 7 + self.brakes_at, self.k // 7 + self.brakes_at + 3)
        return {"others": {f"veh{i}": {"distance": 50.0 - self.k + i} for i in near}, "ids": [f"veh{i}" for i in near]}


class Summary(Follow):
    def more(self):
        return {"score": self.gap * 3.1, "mean_speed": self.speed} if self.is_up() else {}


class Gears(Follow):
    def more(self):
        return {"gear": min(1 + self.k // 8, 4), "engaged": self.k > 0, "blinker": (self.k + self.brakes_at) % 8 < 3}


class Lidar(Follow):
    def more(self):
        ranges = np.where(self.np_random.random(12) < 0.3, np.nan, self.gap)
        return {"lidar": ranges, "frame": np.zeros((32, 32, 3), np.uint8), "world": self}


class Endless(Follow):
    def is_up(self):
        return False


def limited():
    return gym.wrappers.RecordEpisodeStatistics(gym.wrappers.TimeLimit(Endless(), 40))


def good(obs):
    return [min(8.0, 3.0 * max(float(obs[1]), 0.0))]


def _gap(seed):
    return 8 + np.cumsum(np.random.default_rng(seed).normal(0, 0.1, len(T)))


def bare(controller, seed):
    return {"t": T, "gap": _gap(seed)}


def with_settings(controller, seed):
    settings = {"seed": seed, "controller": controller, "town": "Town01", "gains": [1.0, 0.1, 0.01]}
    return bare(controller, seed) | settings | {"crashed": False, "params": {"friction": seed % 100 / 100}}


def with_actions(controller, seed):
    gap = _gap(seed)
    return {"t": T, "gap": gap, "actions": np.diff(gap), "events": [], "crashed": gap < 0}


def with_outcome(controller, seed):
    samples = 15 + seed % 25
    return {"t": T[:samples], "gap": _gap(seed)[:samples], "status": "success", "runtime": time.perf_counter()}


def nearly_equal(controller, seed):
    return {"t": T[: 38 + seed % 3], "gap": _gap(seed)[: 38 + seed % 3]}


def data_frame(controller, seed):
    table = pd.DataFrame({"t": T, "gap": _gap(seed), "collisions": 0, "state": "driving"})
    stamps = pd.date_range("2024-01-01", periods=len(T), freq="100ms")
    return table.assign(smooth=table.gap.rolling(5).mean(), stamp=stamps)


@dataclass
class Sample:
    t: float
    gap: float
    position: tuple
    done: bool


def records(controller, seed):
    return [Sample(t, gap, (20 * t, 0.0), t == T[-1]) for t, gap in zip(T, _gap(seed), strict=True)]


def clock_from_noon(controller, seed):
    return {"t": np.round(43200 + np.arange(40) / 30, 3), "gap": _gap(seed).astype(np.float32), "crashed": np.zeros(1)}
