"""Stanley: line the front wheels up with the course, and turn them towards it by the front axle's error."""

import numpy as np

from stlrisk.sim import Observation

WHEELBASE = 2.51  # m
GAIN = 1.0  # 1/s
SOFTENING = 1.0  # m/s: keeps it gentle near rest


def steer(obs: Observation) -> np.ndarray:
    beside_front_axle = obs.path([WHEELBASE - 0.05, WHEELBASE + 0.05])
    forward, right = beside_front_axle.mean(axis=1).T
    tangent = beside_front_axle[:, 1] - beside_front_axle[:, 0]
    direction = np.arctan2(tangent[:, 1], tangent[:, 0])
    course_to_the_right = right * np.cos(direction) - (forward - WHEELBASE) * np.sin(direction)
    correction = np.arctan2(GAIN * course_to_the_right, SOFTENING + obs.v)
    return np.asarray(direction + correction)
