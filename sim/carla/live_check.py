"""A short drive that tests this adapter's assumptions on a real server: signs, steering gain, speed and camera."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..controller import DEFAULT_IMAGE, Observation
from ..scenario import SPEED, Disturbances, Initial, Noise, Scenario
from ..simulation import simulate
from ..traces import Recording, Traces
from .vehicles import CarlaVehicles

_ANGLE = 0.04  # rad


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


def live_check(vehicles: CarlaVehicles, scenario: Scenario) -> list[Check]:
    """Needs about 45 m of straight road at the start of the course."""
    wheelbase = vehicles.prepare(scenario)["wheelbase"]

    def drive(angle: float, c_e: float, theta_e: float, duration: float, recording: Recording | None = None) -> Traces:
        def steer(obs: Observation) -> object:
            return angle or -0.1 * obs.c_e - 0.8 * obs.theta_e

        start = Initial((c_e, c_e), (theta_e, theta_e))
        calm = replace(scenario, duration=duration, initial=start, noise=Noise(0), disturbances=Disturbances())
        return simulate(steer, calm, 1, vehicles=vehicles, recording=recording)

    straight = drive(0.0, 0.5, 0.1, 9.0, Recording(DEFAULT_IMAGE, every=round(1 / scenario.dt)))
    c_e, theta_e, v = (straight.signals[name][0] for name in ("c_e", "theta_e", "v"))
    placed = abs(c_e[0] - 0.5) < 0.1 and abs(theta_e[0] - 0.1) < 0.02
    speed = float(v[straight.t >= 7].mean())
    checks = [
        Check("start pose", placed, f"asked for 0.50 m and 0.100 rad, got {c_e[0]:.2f} m and {theta_e[0]:.3f} rad"),
        Check("no false crash", not straight.crashed.any(), "9 s along the lane"),
        Check("speed", abs(speed / SPEED - 1) < 0.1, f"{3.6 * speed:.1f} km/h after 7 s; the target is 20 ± 2"),
    ]
    for side, angle in (("right", _ANGLE), ("left", -_ANGLE)):
        turn = {name: values[0] for name, values in drive(angle, 0.0, 0.0, 3.0).signals.items()}
        drift = float(turn["c_e"][-1])
        turned = float(turn["theta_e"][-1] + turn["theta_t_dot"].sum() * scenario.dt)
        expected = max(float(np.trapezoid(turn["v"], dx=scenario.dt)), 1e-6) * math.tan(angle) / wheelbase
        checks.append(Check(f"sign, {side}", drift * angle > 0, f"steering {angle:+} rad moved c_e to {drift:+.2f} m"))
        gain = turned / expected
        checks.append(Check(f"steering gain, {side}", abs(gain - 1) < 0.1, f"{gain:.2f}; the target is 1 ± 0.1"))
    assert straight.images is not None
    images = straight.images[0].astype(np.float64)
    contrast = float(images.std(axis=(1, 2)).mean())
    change = float(np.abs(images[-1] - images[0]).mean())
    detail = f"contrast {contrast:.0f} and change {change:.1f} grey levels over {len(images)} images"
    return [*checks, Check("camera", contrast > 3 and change > 0.1, detail)]
