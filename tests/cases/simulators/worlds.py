"""Gymnasium environments and policies as users write them."""

import gymnasium
import numpy as np


class Drift(gymnasium.Env):
    """Ten steps, each at a fresh standard normal plus the action."""

    dt = 0.1
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-9, 9, (1,), np.float64)

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.zeros(1), {"crashed": False}

    def step(self, action):
        self.steps += 1
        x = self.np_random.normal() + action[0]
        return np.array([x]), -abs(x), False, self.steps == 10, {"crashed": False}

    def render(self):
        return np.full((8, 8, 3), 20 * self.steps, np.uint8)


def rest(obs):
    return np.zeros(1)


def balance(obs):
    return int(obs[2] + 0.5 * obs[3] > 0)


def lean(obs):
    return int(obs[2] > 0)
