"""How well the stub predicts a drive that was recorded on CARLA."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import SimError
from ..loop.controller import MAX_STEER
from ..scene.car import REAR_AXLE, Car
from .bodies import DynamicBody, KinematicBody

HORIZONS = (1, 2, 5)  # s
_FIRST_START = 4.0  # s: after the launch


@dataclass(frozen=True)
class RecordedDrive:
    """A car's log from CARLA, with one value per row. The time steps may vary."""

    t: Floats  # s
    steer: Floats  # CARLA's control, which acts until the next row
    x: Floats  # the actor's origin, m
    y: Floats
    yaw: Floats  # rad
    speed: Floats  # m/s forward
    vy: Floats  # m/s to the right, at the centre of mass


@dataclass(frozen=True)
class Prediction:
    paths: Floats  # (windows, rows, 2): the origin, as predicted
    position_errors: Floats  # (horizons, windows) m
    heading_errors: Floats  # (horizons, windows) rad


def predict(drive: RecordedDrive, car: Car | None, tire_friction: float | None = None) -> Prediction:
    """Start the stub from the recorded state once a second, drive it by the recorded steer and speed, and compare."""
    t = drive.t - drive.t[0]
    yaw = np.unwrap(drive.yaw)
    first = np.unique(np.searchsorted(t, np.arange(_FIRST_START, t[-1])))
    first = first[t[first] + max(HORIZONS) <= t[-1]]
    if not first.size:
        raise SimError(f"the drive lasts {t[-1]:g} s; record {_FIRST_START + max(HORIZONS) + 1:g} s or more")
    last = np.searchsorted(t, t[first] + max(HORIZONS))
    back = car.rear_axle if car else REAR_AXLE
    poses = np.column_stack([drive.x - back * np.cos(yaw), drive.y - back * np.sin(yaw), yaw])[first]
    body: KinematicBody | DynamicBody = KinematicBody(poses)
    if car:  # it starts out steering and sliding as recorded
        yaw_rate = np.gradient(yaw, t)[first]
        body = DynamicBody(poses, car, tire_friction)
        body.steer[:] = drive.steer[first - 1]
        body.rear_slide[:] = drive.vy[first] - (car.rear_axle + car.centre_of_mass) * yaw_rate
        body.front_slide[:] = body.rear_slide + car.wheelbase * yaw_rate

    rows = np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
    states = [poses.copy()]
    for row, following in zip(rows.T[:-1], rows.T[1:], strict=True):
        dt = t[following] - t[row]
        travelled = dt * (drive.speed[row] + drive.speed[following]) / 2
        if isinstance(body, DynamicBody):
            body.advance(drive.steer[row], travelled, dt)
        else:
            body.advance(drive.steer[row] * MAX_STEER, travelled)
        states.append(body.poses.copy())
    x, y, heading = np.array(states).transpose(2, 1, 0)
    x = x + back * np.cos(heading)
    y = y + back * np.sin(heading)

    def at_horizons(errors: Floats) -> Floats:
        windows = zip(t[rows], errors, strict=True)
        return np.array([np.interp(HORIZONS, times - times[0], error) for times, error in windows]).T

    distance = np.hypot(x - drive.x[rows], y - drive.y[rows])
    return Prediction(np.stack([x, y], axis=-1), at_horizons(distance), at_horizons(np.abs(heading - yaw[rows])))
