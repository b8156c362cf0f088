"""Pure pursuit: steer the rear axle along the arc that meets the course a little way on."""

import numpy as np

from stlrisk.sim import Observation

WHEELBASE = 2.51  # m
LEAST_LOOK_AHEAD = 2.0  # m
LOOK_AHEAD_TIME = 0.5  # s


def steer(obs: Observation) -> np.ndarray:
    look_ahead = LEAST_LOOK_AHEAD + LOOK_AHEAD_TIME * obs.v
    forward, right = obs.path(look_ahead[:, None])[:, 0].T
    curvature = 2 * right / (forward**2 + right**2)
    return np.asarray(np.arctan(WHEELBASE * curvature))
