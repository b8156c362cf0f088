"""The calls that the parent process can make on CARLA's client."""

from __future__ import annotations

import contextlib
import os
import signal
from typing import Any

from .driven_car import DrivenCar
from .opendrive import lane_points
from .placing import measure
from .world import World


class Service:
    """One connection to a server, and the car of the current episode."""

    world: World
    car: DrivenCar
    lane_points = staticmethod(lane_points)

    def __init__(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop

    def connect(
        self, host: str, port: int, settings: dict[str, Any], original: dict[str, Any] | None
    ) -> dict[str, Any]:
        self.world = World(host, port, settings, original)
        return self.world.original

    def opendrive(self) -> str:
        self.world.load_map()
        return str(self.world.map.to_opendrive())

    def prepare(self, dt: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """Load the map and set the weather. Return the state to restore later, and the version and weather now."""
        self.world.load_map()
        self.world.blueprint(self.world.settings["blueprint"])  # refuses an unknown one
        self.clear_leftovers(dt)
        described = {"version": self.world.version, "weather": self.world.set_weather()}
        return self.world.original, described

    def clear_leftovers(self, dt: float) -> None:
        self.world.configure(dt, rendering=False)
        self.world.clear_leftovers()

    def measure(self, pose: list[float], dt: float) -> dict[str, Any]:
        return measure(self.world, pose, dt)

    def reset(
        self, pose: list[float], speed: float, dt: float, friction: float | None, camera: dict[str, Any] | None
    ) -> Any:
        self._stop_sensors()
        self.world.remove_actors()
        self.car = DrivenCar(self.world, pose, dt, friction, camera)
        if speed:
            self.car.get_rolling(speed)
        return self.car.state

    def drive(self, method: str, *arguments: object) -> Any:
        """Call a method of the current episode's car."""
        return getattr(self.car, method)(*arguments)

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
