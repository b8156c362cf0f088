"""The driver's handle on a controller's own process."""

import os
import queue
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from stlrisk.sim import ControllerError, SimError
from stlrisk.sim.process import Cancelled, Child, Ended

from . import shared

_TO_TIDY_UP = 10.0  # s that its exit handlers may take


class Killed(ControllerError):
    """The process was killed from outside, as when the machine runs out of memory."""


class ControllerProcess:
    def __init__(self, name: str) -> None:
        self._name = name
        descriptor, self._path = tempfile.mkstemp(prefix="stlrisk-")
        self._shared = os.fdopen(descriptor, "r+b", buffering=0)
        self._shared.write(bytes(shared.SIZE))
        self._pulse = shared.Pulse(descriptor)
        # The process ends when our end of this pipe closes, which a kill of ours does too.
        ends = os.pipe() if os.name == "posix" else ()
        theirs = ends[:1]
        self._lifeline = ends[1:]
        # -P keeps the working folder, whose files could shadow a package, off its path.
        command = [sys.executable, "-P", "-m", "stlrisk.controllers.user.host", self._path, *map(str, theirs)]
        self._child = Child(command, pass_fds=theirs)
        for end in theirs:
            os.close(end)
        self._unanswered = 0
        self.is_open = True

    def post(self, method: str, *arguments: object) -> None:
        """Start a call without waiting for it. If it fails, the next `call` raises its error."""
        self._child.send(method, *arguments)
        self._unanswered += 1

    def call(self, method: str, *arguments: object, timeout: float, cancelled: Callable[[], bool]) -> Any:
        """Call a method of `Hosted`. It may take any time, so long as no call of the user's code takes `timeout`."""
        try:
            while self._unanswered:
                self._unanswered -= 1
                _unless_error(self._await(timeout, cancelled))
            self._child.send(method, *arguments)
            reply = shared.take_from(self._shared, self._await(timeout, cancelled))
        except BaseException:
            self.close(patience=0)
            raise
        return _unless_error(reply)

    def _await(self, timeout: float, cancelled: Callable[[], bool]) -> Any:
        last_call = None
        waited = 0.0
        while not cancelled():
            before = time.monotonic()
            try:
                return self._child.receive(0.1)
            except Ended:
                raise self._obituary() from None
            except queue.Empty:
                call = self._pulse.current_call
            is_stuck = call is not None and call == last_call
            waited = waited + time.monotonic() - before if is_stuck else 0.0
            last_call = call
            if waited > timeout:
                raise ControllerError(
                    f"controller {self._name!r} hung: loading it, or one step, took over {timeout:g} s. Mend it, or "
                    "raise controller_timeout"
                )
        raise Cancelled

    def _obituary(self) -> ControllerError:
        status = self._child.close(patience=5)
        if status >= 0:
            return ControllerError(f"controller {self._name!r} ended its process with status {status}; it must return")
        cause = f"the process of controller {self._name!r} died of {signal.strsignal(-status)!r} (signal {-status})"
        if -status == signal.SIGKILL:
            return Killed(f"{cause}; if memory ran out, free some and run the same command")
        return ControllerError(f"{cause}; look for the fault in the compiled code that it calls")

    def close(self, patience: float = _TO_TIDY_UP) -> None:
        if not self.is_open:
            return
        self.is_open = False
        self._child.close(0 if self._unanswered else patience)
        for end in self._lifeline:
            os.close(end)
        self._shared.close()
        with suppress(OSError):
            Path(self._path).unlink()


def _unless_error(reply: object) -> Any:
    if isinstance(reply, SimError):
        raise reply
    return reply
