"""Turns a controller's commands into wheel angles and pedal positions."""

import math
from collections import deque

import numpy as np
from numba.extending import register_jitable

from ..arrays import Floats, Ints, compiled
from ..scene.draws import Draws
from ..scene.scenario import Scenario
from .controller import MAX_STEER


@register_jitable  # type: ignore[untyped-decorator]
def limited(angles: Floats) -> Floats:
    """Clip angles to full lock, in Python or in compiled code. On a small batch it is faster than `np.clip`."""
    return np.minimum(np.maximum(angles, -MAX_STEER), MAX_STEER)


class Actuator:
    """A command is delayed, gains noise and bias, and then reaches the wheels through a first-order lag."""

    def __init__(self, scenario: Scenario, draws: Draws) -> None:
        lag = scenario.disturbances.steering_lag
        self._response = -math.expm1(-scenario.dt / lag) if lag else 1.0
        self._bias = float(scenario.disturbances.steering_bias)
        self._noise = draws.steering_noise(scenario)
        self._wheels: Floats = np.zeros(len(draws.episodes))
        self._on_the_way = deque([self._wheels] * min(scenario.delay_steps, scenario.samples))
        self._pedals_on_the_way = deque(np.zeros((len(self._on_the_way), 2, len(draws.episodes))))

    def turn(self, command: Floats, sample: int | tuple[Ints, Ints]) -> Floats:
        """Return the wheel angles for the step from `sample`, which is (samples, cars) if their clocks differ."""
        self._on_the_way.append(command)
        arrived = self._on_the_way.popleft()
        self._wheels = _turned(self._wheels, arrived, self._noise[sample], self._bias, self._response)
        return self._wheels

    def press(self, pedals: Floats) -> Floats:
        """Return the throttle and the brake, (2, batch), that reach the cars now. They are only delayed."""
        self._pedals_on_the_way.append(pedals.copy())
        return self._pedals_on_the_way.popleft()

    def adopt(self, rows: Ints, fresh: "Actuator") -> None:
        """Restart the cars in `rows` with the noise of `fresh`, an actuator that has not turned yet."""
        self._noise[:, rows] = fresh._noise
        for values in (self._wheels, *self._on_the_way, *self._pedals_on_the_way):
            values[..., rows] = 0.0


@compiled
def _turned(wheels: Floats, command: Floats, noise: Floats, bias: float, response: float) -> Floats:
    """Move the wheels the share `response` of the way to the disturbed command."""
    turned = np.empty(len(wheels))
    for car in range(len(wheels)):
        wanted = limited(command[car] + noise[car] + bias)
        turned[car] = response * wanted + (1 - response) * wheels[car]
    return turned
