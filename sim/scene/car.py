"""A car's physics values as CARLA states them, and the steering conversion that both simulators share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, compiled
from ..errors import SimError, require

WHEELBASE = 2.51
"""Of the paper's model, m."""
REAR_AXLE = 1.26
"""Metres from the paper's car's origin back to its rear axle."""
_EXAMPLE = "the car.json that a CARLA run saves"


@dataclass(frozen=True, kw_only=True)
class Car:
    """Lengths are in metres. The tyre values have CARLA's names."""

    wheelbase: float
    track: float
    rear_axle: float  # behind the actor's origin
    centre_of_mass: float  # ahead of the actor's origin
    max_steer_degrees: float = 70.0
    steering_curve: tuple[tuple[float, float], ...] = ((0, 1), (20, 0.9), (60, 0.8), (120, 0.7))  # km/h, factor
    lat_stiff_value: float
    lat_stiff_max_load: float = 3.0
    tire_friction: float = 3.5
    braking: float | None = None  # m/s^2 from the brakes alone at full brake, if that is known

    def __post_init__(self) -> None:
        require(1 < self.wheelbase < 10, "the wheelbase", self.wheelbase, "between 1 and 10 m")
        require(0.5 < self.track < 5, "the track", self.track, "between 0.5 and 5 m")
        for name in ("rear_axle", "centre_of_mass"):
            require(abs(getattr(self, name)) < 10, name, getattr(self, name), "within 10 m of the origin")
        require(0 < self.max_steer_degrees < 90, "max_steer_angle", self.max_steer_degrees, "between 0 and 90 degrees")
        for name in ("lat_stiff_value", "lat_stiff_max_load", "tire_friction"):
            require(0 < getattr(self, name) <= 1000, name, getattr(self, name), "above 0 and at most 1000")
        has_brakes = self.braking is None or 0 < self.braking < 1000
        require(has_brakes, "4 max_brake_torque / (radius * mass)", self.braking, "above 0 and below 1000 m/s^2")
        speeds, factors = self._curve
        is_curve = bool((np.diff(speeds) > 0).all() and (factors > 0).all() and (factors <= 1).all())
        require(is_curve, "steering_curve", self.steering_curve, "[km/h, factor] pairs, rising in km/h, up to factor 1")

    def control_for(self, angles: Floats, v: Floats) -> Floats:
        """CARLA's steer, from -1 to 1, that turns the car as a bicycle with these angles would turn at `v` m/s.

        CARLA gives steer * max_steer_degrees * steering_curve to the inner wheel, and the outer follows by Ackermann.
        """
        tangent = np.tan(np.abs(angles))
        controls: Floats = np.arctan2(tangent, 1 - self.track / (2 * self.wheelbase) * tangent).ravel()
        _as_controls(controls, angles.ravel(), _for_each(angles, v), self._curve, self._lock)
        return controls.reshape(angles.shape)

    def angle_for(self, controls: Floats, v: Floats) -> Floats:
        """The inverse of `control_for`."""
        inner = np.empty(controls.size)
        _inner_angles(controls.ravel(), _for_each(controls, v), self._curve, self._lock, inner)
        tangent = np.tan(inner)
        _to_the_middle(tangent, self.track / (2 * self.wheelbase))
        return np.arctan(tangent).reshape(controls.shape)

    @cached_property
    def _lock(self) -> float:
        return math.radians(self.max_steer_degrees)

    @cached_property
    def _curve(self) -> Floats:
        """(2, n): the steering curve's speeds and factors."""
        return np.array(self.steering_curve or [(0, 1)], float).T.copy()


def _for_each(values: Floats, v: Floats) -> Floats:
    """Give each of the values its own speed, in a flat array."""
    return (v if v.shape == values.shape else np.broadcast_to(v, values.shape)).ravel()


