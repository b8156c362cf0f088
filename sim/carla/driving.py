"""From radians and a target speed to CARLA's normalised controls."""

import math
from dataclasses import dataclass

import numpy as np

from ..scenario import SPEED


@dataclass(frozen=True)
class Geometry:
    """What was read from the vehicle. Lengths are in metres."""

    wheelbase: float
    track: float
    rear_axle: float  # behind the actor's origin
    max_steer_degrees: float
    steering_curve: tuple[tuple[float, float], ...]  # (km/h, factor)

    def normalised_steer(self, angle: float, v: float) -> float:
        """The control for a bicycle-model `angle`. CARLA gives its value, times the curve, to the inner wheel."""
        tangent = math.tan(abs(angle))
        inner = math.atan2(tangent, 1 - self.track * tangent / (2 * self.wheelbase))
        speeds, factors = np.array(self.steering_curve or [(0.0, 1.0)]).T
        factor = float(np.interp(3.6 * abs(v), speeds, factors))
        return math.copysign(min(1.0, inner / (math.radians(self.max_steer_degrees) * max(factor, 1e-6))), angle)


class SpeedPid:
    """The authors' speed controller, on the error in km/h. `d` is minus its integral."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self.d = 0.0
        self._error: float | None = None
        self._change = 0.0

    def observe(self, v: float) -> None:
        error = 3.6 * (SPEED - v)
        if self._error is not None:
            self.d -= self._dt * (error + self._error) / 2
            self._change = (error - self._error) / self._dt
        self._error = error

    def pedals(self) -> tuple[float, float]:
        """Throttle and brake."""
        effort = 0.036 * (self._error or 0.0) - 0.018 * self.d + 0.002 * self._change
        return min(max(effort, 0.0), 1.0), min(max(-effort, 0.0), 1.0)
