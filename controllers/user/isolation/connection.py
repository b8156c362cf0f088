"""Calls a user's controller in its own process, and words the ways in which that process can fail."""

import os
import signal
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from stlrisk.sim import ControllerError, SimError
from stlrisk.sim.process import Child, ChildDied, ChildHung, ChildRaised

from .shared_file import COUNTER_BYTES, SharedFile

_TO_TIDY_UP = 10.0  # s that the controller's exit handlers may take


class Killed(ControllerError):
    """The process was killed from outside, as when the machine runs out of memory."""


class ControllerProcess:
    """The command's end of a process that runs a `ControllerService`."""

    def __init__(self, name: str, cancelled: Callable[[], bool] = lambda: False) -> None:
        self._name = name
        self._cancelled = cancelled
        descriptor, self._path = tempfile.mkstemp(prefix="stlrisk-")
        os.write(descriptor, bytes(COUNTER_BYTES))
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
