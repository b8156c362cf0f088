"""Short drives that test this adapter's assumptions on a real server. They need 90 m of road from the start."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..errors import BlockedStart
from ..loop.controller import DEFAULT_IMAGE, Controller, Observation
from ..scene.scenario import Disturbances, Initial, Noise, Scenario
from ..simulation import simulate
from ..traces import Recording, Traces
from .adapter import CarlaVehicles

_ANGLE = 0.04  # rad
_TURN_OFFSET = 0.8  # m that a turn starts to the other side, so that it ends on the paving
_D_WARNS, _D_FAILS = 3.0, 10.0  # km/h * s by which the speed controller's integral, d, differs from the stub's
_THROTTLE, _PULLING, _SLOWING = 0.6, 2.0, 0.5  # the pedal, the seconds for which it is pressed, and those after
_ROLLING_KMH = 50.0  # if the scenario has no start speed; it is too fast for first gear


class Check(NamedTuple):
    name: str
    result: Literal["ok", "warning", "FAILED"]
    detail: str

    @classmethod
    def of(cls, name: str, passed: object, detail: str) -> "Check":
        return cls(name, "ok" if passed else "FAILED", detail)


def _along_the_lane(obs: Observation) -> Any:
    return -0.1 * obs.c_e - 0.8 * obs.theta_e + 2.5 * obs.theta_t_dot / np.maximum(obs.v, 1)


def _weaving(obs: Observation) -> Any:
    return _along_the_lane(obs) + 0.03 + 0.08 * math.sin(1.5 * obs.t)


def _holding(angle: float) -> Controller:
    return lambda obs: angle


def _pulling_away(brake: float) -> Controller:
    def law(obs: Observation) -> Any:
        pedals = {"throttle": _THROTTLE, "brake": 0.0} if obs.t < _PULLING else {"throttle": 0.0, "brake": brake}
        return {"steer": _along_the_lane(obs), **pedals}

    return law


class LiveCheck:
    def __init__(self, vehicles: CarlaVehicles, scenario: Scenario) -> None:
        self._vehicles = vehicles
        self._starts = scenario.initial
        self._calm = replace(scenario, noise=Noise(0), disturbances=Disturbances(), steering="corrected")
        vehicles.prepare(scenario)

    def checks(self) -> list[Check]:
        drives = [*self._straight(), *self._turns(), *self._pedals(), *self._rolling_start()]
        return [*drives, self._extreme_starts(), self._collision_sensor()]

    def record(self) -> list[dict[str, float]]:
        """Drive a gentle weave and return its rows, to compare with the stub."""
        self._drive(_weaving, 0.0, 0.0, 16.0)
        return self._vehicles.telemetry

    def _starting_at(self, c_e: float, theta_e: float, duration: float) -> Scenario:
        return replace(self._calm, duration=duration, initial=Initial((c_e, c_e), (theta_e, theta_e)))

    def _drive(
        self, law: Controller, c_e: float, theta_e: float, duration: float, film: Recording | None = None
    ) -> Traces:
        return simulate(law, self._starting_at(c_e, theta_e, duration), 1, vehicles=self._vehicles, recording=film)

    def _straight(self) -> Iterator[Check]:
        film = Recording(DEFAULT_IMAGE, every=round(1 / self._calm.dt))
        drive = self._drive(_along_the_lane, 0.5, 0.1, 14.0, film)
        c_e, theta_e = (drive.signals[name][0, 0] for name in ("c_e", "theta_e"))
        detail = f"asked for 0.50 m and 0.100 rad, got {c_e:.2f} m and {theta_e:.3f} rad"
        yield Check.of("start pose", abs(c_e - 0.5) < 0.1 and abs(theta_e - 0.1) < 0.02, detail)
        hit = f"; it hit {self._vehicles.hit}" if self._vehicles.hit else ""
        yield Check.of("no false crash", not drive.crashed.any(), f"14 s along the lane{hit}")

        settled = drive.t >= 11
        target = self._calm.speed_kmh
        kmh = 3.6 * drive.signals["v"][0, settled].mean()
        yield Check.of("speed", abs(kmh / target - 1) < 0.1, f"{kmh:.1f} km/h after 11 s; the target is {target:g}")
        on_stub = simulate(_along_the_lane, self._starting_at(0.5, 0.1, 14.0), 1).signals["d"][0, settled].mean()
        yield _compare_d(float(drive.signals["d"][0, settled].mean()), float(on_stub))

        assert drive.images is not None
        images = drive.images[0].astype(np.float64)
        contrast = images.std(axis=(1, 2)).mean()
        change = np.abs(images[-1] - images[0]).mean()
        detail = f"contrast {contrast:.0f} and change {change:.1f} grey levels over {len(images)} images"
        yield Check.of("camera", contrast > 3 and change > 0.1, detail)

    def _turns(self) -> Iterator[Check]:
        dt = self._calm.dt
        duration = max(1.0, 3.0 * min(1.0, 20 / self._calm.speed_kmh))
        for side, sign in (("right", 1), ("left", -1)):
            angle = sign * _ANGLE
            drive = self._drive(_holding(angle), -sign * _TURN_OFFSET, 0.0, duration)
            turn = {name: values[0] for name, values in drive.signals.items()}
            drift = turn["c_e"][-1] - turn["c_e"][0]
            yield Check.of(f"sign, {side}", drift * sign > 0, f"steering {angle:+} rad moved c_e by {drift:+.2f} m")
            turned = turn["theta_e"][-1] + turn["theta_t_dot"].sum() * dt
            travelled = max(float(np.trapezoid(turn["v"], dx=dt)), 1e-6)
            gain = turned / (travelled * math.tan(angle) / self._vehicles.car.wheelbase)
            yield Check.of(f"steering gain, {side}", abs(gain - 1) < 0.1, f"{gain:.2f}; the target is 1 ± 0.1")

    def _pedals(self) -> Iterator[Check]:
        """Pull away twice, and then coast or brake. The engine alone slows a car, so the brake must do better."""
        coasting, braking = (
            self._drive(_pulling_away(brake), 0.0, 0.0, _PULLING + _SLOWING).signals["v"][0] for brake in (0.0, 1.0)
        )
        detail = f"{_THROTTLE:g} for {_PULLING:g} s from rest gave {coasting.max():.1f} m/s"
        yield Check.of("throttle", coasting.max() > 1, detail)
        without, with_brake = (v.max() - v[-1] for v in (coasting, braking))
        detail = f"took off {with_brake:.1f} m/s in {_SLOWING:g} s, and coasting {without:.1f}"
        yield Check.of("brake", with_brake > without + 0.25, detail)

    def _rolling_start(self) -> Iterator[Check]:
        """Start at speed, and read the gear after one step, in which an automatic gearbox has taken over."""
        kmh = max(self._starts.speed_kmh) or _ROLLING_KMH
        vehicles = self._vehicles
        gears = []

        def reading_the_gear(obs: Observation) -> Any:
            if obs.t > 0:
                gears.append(vehicles.gears(kmh / 3.6))
            return _along_the_lane(obs)

        initial = Initial((0.0, 0.0), (0.0, 0.0), speed_kmh=(kmh, kmh))
        scenario = replace(self._calm, duration=3 * self._calm.dt, speed_kmh=kmh, initial=initial)
        reached = 3.6 * simulate(reading_the_gear, scenario, 1, vehicles=vehicles).signals["v"][0, 0]
        detail = f"asked for {kmh:g} km/h, got {reached:.1f}"
        yield Check("start speed", "ok" if abs(reached - kmh) <= max(0.05 * kmh, 1) else "warning", detail)
        if not gears:
            yield Check("start gear", "FAILED", f"the car crashed as it started at {kmh:g} km/h")
            return
        found, wanted = gears[0]
        detail = f"gear {found} at {kmh:g} km/h; the target is {wanted}"
        may_be_shifting = found in (0, wanted - 1, wanted + 1)  # a shift passes through neutral
        yield Check("start gear", "ok" if found == wanted else "warning" if may_be_shifting else "FAILED", detail)

    def _extreme_starts(self) -> Check:
        starts = self._starts
        for c_e, theta_e in itertools.product(starts.cross_track, starts.heading):
            corner = replace(starts, cross_track=(c_e, c_e), heading=(theta_e, theta_e))
            scenario = replace(self._calm, duration=self._calm.dt, initial=corner)
            where = f"c_e = {c_e:g} m and theta_e = {theta_e:g} rad"
            try:
                if not simulate(_holding(0.0), scenario, 1, vehicles=self._vehicles).crashed.any():
                    continue
                problem = "a car crashes at once"
            except BlockedStart:
                problem = "no car can stand"
            return Check("extreme starts", "FAILED", f"{problem} at {where}; narrow scenario.initial")
        return Check("extreme starts", "ok", "a car stands at each corner of scenario.initial")

    def _collision_sensor(self) -> Check:
        """Check that rolling into a second car of our own is reported."""
        course = self._calm.course
        self._vehicles.reset(self._calm, course.nodes[:1, :3], np.zeros(1), np.zeros(1, np.int64), None)
        ahead = course.nodes[min(round(7 / course.spacing), len(course.nodes) - 1), :3]
        outcome = self._vehicles.bump(ahead, seconds=6.0)
        if outcome == "untested":
            return Check("collision sensor", "warning", "not tested: the car did not touch a second one 7 m ahead")
        return Check.of("collision sensor", outcome == "reported", f"{outcome} when the car rolled into a second one")


def _compare_d(found: float, on_stub: float) -> Check:
    detail = f"settles at {found:.1f}, and on the stub at {on_stub:.1f}"
    if abs(found - on_stub) <= _D_WARNS:
        return Check("d", "ok", detail)
    detail += ". The barriers assume the stub's speed model; try another sim.gear"
    return Check("d", "warning" if abs(found - on_stub) <= _D_FAILS else "FAILED", detail)
