"""The stub simulator: the bicycle and speed model that the paper's authors identified from CARLA."""

import math

import numpy as np

from ..arrays import Bools, Floats, Ints, compiled
from ..scenario import Scenario
from ..vehicles import NEVER, WHEELBASE, State
from .camera import Dashcam


@compiled
def speed_rates(v: float, d: float) -> tuple[float, float]:
    """v' and d' under the speed controller."""
    return -1.0954 * v - 0.007 * v * v - 0.1521 * d + 3.7387, 3.6 * v - 20


@compiled
def _advance(poses: Floats, v: Floats, d: Floats, steer: Floats, moving: Bools, dt: float) -> None:
    """Runge-Kutta for the speed; with the steering held, the rear axle then follows an exact arc."""
    for i in range(len(v)):
        if not moving[i]:
            continue
        a1, b1 = speed_rates(v[i], d[i])
        a2, b2 = speed_rates(v[i] + dt / 2 * a1, d[i] + dt / 2 * b1)
        a3, b3 = speed_rates(v[i] + dt / 2 * a2, d[i] + dt / 2 * b2)
        a4, b4 = speed_rates(v[i] + dt * a3, d[i] + dt * b3)
        travelled = dt * (v[i] + dt / 6 * (a1 + a2 + a3))
        v[i] += dt / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
        d[i] += dt / 6 * (b1 + 2 * b2 + 2 * b3 + b4)
        half_turn = travelled * math.tan(steer[i]) / WHEELBASE / 2
        chord = travelled * math.sin(half_turn) / half_turn if abs(half_turn) > 1e-9 else travelled
        poses[i, 0] += chord * math.cos(poses[i, 2] + half_turn)
        poses[i, 1] += chord * math.sin(poses[i, 2] + half_turn)
        poses[i, 2] += 2 * half_turn


class StubVehicles:
    """Many cars at once, with nothing to hit."""

    batch_limit = 1000

    def reset(self, scenario: Scenario, poses: Floats, lighting: Ints, camera: tuple[int, int] | None) -> State:
        self._dt = scenario.dt
        self._poses = poses.copy()
        self._v, self._d = np.zeros((2, len(poses)))
        self._collision = np.full(len(poses), NEVER)
        self._camera = Dashcam(scenario.course, camera, lighting) if camera else None
        return self._state()

    def step(self, steer: Floats, moving: Bools) -> State:
        _advance(self._poses, self._v, self._d, steer, moving, self._dt)
        return self._state()

    def finish(self) -> Ints:
        return self._collision

    def _state(self) -> State:
        images = self._camera.capture(self._poses) if self._camera else None
        return State(self._poses, self._v, self._d, self._collision, images)
