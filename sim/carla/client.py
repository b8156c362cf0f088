"""The client process: answers pickled calls on its standard streams, and tidies the server when they close."""

import contextlib
import os
import signal
import sys
from typing import Any

from ..errors import SimError, SimulatorFailure
from ..process import Parent
from ..vehicles import State
from .car import Car, measure
from .driving import Geometry
from .settings import CarlaSettings
from .world import World


class _Calls:
    world: World
    car: Car

    def answer(self, name: str, arguments: tuple[Any, ...]) -> Any:
        """The result of a call, or its error."""
        try:
            return getattr(self, name)(*arguments)
        except (SimulatorFailure, RuntimeError) as error:  # the client raises the latter for time-outs and refusals
            failure = SimulatorFailure(str(error))
            if name in ("step", "finish"):
                failure.collision = self.car.last_word()
            return failure
        except SimError as error:
            return error

    def connect(self, server: str, settings: CarlaSettings, original: dict[str, Any] | None) -> dict[str, Any]:
        self.world = World(server, settings, original)
        return self.world.original

    def opendrive(self) -> str:
        self.world.load_map()
        return str(self.world.map.to_opendrive())

    def prepare(self, dt: float) -> tuple[dict[str, Any], str]:
        self.world.load_map()
        self.world.blueprint(self.world.settings.blueprint)
        return self.sweep_up(dt), self.world.version

    def sweep_up(self, dt: float) -> dict[str, Any]:
        self.world.configure(dt, rendering=False)
        self.world.clear_leftovers()
        return self.world.original

    def measure(self, pose: list[float], dt: float) -> Geometry:
        return measure(self.world, pose[0], pose[1], pose[2], dt)

    def reset(self, geometry: Geometry, pose: list[float], dt: float, camera: tuple[int, int] | None) -> State:
        self._stop_sensors()
        self.world.remove_actors()
        self.car = Car(self.world, geometry, pose, dt, camera)
        return self.car.state

    def step(self, angle: float) -> State:
        return self.car.step(angle)

    def finish(self) -> int:
        return self.car.finish()

    def _stop_sensors(self) -> None:
        if hasattr(self, "car"):
            self.car.stop_sensors()

    def tidy(self) -> None:
        with contextlib.suppress(RuntimeError):
            self._stop_sensors()
        if hasattr(self, "world"):
            self.world.restore()


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    parent = Parent()
    calls = _Calls()
    status = 1
    try:
        for name, arguments in parent.calls():
            parent.reply(calls.answer(name, arguments))
    except Exception as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr, flush=True)
    with contextlib.suppress(RuntimeError):
        calls.tidy()
        status = 0
    os._exit(status)  # the client's destructors can hang or abort on a dead server


if __name__ == "__main__":
    main()
