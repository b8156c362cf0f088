"""CARLA as a back end for the episode loop: one server, one car at a time."""

import contextlib
import threading
from dataclasses import asdict
from typing import Any, Self

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import SimError, SimulatorFailure
from ..scenario import Scenario
from ..vehicles import State
from .driving import Geometry
from .process import ClientProcess
from .settings import CarlaSettings, require_package

_START_UP = 60.0  # s that a busy machine may take to start Python


class Unreachable(SimulatorFailure):
    """The server failed before an episode began."""


class CarlaVehicles:
    """Connects on first use and again after a failure. Closing it puts the server back as it was found."""

    batch_limit = 1

    def __init__(self, server: str, settings: CarlaSettings, cancel: threading.Event | None = None) -> None:
        require_package()
        self.server = server
        self._settings = settings
        self._cancel = cancel or threading.Event()
        self._client: ClientProcess | None = None
        self._geometry: Geometry | None = None
        self._version = ""
        self.original: dict[str, Any] | None = None  # outlives a client that aborts
        self._untidy = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, name: str, *arguments: object, patience: float = 0.0) -> Any:
        assert self._client is not None
        try:
            return self._client.call(name, *arguments, timeout=3 * self._settings.timeout + 2 + patience)
        except SimulatorFailure:
            self._disconnect()
            raise

    def _connect(self) -> None:
        self._client = ClientProcess(self._cancel)
        try:
            self.original = self._call("connect", self.server, self._settings, self.original, patience=_START_UP)
        except SimulatorFailure as error:
            raise Unreachable(
                f"CARLA at {self.server} does not answer; start it, or correct sim.servers ({error})"
            ) from None

    def _disconnect(self) -> None:
        client = self._client
        self._client = None
        self._geometry = None
        if client and not client.close(self._settings.timeout + 15):
            self._untidy = self.original is not None

    def opendrive(self) -> str:
        """The road network of the map, once loaded."""
        self._connect()
        text = str(self._call("opendrive", patience=3 * self._settings.load_timeout))
        self._disconnect()
        return text

    def prepare(self, scenario: Scenario) -> dict[str, Any]:
        """Run every check, get the server ready, and describe it for the manifest."""
        self._settings.check_time_step(scenario.dt)
        if self._geometry is None:
            self._disconnect()
            self._connect()
            try:
                loading = 3 * self._settings.load_timeout
                self.original, self._version = self._call("prepare", scenario.dt, patience=loading)
                self._untidy = False
                self._geometry = self._call("measure", scenario.course.nodes[0, :3].tolist(), scenario.dt, patience=60)
            except SimulatorFailure as error:
                raise Unreachable(f"CARLA at {self.server} could not be set up: {error}") from None
        assert self._geometry is not None
        described = {"version": self._version, "map": self._settings.map, "blueprint": self._settings.blueprint}
        return described | asdict(self._geometry)

    def reset(self, scenario: Scenario, poses: Floats, lighting: Ints, camera: tuple[int, int] | None) -> State:
        self.prepare(scenario)
        state: State = self._call("reset", self._geometry, poses[0].tolist(), scenario.dt, camera, patience=60)
        return state

    def step(self, steer: Floats, moving: Bools) -> State:
        state: State = self._call("step", float(steer[0]))
        return state

    def finish(self) -> Ints:
        return np.array([self._call("finish", patience=self._settings.collision_wait)])

    def close(self) -> None:
        self._disconnect()
        if self._untidy:  # the last client died, so send another to tidy up, if the server is still there
            self._cancel = threading.Event()
            with contextlib.suppress(SimError):
                self._connect()
                self._call("sweep_up", self._settings.substep)
            self._disconnect()
            self._untidy = False
