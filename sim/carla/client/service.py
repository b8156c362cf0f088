"""The calls that the parent process can make on CARLA's client."""

from __future__ import annotations

import contextlib
import os
import signal
from typing import Any

from .car import Car
from .lanes import lane_points
from .placing import measure
from .world import World


class Service:
    """One connection to a server, and the car of the current episode."""

    world: World
    car: Car

    def __init__(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop

    def lane(self, opendrive: str, start: list[float], length: float) -> list[tuple[float, float]]:
        return lane_points(opendrive, start, length)

    def connect(
        self, host: str, port: int, settings: dict[str, Any], original: dict[str, Any] | None
    ) -> dict[str, Any]:
        self.world = World(host, port, settings, original)
        return self.world.original

    def opendrive(self) -> str:
        self.world.load_map()
        return str(self.world.map.to_opendrive())

    def prepare(self, dt: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """What was found on the server, and a description of it as it now is."""
        self.world.load_map()
        self.world.blueprint(self.world.settings["blueprint"])
        self.sweep_up(dt)
        described = {"version": self.world.version, "weather": self.world.set_weather()}
        return self.world.original, described

    def sweep_up(self, dt: float) -> None:
        self.world.configure(dt, rendering=False)
        self.world.clear_leftovers()

    def measure(self, pose: list[float], dt: float) -> dict[str, Any]:
        return measure(self.world, pose[0], pose[1], pose[2], dt)

    def reset(self, pose: list[float], dt: float, friction: float | None, camera: dict[str, Any] | None) -> Any:
        self._stop_sensors()
        self.world.remove_actors()
        self.car = Car(self.world, pose, dt, friction, camera)
        return self.car.state

    def step(self, throttle: float, steer: float, brake: float) -> dict[str, Any]:
        return self.car.step(throttle, steer, brake)

    def finish(self) -> tuple[int, str] | None:
        return self.car.finish()

    def await_collision(self) -> tuple[int, str] | None:
        return self.car.await_collision()

    def bump(self, pose: list[float], seconds: float) -> str:
        return self.car.bump(pose, seconds)

    def _stop_sensors(self) -> None:
        if hasattr(self, "car"):
            self.car.stop_sensors()

    def close(self) -> None:
        """Restore the server and end the process, with status 0 if that worked."""
        status = 1
        try:
            with contextlib.suppress(RuntimeError):
                self._stop_sensors()
            if hasattr(self, "world"):
                self.world.restore()
            status = 0
        finally:
            os._exit(status)  # the client's destructors can hang or abort on a dead server
