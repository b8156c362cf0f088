"""Turns the cars' true state into what a controller sees."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..scene import camera_error
from ..scene.course import Errors
from ..scene.draws import Draws
from ..scene.scenario import Scenario
from .generator import CarGenerator
from .observation import NO_GENERATOR, Observation
from .streams import Streams
from .vehicles import State


class Sensors:
    """Adds the scenario's camera error and noise to the two errors, and so to the pose that follows from them.

    Everything else is seen as it is.
    """

    def __init__(self, scenario: Scenario, draws: Draws) -> None:
        self._dt = scenario.dt
        self._course = scenario.course
        self._target_speed = scenario.speed_kmh / 3.6
        self._rng = CarGenerator(Streams.of(draws, scenario.samples))
        self._camera = None  # (samples, batch)
        if draws.camera is not None:
            from scipy.special import ndtr

            self._camera = np.broadcast_to(ndtr(draws.camera.T), (scenario.samples, len(draws.episodes))).copy()
        self._noise = None  # (2, samples, batch)
        if draws.sensors is not None:
            spread = np.array([scenario.disturbances.cross_track_noise, scenario.disturbances.heading_noise])
            self._noise = np.ascontiguousarray((draws.sensors * spread).T)

    def observe(
        self, state: State, errors: Errors, sample: int | tuple[Ints, Ints], t: float, steer: Floats, moving: Bools
    ) -> Observation:
        """Build the observation at `sample`, which is (samples, cars) if the cars' clocks differ."""
        if self._camera is not None or self._noise is not None:
            errors = Errors(*(values.copy() for values in errors))  # as views, they would lead to the true ones
        c_e = errors.c_e
        theta_e = errors.theta_e
        if self._camera is not None:
            c_e = camera_error.estimate(c_e, self._camera[sample])
        if self._noise is not None:
            c_e = c_e + self._noise[0][sample]
            theta_e = theta_e + self._noise[1][sample]
        return Observation(
            c_e=c_e,
            theta_e=theta_e,
            v=state.v.copy(),  # others keep what is copied here, and a controller may write to what it is given
            d=state.d.copy(),
            theta_t_dot=errors.curvature * state.v,
            ahead=errors.ahead,
            t=t,
            dt=self._dt,
            image=state.images,
            curvature=errors.curvature,
            steer=steer.copy(),
            station=errors.station,
            course=self._course,
            moving=moving.copy(),
            target_speed=self._target_speed,
            rng=self._rng,
        )

    def adopt(self, rows: Ints, fresh: "Sensors") -> None:
        """Give the cars in `rows` the noise of `fresh`. Their clocks then differ, so they have no `rng`."""
        self._rng = NO_GENERATOR
        for own, new in ((self._camera, fresh._camera), (self._noise, fresh._noise)):
            if own is not None:
                own[..., rows] = new
