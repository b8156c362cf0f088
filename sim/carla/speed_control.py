"""Holds a car's speed with throttle and brake, as the paper's authors did."""

from ..scene.speed import INTEGRAL_GAIN, MOST_THROTTLE


class SpeedPid:
    """A PID on the error in km/h. `d` is minus its integral.

    With `holds_gear` it never brakes, and the throttle is capped. The paper's barrier controllers assume that.
    """

    def __init__(self, dt: float, kmh: float, holds_gear: bool, d: float = 0.0) -> None:
        self._dt = dt
        self._kmh = kmh
        self._holds_gear = holds_gear
        self._error: float | None = None
        self._change = 0.0
        self.d = d

    def observe(self, v: float) -> None:
        error = self._kmh - 3.6 * v
        if self._error is not None:
            self.d -= self._dt * (error + self._error) / 2
            self._change = (error - self._error) / self._dt
        self._error = error

    def pedals(self) -> tuple[float, float]:
        """Return the throttle and the brake, each from 0 to 1."""
        effort = 0.036 * (self._error or 0.0) - INTEGRAL_GAIN * self.d + 0.002 * self._change
        if self._holds_gear:
            return min(max(effort, 0.0), MOST_THROTTLE), 0.0
        return min(max(effort, 0.0), 1.0), min(max(-effort, 0.0), 1.0)
