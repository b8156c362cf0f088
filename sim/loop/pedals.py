"""Turns a command's acceleration or speed into throttle and brake."""

import numpy as np

from ..arrays import Floats, compiled
from ..scene.speed import COASTING, DRAG, FULL_THROTTLE
from .commands import PEDALS, SPEED, Command

_SPEED_GAIN = 1.5  # m/s^2 for each m/s of error
_GENTLEST, _BRISKEST = -4.0, 2.5  # m/s^2, in following a speed
_AT_REST = 0.05  # m/s


class PedalControl:
    """Inverts the stub's model of the engine and brakes, for one batch of episodes.

    On another simulator that model is only roughly right. There, `feedback` is the rate, in 1/s, at which the error in
    the acceleration is integrated away.
    """

    def __init__(self, braking: float, dt: float, feedback: float = 0.0) -> None:
        self._braking = braking
        self._dt = dt
        self._feedback = feedback
        self._trim: Floats | float = 0.0  # m/s^2
        self._expected: Floats | None = None  # the speed that the last pedals should have given

    def pedals(self, command: Command, v: Floats) -> Floats:
        """Return the throttle and the brake, (2, batch), for cars at the speeds `v`. Call it once a step."""
        if command.keys == PEDALS:
            return command.values[1:]
        wanted = command.values[1]
        if command.keys == SPEED:
            wanted = np.minimum(np.maximum(_SPEED_GAIN * (wanted - v), _GENTLEST), _BRISKEST)
        if not self._feedback:
            return _inverted(wanted, wanted, v, self._braking)
        if self._expected is not None:
            self._trim = self._trim + self._feedback * (self._expected - v)
        pedals = _inverted(wanted, wanted + self._trim, v, self._braking)
        given = FULL_THROTTLE * pedals[0] - self._braking * pedals[1] + COASTING - DRAG * v * v
        is_within_reach = pedals.max(axis=0) < 1  # otherwise, expect only what the pedal can give, against wind-up
        self._expected = np.maximum(v + self._dt * np.where(is_within_reach, wanted, given - self._trim), 0.0)
        return pedals


@compiled
def _inverted(wanted: Floats, trimmed: Floats, v: Floats, braking: float) -> Floats:
    """Find the pedals that give the `trimmed` accelerations. A car that is to stay at rest gets neither."""
    pedals = np.zeros((2, len(v)))
    for i in range(len(v)):
        if v[i] > _AT_REST or wanted[i] > 0:
            push = trimmed[i] + DRAG * v[i] * v[i] - COASTING
            pedals[0, i] = min(max(push / FULL_THROTTLE, 0.0), 1.0)
            pedals[1, i] = min(max(-push / braking, 0.0), 1.0)
    return pedals
