"""Keeps the processes of users' controllers, and starts each when it is first needed."""

import os
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from stlrisk.controllers.source import Source
from stlrisk.sim.kit.usage import is_users, users_search_path

from .connection import ControllerProcess

_MOST_PROCESSES = 24
DRIVING, RECHECKING = "resume", "stand_by"
"""A process's role, named for the call that loads a controller for it."""


class ProcessPool:
    """For each controller, at most one process that drives and one that rechecks. Threads take turns at each."""

    def __init__(self, cancelled: Callable[[], bool] = lambda: False) -> None:
        self._cancelled = cancelled
        self._processes: dict[tuple[str, str], ControllerProcess] = {}  # by token and role, the longest unused first
        self._turns: dict[tuple[str, str], threading.Lock] = {}

    def close(self) -> None:
        while self._processes:
            self._processes.popitem()[1].close()

    def examine(self, source: Source, timeout: float) -> Source:
        """Load and try a controller. Returns its source with its files and behaviour, ready to drive anywhere."""
        source = replace(
            source,
            search_path=users_search_path(is_users),
            working_folder=os.getcwd(),
            token=uuid.uuid4().hex,
        )
        driving = self._start(source, DRIVING)
        rechecking = self._start(source, RECHECKING)
        examined: Source = driving.call("examine", source, timeout=timeout)
        rechecking.post(RECHECKING, examined)
        return examined

    @contextmanager
    def turn(self, source: Source, role: str, timeout: float) -> Iterator[Callable[..., Any]]:
        """Wait for the controller's process of this role, starting it if need be. Yields a function that calls it."""
        key = source.token, role
        with self._turns.setdefault(key, threading.Lock()):
            process = self._processes.pop(key, None)
            if process is None or not process.is_open:
                process = self._start(source, role)
                process.post(role, source)
            self._processes[key] = process
            process.wait(timeout)  # so that an error in loading comes before an episode is spent
            yield partial(process.call, timeout=timeout)

    def _start(self, source: Source, role: str) -> ControllerProcess:
        """Start a process. If there are too many, first close those that have been idle longest."""
        for key in list(self._processes)[:-_MOST_PROCESSES]:
            turn = self._turns.setdefault(key, threading.Lock())
            if turn.acquire(blocking=False):
                if idle := self._processes.pop(key, None):
                    idle.close()
                turn.release()
        process = self._processes[source.token, role] = ControllerProcess(source.name, self._cancelled)
        return process
