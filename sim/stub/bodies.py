"""How a batch of cars moves, given their steering and the distance that they cover."""

import math

import numpy as np

from ..arrays import Floats, compiled
from ..scene.car import WHEELBASE, Car

_GRAVITY = 9.81
_TURNING_IN, _TURNING_BACK = 2.5, 5.0
"""Unreal's default limits on the steer, per second."""
_LONGEST_SUBSTEP = 0.005  # s


class KinematicBody:
    """The paper's bicycle: no slip, and wheels that are at once at the angle that is asked for."""

    def __init__(self, poses: Floats) -> None:
        self.poses = poses  # (batch, 3): the rear axle's x and y, and the heading

    def advance(self, angles: Floats, travelled: Floats) -> None:
        _follow_arcs(self.poses, angles, travelled)


@compiled
def _follow_arcs(poses: Floats, angles: Floats, travelled: Floats) -> None:
    """Move each rear axle along the exact arc that a constant steering angle gives."""
    for i in range(len(poses)):
        half_turn = travelled[i] * math.tan(angles[i]) / WHEELBASE / 2
        chord = travelled[i] * math.sin(half_turn) / half_turn if abs(half_turn) > 1e-9 else travelled[i]
        poses[i, 0] += chord * math.cos(poses[i, 2] + half_turn)
        poses[i, 1] += chord * math.sin(poses[i, 2] + half_turn)
        poses[i, 2] += 2 * half_turn


class DynamicBody:
    """A bicycle whose tyres slip and saturate as in PhysX, from CARLA's physics values alone.

    The yaw inertia is taken as the mass times both axles' distances from its centre. Each axle then moves sideways
    under its own tyres alone, and neither the mass nor its centre matters.
    """

    def __init__(self, poses: Floats, car: Car, tire_friction: float | None = None) -> None:
        self.poses = poses
        self.steer = np.zeros(len(poses))  # where the rate limit has let the wheels get to
        self.front_slide = np.zeros(len(poses))  # each axle's speed to the right, m/s
        self.rear_slide = np.zeros(len(poses))
        self._tangents = np.zeros(len(poses))  # of the front wheels' angle
        self._car = car
        self._grip = float(tire_friction or car.tire_friction)
        self._side_grip = np.full(len(poses), self._grip)  # what throttle and brake leave of it
        self._stiffness = car.lat_stiff_value * _saturated(3 / car.lat_stiff_max_load)
        self._substep = min(_LONGEST_SUBSTEP, 0.9 / (_GRAVITY * self._stiffness))  # stable even at rest

    def transmit(self, push: Floats, v: Floats) -> Floats:
        """Return how much of `push`, in m/s^2, the tyres pass on in the next step. The rest of their grip can steer."""
        tyres = self._stiffness, self._grip
        return _share_grip(push, v, self.front_slide, self.rear_slide, self._tangents, self._side_grip, *tyres)

    def advance(self, controls: Floats, travelled: Floats, dt: Floats) -> None:
        """Move each car `travelled` metres forward in its `dt` seconds, with CARLA's steer at `controls`."""
        v = np.empty(len(dt))
        _begin_step(self.steer, controls, travelled, dt, v)
        self._tangents = tangents = np.tan(self._car.angle_for(self.steer, v))
        tyres = self._stiffness, self._side_grip, self._car.wheelbase
        _slide(self.poses, self.front_slide, self.rear_slide, tangents, v, dt, self._substep, *tyres)


@compiled
def _begin_step(steer: Floats, wanted: Floats, travelled: Floats, dt: Floats, v: Floats) -> None:
    """Put the step's mean speed in `v`, and move the steer towards `wanted`, at a rate that is limited as in Unreal."""
    for i in range(len(steer)):
        v[i] = travelled[i] / max(dt[i], 1e-12)
        change = wanted[i] - steer[i]
        most = dt[i] * (_TURNING_IN if change * steer[i] >= 0 else _TURNING_BACK)
        steer[i] += min(max(change, -most), most)


