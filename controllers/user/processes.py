"""Starts and calls the processes of users' controllers, and words the ways in which one can fail."""

import mmap
import os
import pickle
import signal
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any

from stlrisk.controllers.source import Source
from stlrisk.sim import ControllerError, SimError
from stlrisk.sim.kit.usage import is_users, users_search_path
from stlrisk.sim.process import Child, ChildDied, ChildHung, ChildRaised

_MOST_PROCESSES = 24
DRIVING, RECHECKING = "resume", "stand_by"
"""A process's role, named for the call that loads a controller for it."""
_TO_TIDY_UP = 10.0  # s that the controller's exit handlers may take
_COUNTER_BYTES = 8
_IN_THE_FILE = ...  # is sent in place of a reply


class Killed(ControllerError):
    """The process was killed from outside, as when the machine runs out of memory."""


class SharedFile:
    """One process's end. By the counter, the command tells a slow block from a call that never returns."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._mapping = mmap.mmap(self._file.fileno(), _COUNTER_BYTES)
        self._count = memoryview(self._mapping).cast("Q")  # odd while the user's code runs

    def close(self) -> None:
        self._count.release()
        self._mapping.close()
        self._file.close()

    def current_call(self) -> int | None:
        """A number for the call of the user's code that is under way, if one is."""
        count = self._count[0]
        return count if count % 2 else None

    def counting(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap the user's code, so that the counter moves on when it is called and when it returns."""

        def counted(*arguments: Any) -> Any:
            self._count[0] += 1
            try:
                return function(*arguments)
            finally:
                self._count[0] += 1

        return counted

    def leave(self, reply: object) -> object:
        """Write a reply here, which for traces is several times faster than a pipe. Returns what to send instead."""
        try:
            self._file.seek(_COUNTER_BYTES)
            pickle.dump(reply, self._file, protocol=5)
            self._file.flush()
        except OSError:  # the disk is full
            return reply
        return _IN_THE_FILE

    def take(self, sent: object) -> Any:
        """Get the reply for which the other process sent `sent`."""
        self._file.seek(_COUNTER_BYTES)
        return pickle.load(self._file) if sent is _IN_THE_FILE else sent


class ControllerProcess:
    """The command's end of a process that runs a `ControllerService`."""

    def __init__(self, name: str, cancelled: Callable[[], bool] = lambda: False) -> None:
        self._name = name
        self._cancelled = cancelled
        descriptor, self._path = tempfile.mkstemp(prefix="stlrisk-")
        os.write(descriptor, bytes(_COUNTER_BYTES))
        self._shared = SharedFile(os.fdopen(descriptor, "r+b", buffering=0))
        telemetry = {"ORT_DISABLE_TELEMETRY": os.environ.get("ORT_DISABLE_TELEMETRY", "1")}
        self._child = Child(f"{__package__}.service:ControllerService", self._path, environment=telemetry)
        self._unanswered = 0
        self.is_open = True

    def post(self, method: str, *arguments: object) -> None:
        """Start a call without waiting for it. If it fails, `wait` raises its error."""
        self._child.send("answer", method, *arguments)
        self._unanswered += 1

    def call(self, method: str, *arguments: object, timeout: float) -> Any:
        """Call a method of the service. It may take any time, so long as no call of the user's code takes `timeout`."""
        self.post(method, *arguments)
        return self.wait(timeout)

    def wait(self, timeout: float) -> Any:
        """Wait for every call that was started, and return the last one's result. An error ends the process."""
        reply = None
        try:
            while self._unanswered:
                reply = self._shared.take(self._receive(timeout))
                if isinstance(reply, SimError):
                    raise reply
        except BaseException as error:
            self.close(patience=_TO_TIDY_UP if error is reply else 0)
            raise
        return reply

    def _receive(self, timeout: float) -> Any:
        self._unanswered -= 1
        try:
            return self._child.receive(timeout, self._cancelled, self._shared.current_call)
        except ChildHung:
            raise ControllerError(
                f"controller {self._name!r} hung: loading it, or one step, took over {timeout:g} s. Mend it, or "
                "raise controller_timeout"
            ) from None
        except ChildRaised as error:
            raise ControllerError(f"cannot call controller {self._name!r}: {error.kind}: {error}") from None
        except ChildDied as death:
            if death.status >= 0:
                problem = f"ended its process with status {death.status}; it must return"
                raise ControllerError(f"controller {self._name!r} {problem}") from None
            cause = f"the process of controller {self._name!r} {death}"
            if -death.status == signal.SIGKILL:
                raise Killed(f"{cause}; if memory ran out, free some and run the same command") from None
            raise ControllerError(f"{cause}; look for the fault in the compiled code that it calls") from None

    def close(self, patience: float = _TO_TIDY_UP) -> None:
        if not self.is_open:
            return
        self.is_open = False
        self._child.close(0 if self._unanswered else patience)
        self._shared.close()  # Windows cannot delete a file that is mapped
        with suppress(OSError):
            os.unlink(self._path)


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
