"""Calls CARLA's client in a child process, and turns its failures into the sim layer's errors."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import BlockedStart, SimError, SimulatorFailure
from ..process import Child, ChildDied, ChildHung, ChildRaised

_GRACE = 60.0  # s in which the client may restore the server after we are killed


class ClientProcess:
    def __init__(self, cancelled: Callable[[], bool], python: str | None = None) -> None:
        self._cancelled = cancelled
        folder = Path(__file__).parent
        self._child = Child("client.service:Service", folder=folder, python=python, quiet=True, grace=_GRACE)

    def call(self, method: str, *arguments: object, timeout: float) -> Any:
        """Call a method of the client's `Service`."""
        try:
            return self._child.call(method, *arguments, timeout=timeout, cancelled=self._cancelled)
        except ChildHung as error:
            raise SimulatorFailure(f"the client {error}") from None
        except ChildDied as death:
            cause = f"the client process ended with status {death.status}. {death.last_output}"
            raise SimulatorFailure(cause.strip()) from None
        except ChildRaised as error:
            if error.kind == "Blocked":
                raise BlockedStart(str(error)) from None
            if error.kind == "Refused":
                raise SimError(str(error)) from None
            failure = SimulatorFailure(str(error))
        may_have_crashed = method == "drive" and arguments[0] in ("step", "finish")
        if may_have_crashed and (collision := self.call("drive", "await_collision", timeout=timeout)):
            failure.collision, failure.hit = collision
        raise failure

    def close(self, timeout: float) -> bool:
        """Let the process restore the server and end. False if it could not."""
        return self._child.close(timeout) == 0
