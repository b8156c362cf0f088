"""Pure pursuit, at the highest speed from which the car can still slow down for every bend ahead."""

import numpy as np

from stlrisk.sim import Observation

WHEELBASE = 2.51  # m
LEAST_LOOK_AHEAD = 2.0  # m
LOOK_AHEAD_TIME = 0.5  # s
CORNERING = 1.5  # m/s^2: the most that it plans to turn with
SLOWING = 1.0  # m/s^2: and to slow down with
SPEEDING_UP = 1.5  # m/s^2
RESPONSE = 1.0  # s: the time constant with which it follows its plan
SPACING = 4.0  # m between the places at which it looks at the course


def drive(obs: Observation) -> dict[str, np.ndarray]:
    look_ahead = LEAST_LOOK_AHEAD + LOOK_AHEAD_TIME * obs.v
    forward, right = obs.path(look_ahead[:, None])[:, 0].T
    steer = np.arctan(WHEELBASE * 2 * right / (forward**2 + right**2))

    horizon = obs.target_speed**2 / (2 * SLOWING) + RESPONSE * obs.target_speed
    distances = np.arange(0.0, horizon + SPACING, SPACING)
    bends = np.maximum(np.abs(obs.curvature_ahead(distances)), 1e-9)
    room = np.maximum(distances - RESPONSE * obs.v[:, None], 0.0)
    allowed = np.sqrt((CORNERING / bends + 2 * SLOWING * room).min(axis=1))
    planned = np.minimum(allowed, obs.target_speed)
    return {"steer": steer, "acceleration": np.minimum((planned - obs.v) / RESPONSE, SPEEDING_UP)}
