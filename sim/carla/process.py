"""A client process and its watchdog."""

import queue
import tempfile
import threading
import time
from typing import Any

from ..errors import SimError, SimulatorFailure
from ..process import Cancelled, Child, Ended


class ClientProcess:
    def __init__(self, cancel: threading.Event) -> None:
        self._cancel = cancel
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed by close)
        self._child = Child("stlrisk.sim.carla.client", stderr=self._log)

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
            if isinstance(reply, SimError):
                raise reply
            return reply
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
