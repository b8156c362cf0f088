"""From the cars' true state to what a controller sees."""

import numpy as np

from . import camera_error
from .controller import Observation
from .course import Errors
from .draws import Draws
from .scenario import Scenario
from .vehicles import State


class Sensors:
    """Adds the scenario's camera error and noise to the two errors. Everything else is seen as it is."""

    def __init__(self, scenario: Scenario, draws: Draws) -> None:
        self._dt = scenario.dt
        self._camera = None
        if draws.camera is not None:
            from scipy.special import ndtr

            self._camera = np.broadcast_to(ndtr(draws.camera.T), (scenario.samples, len(draws.episodes)))
        self._noise = None
        if draws.sensors is not None:
            spread = np.array([scenario.disturbances.cross_track_noise, scenario.disturbances.heading_noise])
            self._noise = np.ascontiguousarray((draws.sensors * spread).transpose(1, 2, 0))

    def observe(self, state: State, errors: Errors, sample: int, t: float) -> Observation:
        c_e = errors.c_e
        theta_e = errors.theta_e
        if self._camera is not None:
            c_e = camera_error.estimate(c_e, self._camera[sample])
        if self._noise is not None:
            c_e = c_e + self._noise[sample, 0]
            theta_e = theta_e + self._noise[sample, 1]
        return Observation(
            c_e=c_e,
            theta_e=theta_e,
            v=state.v.copy(),  # the back end keeps these two, and a controller may write to what it is given
            d=state.d.copy(),
            theta_t_dot=errors.curvature * state.v,
            ahead=errors.ahead,
            t=t,
            dt=self._dt,
            image=state.images,
        )
