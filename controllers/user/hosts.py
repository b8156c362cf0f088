"""Users' controllers as the commands see them: each in a process of its own, started when it is first needed."""

import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

from stlrisk.sim import Observation, Scenario, Traces
from stlrisk.sim.loop.controller import started_by
from stlrisk.sim.loop.vehicles import Vehicles
from stlrisk.sim.scene.draws import Draws
from stlrisk.sim.simulation import drive

from ..source import Source
from .independence import worth_rechecking
from .modules import is_users
from .process import ControllerProcess, Killed

_MOST_PROCESSES = 24
_DRIVING, _RECHECKING = "resume", "stand_by"
"""A process's role, named for the call that loads a controller for it."""


class Driven(NamedTuple):
    traces: Traces
    difference: str | None = None  # what a fresh copy of the controller did otherwise, if it was asked and did


class Hosts:
    """For each controller, at most one process that drives and one that rechecks. Threads take turns at each."""

    def __init__(self, cancelled: Callable[[], bool] = lambda: False) -> None:
        self._cancelled = cancelled
        self._processes: dict[tuple[str, str], ControllerProcess] = {}  # by token and role, the longest unused first
        self._turns: dict[tuple[str, str], threading.Lock] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self._processes:
            self._processes.popitem()[1].close()

    def examine(self, source: Source, timeout: float) -> Source:
        """Load and try a controller. Returns its source with its files and behaviour, ready to drive anywhere."""
        folders = (os.path.abspath(entry) for entry in sys.path if entry == "" or os.path.isdir(entry))
        source = replace(
            source,
            search_path=tuple(filter(is_users, folders)),
            working_folder=os.getcwd(),
            token=uuid.uuid4().hex,
        )
        driving = self._start(source, _DRIVING)
        rechecking = self._start(source, _RECHECKING)
        examined: Source = driving.call("examine", source, timeout=timeout)
        rechecking.post(_RECHECKING, examined)
        return examined

    def drive_on_stub(self, source: Source, scenario: Scenario, draws: Draws, check: bool, timeout: float) -> Driven:
        """A whole block in one call. With `check`, some of its episodes are then rechecked."""

        def attempt() -> Driven:
            with self._turn(source, _DRIVING, timeout) as call:
                traces, dependence = call("drive", scenario, draws)
            difference = source.behaviour.dependence or dependence
            if check and not difference:
                difference = self.replay(source, scenario, traces, draws, timeout)
            return Driven(traces, difference)

        try:
            return attempt()
        except Killed:  # the stub gives the same block again, so a second attempt biases nothing
            return attempt()

    def drive_on(self, vehicles: Vehicles, source: Source, scenario: Scenario, draws: Draws, timeout: float) -> Driven:
        """One episode on a simulator that stays in this process, so that it is tidied whatever the controller does."""
        seen: list[Observation] = []
        with self._turn(source, _DRIVING, timeout) as call:

            def steer(obs: Observation) -> Any:
                if not seen:
                    call("begin_episode", draws.controller_seeds(), scenario.course)
                seen.append(obs)
                return call("steer", replace(obs, course=None))

            controller = started_by(lambda _: steer, source.behaviour.camera, source.behaviour.uncorrected)
            traces = drive(controller, scenario, draws, vehicles, source.name)
        if source.behaviour.dependence:
            return Driven(traces, source.behaviour.dependence)
        with self._turn(source, _RECHECKING, timeout) as call:
            return Driven(traces, call("recheck", traces, seen, draws.controller_seeds()))

    def replay(self, source: Source, scenario: Scenario, traces: Traces, draws: Draws, timeout: float) -> str | None:
        """What a fresh copy of the controller does differently in some of these episodes of the stub, if anything."""
        with self._turn(source, _RECHECKING, timeout) as call:
            difference: str | None = call("recheck_on_stub", scenario, worth_rechecking(traces, draws))
        return difference

    @contextmanager
    def _turn(self, source: Source, role: str, timeout: float) -> Iterator[Callable[..., Any]]:
        key = source.token, role
        with self._turns.setdefault(key, threading.Lock()):
            process = self._processes.pop(key, None)
            if process is None or not process.is_open:
                process = self._start(source, role)
                process.post(role, source)
            self._processes[key] = process
            call = partial(process.call, timeout=timeout)
            call("ready")
            yield call

    def _start(self, source: Source, role: str) -> ControllerProcess:
        for key in list(self._processes)[:-_MOST_PROCESSES]:
            turn = self._turns.setdefault(key, threading.Lock())
            if turn.acquire(blocking=False):
                if idle := self._processes.pop(key, None):
                    idle.close()
                turn.release()
        process = self._processes[source.token, role] = ControllerProcess(source.name, self._cancelled)
        return process