# The trigonometry above stays in NumPy. Numba's rounds differently, and stored runs must extend with the same traces.
@compiled
def _as_controls(inner: Floats, angles: Floats, v: Floats, curve: Floats, lock: float) -> None:
    """Overwrite the inner wheel's angles with their shares of full lock, signed as the bicycle's `angles` are."""
    locks = _full_locks(v, curve, lock)
    for i in range(len(inner)):
        inner[i] = math.copysign(np.minimum(inner[i] / locks[i], 1.0), angles[i])


@compiled
def _inner_angles(controls: Floats, v: Floats, curve: Floats, lock: float, inner: Floats) -> None:
    locks = _full_locks(v, curve, lock)
    for i in range(len(inner)):
        inner[i] = controls[i] * locks[i]


@compiled
def _to_the_middle(tangents: Floats, half_track: float) -> None:
    """Overwrite the tangents of the inner wheel's angles with a bicycle's. `half_track` is in wheelbases."""
    for i in range(len(tangents)):
        tangents[i] /= 1 + half_track * abs(tangents[i])


@compiled
def _full_locks(v: Floats, curve: Floats, lock: float) -> Floats:
    """Compute `lock * np.interp(3.6 * abs(v), *curve)`, several times faster."""
    locks = np.empty(len(v))
    points = curve.shape[1]
    for point in range(points):
        start, factor = curve[0, point], curve[1, point]
        slope = (curve[1, point + 1] - factor) / (curve[0, point + 1] - start) if point + 1 < points else 0.0
        for i in range(len(v)):
            beyond = 3.6 * abs(v[i]) - start
            if beyond >= 0 or point == 0:
                locks[i] = lock * (slope * max(beyond, 0.0) + factor)
    return locks


def _braking(torque: float, radius_cm: float, mass: float) -> float:
    """Derive the deceleration that four brakes of `torque` N m give. It has not been measured on CARLA."""
    return 4 * torque / (radius_cm / 100 * mass)


A2_BRAKING = _braking(450, 33, 995)
CARS = {
    "audi_a2": Car(
        wheelbase=2.5065, track=1.4298, rear_axle=REAR_AXLE, centre_of_mass=0.6, lat_stiff_value=15, braking=A2_BRAKING
    ),
    "tesla_model3": Car(
        wheelbase=3.005,
        track=1.667,
        rear_axle=1.386,
        centre_of_mass=0.45,
        lat_stiff_value=20,
        braking=_braking(700, 37, 1845),
    ),
}
"""CARLA's own values, from aalaeDev/carla-vehicle-physics-json and AlexGisi/mpc-racing."""


def braking_of(car: Car | None) -> float:
    """The m/s^2 of a car's full brake. The kinematic model, and a car whose brakes are unknown, have the A2's."""
    return (car and car.braking) or A2_BRAKING


def car_from_physics(values: Mapping[str, Any]) -> Car:
    """Build a car from the values in a car file. Without `rear_axle`, the origin is midway between the axles."""
    try:
        wheel = values["wheel"]
        braking = None
        if "max_brake_torque" in wheel:  # earlier runs did not save it
            braking = _braking(float(wheel["max_brake_torque"]), float(wheel["radius_cm"]), float(values["mass"]))
        return Car(
            wheelbase=float(values["wheelbase"]),
            track=float(values["track"]),
            rear_axle=float(values.get("rear_axle", float(values["wheelbase"]) / 2)),
            centre_of_mass=float(values["center_of_mass"][0]),
            max_steer_degrees=float(values["max_steer_angle"]),
            steering_curve=tuple((float(kmh), float(factor)) for kmh, factor in values["steering_curve"]),
            lat_stiff_value=float(wheel["lat_stiff_value"]),
            lat_stiff_max_load=float(wheel["lat_stiff_max_load"]),
            tire_friction=float(wheel["tire_friction"]),
            braking=braking,
        )
    except KeyError as error:
        raise SimError(f"the physics values lack {error}; see {_EXAMPLE}") from None
    except SimError:
        raise
    except (TypeError, ValueError, IndexError, ZeroDivisionError):
        raise SimError(f"the physics values are not numbers, laid out as in {_EXAMPLE}") from None
