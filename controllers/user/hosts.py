"""Users' controllers as the commands see them: each in a process of its own, started when it is first needed."""

import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from stlrisk.sim import Scenario, Traces, simulate
from stlrisk.sim.controller import Policy, started_by
from stlrisk.sim.vehicles import Vehicles

from ..source import Source
from .independence import worth_replaying
from .modules import is_users
from .process import ControllerProcess, Killed

_MOST_PROCESSES = 16


class Driven(NamedTuple):
    traces: Traces
    difference: str | None = None  # what a fresh copy of the controller did otherwise, if it was asked and did


class Hosts:
    """At most one process for each controller. Threads take turns at it."""

    def __init__(self, cancelled: Callable[[], bool] = lambda: False) -> None:
        self._cancelled = cancelled
        self._processes: dict[str, ControllerProcess] = {}  # by token, the longest unused first
        self._turns: dict[str, threading.Lock] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self._processes:
            self._processes.popitem()[1].close()

    def examine(self, source: Source, timeout: float) -> Source:
        """Load and try a controller. Returns its source with its files and behaviour, ready to drive anywhere."""
        folders = (Path(os.path.abspath(entry)) for entry in sys.path if entry == "" or os.path.isdir(entry))
        source = replace(
            source,
            search_path=tuple(str(folder) for folder in folders if is_users(folder)),
            working_folder=os.getcwd(),
            token=uuid.uuid4().hex,
        )
        examined: Source = self._start(source).call("examine", source, timeout=timeout, cancelled=self._cancelled)
        return examined

    def drive_on_stub(
        self, source: Source, scenario: Scenario, episodes: Sequence[int], seed: int, check: bool, timeout: float
    ) -> Driven:
        """A whole block in one call. With `check`, some of its episodes are then replayed."""

        def attempt() -> Driven:
            with self._turn(source, timeout) as call:
                if check:
                    return Driven(*call("drive_and_check", scenario, episodes, seed))
                return Driven(call("drive", scenario, episodes, seed))

        try:
            return attempt()
        except Killed:  # the stub gives the same block again, so a second attempt biases nothing
            return attempt()

    def drive_on(
        self, vehicles: Vehicles, source: Source, scenario: Scenario, episode: int, seed: int, timeout: float
    ) -> Driven:
        """One episode on a simulator that stays in this process, so that it is tidied whatever the controller does."""
        with self._turn(source, timeout) as call:

            def begin(_: int) -> Policy:
                call("begin_episode", episode, seed)
                return partial(call, "steer")

            controller = started_by(begin, source.behaviour.camera)
            traces = simulate(controller, scenario, [episode], seed, vehicles=vehicles, name=source.name)
            was_steered = not traces.crashed[0, 0]
            return Driven(traces, call("replay_episode", traces, seed) if was_steered else None)

    def replay(self, source: Source, scenario: Scenario, stored: Traces, seed: int, timeout: float) -> str | None:
        """What the controller does differently in some stored episodes of the stub, if anything."""
        with self._turn(source, timeout) as call:
            difference: str | None = call("replay", scenario, worth_replaying(stored), seed)
        return difference

    @contextmanager
    def _turn(self, source: Source, timeout: float) -> Iterator[Callable[..., Any]]:
        with self._turns.setdefault(source.token, threading.Lock()):
            process = self._processes.pop(source.token, None)
            if process is None or not process.is_open:
                process = self._start(source)
                try:
                    process.call("resume", source, timeout=timeout, cancelled=self._cancelled)
                except BaseException:
                    process.close()
                    raise
            self._processes[source.token] = process
            yield partial(process.call, timeout=timeout, cancelled=self._cancelled)

    def _start(self, source: Source) -> ControllerProcess:
        for token in list(self._processes)[:-_MOST_PROCESSES]:
            turn = self._turns.setdefault(token, threading.Lock())
            if turn.acquire(blocking=False):
                if idle := self._processes.pop(token, None):
                    idle.close()
                turn.release()
        process = self._processes[source.token] = ControllerProcess(source.name)
        return process