@compiled
def _share_grip(
    push: Floats, v: Floats, front: Floats, rear: Floats, tangents: Floats, side: Floats, stiffness: float, grip: float
) -> Floats:
    """Keep each car within its friction circle. Returns the push that is left, and puts the side grip in `side`.

    Where the push and the tyres' slip together ask for more than the grip, both are scaled down alike.
    """
    passed = np.empty(len(v))
    for i in range(len(v)):
        along = push[i] / _GRAVITY
        across = stiffness * max(abs(front[i] - v[i] * tangents[i]), abs(rear[i])) / (v[i] + 1.0)
        share = grip / max(math.sqrt(along * along + across * across), grip)
        passed[i] = push[i] * share
        side[i] = math.sqrt(max(grip * grip - (along * share) ** 2, 1e-12))
    return passed


@compiled
def _saturated(k: float) -> float:
    """PhysX's smooth limit: k for a small k, and 1 from 3 on."""
    k = min(k, 3.0)
    return k - k * k / 3 + k * k * k / 27


@compiled
def _side_force(sideways: float, along: float, stiffness_per_grip: float, grip: float) -> float:
    """Return a tyre's side force per unit of load. The slip angle uses Pade's arctangent, which vectorises."""
    ratio = abs(sideways) / (abs(along) + 1.0)
    slip = ratio * (15 + 4 * ratio * ratio) / (15 + 9 * ratio * ratio)
    return -math.copysign(grip * _saturated(stiffness_per_grip * slip), sideways)


@compiled
def _slide(
    poses: Floats,
    front: Floats,
    rear: Floats,
    tangents: Floats,
    v: Floats,
    dt: Floats,
    longest_substep: float,
    stiffness: float,
    grip: Floats,
    wheelbase: float,
) -> None:
    """Integrate the sliding cars for `dt` seconds by Euler steps, each in its own frame as it was at the start."""
    count = len(poses)
    longest = 0.0
    for i in range(count):
        longest = max(longest, dt[i])
    substeps = max(1, math.ceil(longest / longest_substep - 1e-9))
    h = np.empty(count)
    wheel_cos = np.empty(count)
    per_grip = np.empty(count)
    forward = np.empty(count)
    right = np.empty(count)
    turned = np.empty(count)
    cos = np.empty(count)
    sin = np.empty(count)
    for i in range(count):  # as a loop, this compiles faster than sums of arrays do
        h[i] = dt[i] / substeps
        wheel_cos[i] = 1 / math.sqrt(1 + tangents[i] * tangents[i])
        per_grip[i] = stiffness / grip[i]
        forward[i] = right[i] = turned[i] = sin[i] = 0.0
        cos[i] = 1.0
    for _ in range(substeps):
        for i in range(count):
            sideways = (front[i] - v[i] * tangents[i]) * wheel_cos[i]
            along = (v[i] + front[i] * tangents[i]) * wheel_cos[i]
            cornering = v[i] * (front[i] - rear[i]) / wheelbase
            at_front = _side_force(sideways, along, per_grip[i], grip[i])
            front[i] += h[i] * (_GRAVITY * at_front * wheel_cos[i] - cornering)
            rear[i] += h[i] * (_GRAVITY * _side_force(rear[i], v[i], per_grip[i], grip[i]) - cornering)
        for i in range(count):
            turn = h[i] * (front[i] - rear[i]) / wheelbase
            middle_cos = cos[i] - turn / 2 * sin[i]
            middle_sin = sin[i] + turn / 2 * cos[i]
            forward[i] += h[i] * (v[i] * middle_cos - rear[i] * middle_sin)
            right[i] += h[i] * (v[i] * middle_sin + rear[i] * middle_cos)
            cos[i] -= turn * middle_sin
            sin[i] += turn * middle_cos
            turned[i] += turn
    for i in range(count):
        heading_cos = math.cos(poses[i, 2])
        heading_sin = math.sin(poses[i, 2])
        poses[i, 0] += forward[i] * heading_cos - right[i] * heading_sin
        poses[i, 1] += forward[i] * heading_sin + right[i] * heading_cos
        poses[i, 2] += turned[i]
