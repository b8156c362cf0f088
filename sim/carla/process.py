"""A client process and its watchdog."""

import queue
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from ..errors import SimError, SimulatorFailure
from ..process import Cancelled, Child, Ended

# This folder takes the place of the working one, which may hold a checkout named carla, on the client's path.
_PROGRAM = "import sys; sys.path[0] = sys.argv[1]; from client.serve import main; main()"


class BlockedStart(SimError):
    """A car cannot stand where an episode starts."""


class ClientProcess:
    def __init__(self, cancel: threading.Event, python: str | None = None) -> None:
        self._cancel = cancel
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed by close)
        self._child = Child([python or sys.executable, "-c", _PROGRAM, str(Path(__file__).parent)], stderr=self._log)

    def call(self, name: str, *arguments: object, timeout: float) -> Any:
        self._child.send(name, *arguments)
        deadline = time.monotonic() + timeout
        while not self._cancel.is_set():
            try:
                reply = self._child.receive(0.2)
            except Ended:
                raise SimulatorFailure(self._obituary()) from None
            except queue.Empty:
                if time.monotonic() > deadline:
                    self._child.close(patience=0)
                    raise SimulatorFailure(f"the client hung for {timeout:.0f} s") from None
                continue
            return _result(*reply)
        raise Cancelled

    def _obituary(self) -> str:
        status = self._child.close(patience=5)
        self._log.seek(0)
        last_words = " ".join(self._log.read()[-300:].decode(errors="replace").split())
        return f"the client process ended with status {status}. {last_words}".strip()

    def close(self, timeout: float) -> bool:
        """Let the process tidy the server and end. False if it could not."""
        status = self._child.close(timeout)
        self._log.close()
        return status == 0


def _result(kind: str, value: Any) -> Any:
    if kind == "result":
        return value
    if kind != "Failure":
        raise BlockedStart(value) if kind == "Blocked" else SimError(value)
    message, collision = value
    failure = SimulatorFailure(message)
    if collision:
        failure.collision, failure.hit = collision
    raise failure
