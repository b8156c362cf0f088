"""What a controller sees."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Bools, Floats, Pixels
from ..errors import ControllerError
from ..scene.course import Course
from ..scene.scenario import PAPERS_KMH
from .generator import CarGenerator

_NOT_GIVEN = cast(Floats, None)
NO_GENERATOR = CarGenerator()


@dataclass(frozen=True)
class Observation:
    """What a batch of cars sees at one step. Errors are positive to the right.

    `x`, `y`, `heading` and `path` are worked out on request from `c_e` and `theta_e`, so they share their noise.

    Attributes:
        c_e: (batch,) cross-track error of the rear axle, m.
        theta_e: (batch,) heading error, rad.
        v: (batch,) speed, m/s.
        d: (batch,) minus the speed controller's integral, km/h * s.
        theta_t_dot: (batch,) the course's curvature times v, rad/s.
        ahead: (batch, 2) the course 6.26 m on, in m forward and right of the nearest course point.
        t: seconds since the start.
        dt: seconds per step.
        image: (batch, height, width, 3) RGB bytes, if the controller has a `camera`.
        curvature: (batch,) of the course at its nearest point, 1/m.
        steer: (batch,) the last command, rad, within full lock; 0 at the start.
        station: (batch,) metres along `course` to its nearest point.
        course: the path to follow.
        moving: (batch,) false for a car that has crashed or arrived, whose answer is ignored.
        target_speed: the scenario's speed, m/s.
        rng: draws one value for each car from its episode's own stream, as in `obs.rng.normal(0, 0.01)`.

    A controller is a function such as `lambda obs: -0.1 * obs.c_e - 0.8 * obs.theta_e`.
    """

    c_e: Floats
    theta_e: Floats
    v: Floats
    d: Floats
    theta_t_dot: Floats
    ahead: Floats
    t: float
    dt: float
    image: Pixels | None = None
    curvature: Floats = _NOT_GIVEN
    steer: Floats = _NOT_GIVEN
    station: Floats = _NOT_GIVEN
    course: Course | None = field(default=None, repr=False)
    moving: Bools | None = None
    target_speed: float = PAPERS_KMH / 3.6
    rng: CarGenerator = field(default=NO_GENERATOR, repr=False, compare=False)

    @property
    def x(self) -> Floats:
        """(batch,) of the rear axle, m."""
        return self._pose()[0].real

    @property
    def y(self) -> Floats:
        """(batch,) of the rear axle, m, to the right of the x axis."""
        return self._pose()[0].imag

    @property
    def heading(self) -> Floats:
        """(batch,) radians from the x axis towards y, within [-pi, pi)."""
        return (self._pose()[1] + np.pi) % (2 * np.pi) - np.pi

    @property
    def waypoints(self) -> Floats:
        """The whole course as (n, 2) points about a metre apart, in the frame of `x` and `y`. All cars share them."""
        return self._course().waypoints

    def path(self, distances: ArrayLike) -> Floats:
        """The course further on, as (batch, n, 2) metres forward and right of the rear axle.

        Args:
            distances: metres along the course from its nearest point: (n,), or (batch, n) for each car's own.

        >>> course = Course.from_segments([(100, 0)])
        >>> one, zero = np.ones(1), np.zeros(1)
        >>> obs = Observation(one, zero, one, zero, zero, np.zeros((1, 2)), 0, 0.05, station=zero, course=course)
        >>> obs.path([5, 10]).round(6).tolist()
        [[[5.0, -1.0], [10.0, -1.0]]]
        """
        position, heading = self._pose()
        points, _ = self._course().at(self._stations(distances, "path"))
        seen = (points - np.expand_dims(position, -1)) * np.exp(-1j * np.expand_dims(heading, -1))
        return np.stack([seen.real, seen.imag], axis=-1)

    def curvature_ahead(self, distances: ArrayLike) -> Floats:
        """The course's curvature further on, as (batch, n) in 1/m. `distances` are as for `path`."""
        return self._course().curvature_at(self._stations(distances, "curvature_ahead"))

    def row(self, i: int) -> "Observation":
        """One car's observation, as a batch of one."""
        return self._with_each_array(lambda values: values[i : i + 1], self._rng_of_car(i, has_batch_axis=True))

    def car(self, i: int) -> "Observation":
        """One car's observation without the batch axis, so that `c_e` and its like are plain numbers."""
        return self._with_each_array(lambda values: values[i], self._rng_of_car(i, has_batch_axis=False))

    def copy(self) -> "Observation":
        """A copy that shares no array with this one."""
        return self._with_each_array(np.ndarray.copy, self.rng)

    def _rng_of_car(self, i: int, has_batch_axis: bool) -> CarGenerator:
        """A caller who makes an observation may give it one of NumPy's generators, which is passed on as it is."""
        return self.rng.of_car(i, has_batch_axis) if type(self.rng) is CarGenerator else self.rng

    def _with_each_array(self, change: Callable[[Any], Any], rng: CarGenerator) -> "Observation":
        values = {name: change(value) if isinstance(value, np.ndarray) else value for name, value in vars(self).items()}
        changed = object.__new__(Observation)  # a frozen dataclass's __init__ is slow, and this runs for every car
        vars(changed).update(values, rng=rng)
        return changed

    def _stations(self, distances: ArrayLike, method: str) -> Floats:
        further = np.atleast_1d(np.asarray(distances, dtype=np.float64))
        if further.shape[:-1] not in ((), np.shape(self.station)):
            raise ControllerError(f"obs.{method} takes distances of shape (n,) or (batch, n), not {further.shape}")
        return np.expand_dims(self.station, -1) + further

    def _course(self) -> Course:
        if self.course is None or self.station is None:
            raise ControllerError(
                "x, y, heading, path and waypoints need an Observation that was given a course and a station"
            )
        return self.course

    def _pose(self) -> tuple[NDArray[np.complex128], Floats]:
        nearest, direction = self._course().at(self.station)
        return nearest + 1j * np.exp(1j * direction) * self.c_e, direction + self.theta_e
