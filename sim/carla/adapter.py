"""Lets the episode loop drive on CARLA: one server, one car at a time."""

import cmath
import contextlib
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import BlockedStart, SimError, SimulatorFailure, Unreachable
from ..loop.controller import MAX_STEER
from ..loop.pedals import PedalControl
from ..loop.vehicles import Controls, State
from ..scene.car import Car, braking_of, car_from_physics
from ..scene.scenario import Scenario
from ..scene.speed import cruising_d
from ..traces import NEVER
from .client_process import ClientProcess
from .lens import Lens
from .settings import CarlaSettings, require_package, split_address
from .speed_control import SpeedPid

_START_UP = 60.0  # s that a busy machine may take to start Python
_FEEDBACK = 3.0  # 1/s, on the error in a commanded acceleration


class CarlaVehicles(contextlib.AbstractContextManager["CarlaVehicles"]):
    """Connects on first use and again after a failure. Closing it puts the server back as it was found."""

    batch_limit = 1
    car: Car

    def __init__(self, server: str, settings: CarlaSettings, cancelled: Callable[[], bool] = lambda: False) -> None:
        require_package(settings.python)
        self.server = server
        self.original: dict[str, Any] | None = None  # the server's state, kept here in case the client aborts
        self.hit = ""  # what the last episode's car collided with
        self.telemetry: list[dict[str, float]] = []  # the last episode's rows, as in a recorded drive
        self._settings = settings
        self._cancelled = cancelled
        self._client: ClientProcess | None = None
        self._described: dict[str, Any] | None = None
        self._needs_restoring = False

    def __exit__(self, *_: object) -> None:
        self.close()

    def opendrive(self) -> str:
        """Load the map, and return its road network as OpenDRIVE text."""
        self._connect()
        text = str(self._call("opendrive", patience=3 * self._settings.load_timeout))
        self._disconnect()
        return text

    def prepare(self, scenario: Scenario) -> dict[str, Any]:
        """Run every check, get the server ready, and describe it for the manifest."""
        self._settings.check_time_step(scenario.dt)
        if self._described is None:
            self._disconnect()
            self._connect()
            try:
                self.original, described = self._call("prepare", scenario.dt, patience=3 * self._settings.load_timeout)
                self._needs_restoring = False
                physics = self._call("measure", scenario.course.nodes[0, :3].tolist(), scenario.dt, patience=60)
            except SimulatorFailure as error:
                raise Unreachable(f"CARLA at {self.server} could not be set up: {error}") from None
            except BlockedStart as error:
                raise SimError(f"{error}, where the course starts; clear the road, or move scenario.course") from None
            self.car = self._checked_car(physics)
            names = {"map": self._settings.map, "blueprint": self._settings.blueprint}
            self._described = described | names | asdict(self.car) | {"physics": physics}
        return self._described

    def rear_axle(self, scenario: Scenario) -> float:
        self.prepare(scenario)
        return self.car.rear_axle

    def reset(
        self, scenario: Scenario, poses: Floats, v: Floats, lighting: Ints, camera: tuple[int, int] | None
    ) -> State:
        self.prepare(scenario)
        self._scenario = scenario
        self._lens = Lens(camera) if camera else None
        holds_gear = self._settings.held_gear is not None
        self._speed = SpeedPid(scenario.assumed_dt or scenario.dt, scenario.speed_kmh, holds_gear, cruising_d(v).item())
        self.hit = ""
        self.telemetry = []
        request = self._lens.camera_settings(scenario.mount, self.car.rear_axle) if self._lens else None
        friction = scenario.tire_friction and float(scenario.tire_friction)
        start = self._origin(poses[0])
        return self._state(self._call("reset", start, v.item(), scenario.dt, friction, request, patience=60))

    def pedal_control(self, scenario: Scenario) -> PedalControl:
        self.prepare(scenario)
        return PedalControl(braking_of(self.car), scenario.dt, _FEEDBACK)

    def step(self, controls: Controls, moving: Bools) -> State:
        row = self.telemetry[-1]
        v = np.array([row["speed"]])
        steer = controls.steer / MAX_STEER if controls.is_uncorrected else self.car.control_for(controls.steer, v)
        row["steer"] = steer.item()
        pedals = self._speed.pedals() if controls.pedals is None else controls.pedals[:, 0].tolist()
        row["throttle"], row["brake"] = pedals
        return self._state(self._call("drive", "step", row["throttle"], row["steer"], row["brake"]))

    def finish(self) -> Ints:
        return self._collision(self._call("drive", "finish", patience=self._settings.collision_wait))

    def bump(self, pose: Floats, seconds: float) -> str:
        """After `reset`, roll into a second car at `pose`: "reported", "silent" or "untested"."""
        return str(self._call("drive", "bump", self._origin(pose), seconds, patience=120))

    def gears(self, speed: float) -> tuple[int, int]:
        """During an episode, return the gear that the car is in, and the one that suits `speed` m/s."""
        return self._call("drive", "gear"), self._call("drive", "gear_for", speed)

    def close(self) -> None:
        self._disconnect()
        if self._needs_restoring:  # the last client died, so send another to tidy up, if the server is still there
            self._cancelled = lambda: False
            with contextlib.suppress(SimError):
                self._connect()
                self._call("clear_leftovers", self._settings.substep)
            self._disconnect()
            self._needs_restoring = False

    def _checked_car(self, physics: dict[str, Any]) -> Car:
        settings = self._settings
        if (settings.held_gear or 0) > physics["gears"]:
            raise SimError(f"{settings.blueprint} has {physics['gears']} gear(s); lower sim.gear, or set sim.gear=auto")
        try:
            return car_from_physics(physics)
        except SimError as error:
            raise SimError(
                f"{settings.blueprint} is no car that we can drive ({error}); set another sim.blueprint"
            ) from None

    def _origin(self, pose: Floats) -> list[float]:
        """Convert a pose of the rear axle to that of the car's origin, which is what CARLA places."""
        x, y, heading = pose.tolist()
        origin = complex(x, y) + cmath.rect(self.car.rear_axle, heading)
        return [origin.real, origin.imag, heading]

    def _state(self, reply: dict[str, Any]) -> State:
        origin = complex(*reply["origin"])
        heading = reply["heading"]
        forward = cmath.rect(1, heading)
        velocity = complex(*reply["velocity"]) / forward
        axle = origin - self.car.rear_axle * forward
        self._speed.observe(velocity.real)
        t = len(self.telemetry) * self._scenario.dt
        motion = {"x": origin.real, "y": origin.imag, "yaw": heading, "speed": velocity.real, "vy": velocity.imag}
        self.telemetry.append({"t": t, "steer": 0.0, "throttle": 0.0, "brake": 0.0} | motion)
        return State(
            poses=np.array([[axle.real, axle.imag, heading]]),
            v=np.array([velocity.real]),
            d=np.array([self._speed.d]),
            collision=self._collision(reply["collision"]),
            images=self._lens.to_rgb(reply["image"]) if self._lens else None,
            pedals=np.array(self._speed.pedals())[:, None],
        )

    def _collision(self, reported: tuple[int, str] | None) -> Ints:
        sample, self.hit = reported or (NEVER, "")
        return np.array([sample])

    def _call(self, name: str, *arguments: object, patience: float = 0.0) -> Any:
        assert self._client is not None
        try:
            return self._client.call(name, *arguments, timeout=3 * self._settings.timeout + 2 + patience)
        except SimulatorFailure as failure:
            self.hit = failure.hit or self.hit
            self._disconnect()
            raise

    def _connect(self) -> None:
        self._client = ClientProcess(self._cancelled, self._settings.python)
        settings = asdict(self._settings) | {"gear": self._settings.held_gear}
        try:
            self.original = self._call(
                "connect", *split_address(self.server), settings, self.original, patience=_START_UP
            )
        except SimulatorFailure as error:
            problem = f"CARLA at {self.server} does not answer; start it, or correct sim.servers ({error})"
            raise Unreachable(problem) from None

    def _disconnect(self) -> None:
        client = self._client
        self._client = None
        self._described = None
        if client and not client.close(self._settings.timeout + 15):
            self._needs_restoring = self.original is not None
