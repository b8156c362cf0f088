"""The expert: CARLA's lateral PID with the authors' gains."""

from collections import deque

import numpy as np

from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.controller import MAX_STEER, Observation
from stlrisk.sim.scene.car import REAR_AXLE

_P, _I, _D = 0.22, 0.04, 0.03
_MOST_STEER = 0.8


def bearing(c_e: Floats, theta_e: Floats, ahead: Floats) -> Floats:
    """The angle from the car's heading to the course point 5 m ahead of its origin, positive to the right."""
    forward = ahead[:, 0] - REAR_AXLE * np.cos(theta_e)
    right = ahead[:, 1] - c_e - REAR_AXLE * np.sin(theta_e)
    return np.arctan2(right, forward) - theta_e


class Expert:
    """A PID on the bearing of a point ahead on the course. As in CARLA, the integral covers the last ten errors.

    It returns CARLA's steer times 70 degrees, which `output` declares is to be applied as it is.
    """

    batched = True
    output = "uncorrected"
    most_change = 0.1  # of the steer, per step
    assumed_dt: float | None = None  # None uses the true time step

    def __init__(self) -> None:
        self._errors: deque[Floats] = deque(maxlen=10)
        self._steer: Floats = np.zeros(1)

    def __call__(self, obs: Observation) -> Floats:
        errors = self._errors
        errors.append(bearing(obs.c_e, obs.theta_e, obs.ahead))
        steer = _P * errors[-1]
        if len(errors) > 1:
            dt = self.assumed_dt or obs.dt
            steer += _D * (errors[-1] - errors[-2]) / dt + _I * dt * sum(errors)
        steer = np.clip(steer, self._steer - self.most_change, self._steer + self.most_change)
        self._steer = np.clip(steer, -_MOST_STEER, _MOST_STEER)
        return self._steer * MAX_STEER


class AuthorsExpert(Expert):
    """The expert as the authors' scripts set it up: its steer changes more slowly, and it assumes steps of 0.1 s."""

    most_change = 0.01
    assumed_dt = 0.1
