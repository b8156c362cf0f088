"""Calls the methods of an object that lives in a child process. `serving.py` is the child's end."""

import contextlib
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from . import serving

# Run serving.py without the working folder on the path, where a user's file could hide a package.
_START = (
    "import sys; sys.path[:] = filter(None, sys.path); import runpy; runpy.run_path(sys.argv.pop(1), {}, '__main__')"
)
_CAN_FORK = hasattr(os, "fork")
_POLL = 0.1  # s between looks at the time limit and at cancellation


class Cancelled(BaseException):
    """The run is stopping. Like Ctrl-C, it is nobody's failure."""


class ChildHung(Exception):
    """A call passed its time limit, and the child was killed."""


class ChildDied(Exception):
    """The child ended without answering. A negative `status` is minus the signal that ended it."""

    def __init__(self, status: int, last_output: str) -> None:
        cause = f"ended with status {status}"
        if status < 0:
            cause = f"died of {signal.strsignal(-status)!r} (signal {-status})"
        super().__init__(f"{cause}. {last_output}" if last_output else cause)
        self.status = status
        self.last_output = last_output


class ChildRaised(Exception):
    """The method raised an exception of the class named `kind`. The child can take further calls."""

    def __init__(self, kind: str, message: str, traceback: str, missing_module: str | None = None) -> None:
        super().__init__(message)
        self.kind = kind
        self.traceback = traceback
        self.missing_module = missing_module


class Child:
    """A process that builds `factory(*arguments)` and answers calls of its methods, in order.

    `factory` is "module:name", and is looked for in `folder` first. `python` is the interpreter, 3.7 or newer, and
    `environment` adds to our variables. With `quiet`, the child's output is not shown, and its end goes in `ChildDied`.
    If we die, the child has `grace` seconds to run its object's `close`, and is then killed with all that it started.
    """

    def __init__(
        self,
        factory: str,
        *arguments: str,
        folder: Path | None = None,
        python: str | None = None,
        environment: Mapping[str, str] | None = None,
        quiet: bool = False,
        grace: float = 0.0,
    ) -> None:
        with contextlib.ExitStack() as held, contextlib.ExitStack() as handed_over:
            self._output = held.enter_context(tempfile.TemporaryFile()) if quiet else None
            lifeline = None
            if _CAN_FORK:  # the child watches this pipe, which closes however we end
                lifeline, our_end = os.pipe()
                handed_over.callback(os.close, lifeline)
                held.callback(os.close, our_end)
            settings = [str(lifeline or ""), str(grace), str(folder or ""), factory]
            self._process = subprocess.Popen(
                [python or sys.executable, "-c", _START, serving.__file__, *settings, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._output,
                env={**os.environ, **(environment or {})},
                pass_fds=[lifeline] if lifeline else [],
                start_new_session=True,  # Ctrl-C then does not reach it in the middle of a call
            )
            self._held = held.pop_all()
        self._last_output = ""
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._read_replies, daemon=True).start()

    def call(
        self, method: str, *arguments: object, timeout: float = math.inf, cancelled: Callable[[], bool] = lambda: False
    ) -> Any:
        """Call a method and return its result. It raises what `receive` does."""
        self.send(method, *arguments)
        return self.receive(timeout, cancelled)

    def send(self, method: str, *arguments: object) -> None:
        """Start a call without waiting for it."""
        assert self._process.stdin
        if not self._process.stdin.closed:
            serving.write_message(self._process.stdin, pickle.dumps((method, arguments), serving.PROTOCOL))

    def receive(
        self,
        timeout: float = math.inf,
        cancelled: Callable[[], bool] = lambda: False,
        current_task: Callable[[], object] = lambda: "the call",
    ) -> Any:
        """Wait for the result of the oldest unanswered call, or raise `ChildRaised`, `ChildDied` or `ChildHung`.

        The time limit starts again whenever `current_task()` changes, and does not run while that is None.
        `Cancelled` leaves the call running, so close the child after it.
        """
        task = None
        deadline = math.inf
        while not cancelled():
            was_dead = self._process.poll() is not None  # a process that it forked may still hold the pipe open
            try:
                reply = self._replies.get(timeout=_POLL)
            except queue.Empty:
                reply = None
            if reply:
                result, error = pickle.loads(reply)
                if error:
                    raise ChildRaised(*error)
                return result
            if was_dead or reply == b"":
                status = self.close(patience=5)
                raise ChildDied(status, self._last_output)
            previous_task, task = task, current_task()
            if task is None or task != previous_task:
                deadline = time.monotonic() + timeout
            elif time.monotonic() > deadline:
                self.close(patience=0)
                raise ChildHung(f"hung for {timeout:g} s")
        raise Cancelled

    def terminate(self) -> None:
        """Ask the child to drop what it is doing, by SIGTERM."""
        self._process.terminate()

    def close(self, patience: float) -> int:
        """End the calls, kill the child if it outlasts `patience` seconds, and return its exit status."""
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        try:
            self._process.wait(patience)
        except subprocess.TimeoutExpired:
            self._process.kill()
        status = self._process.wait()
        if self._output and not self._output.closed:
            self._output.seek(0)
            self._last_output = " ".join(self._output.read()[-300:].decode(errors="replace").split())
        self._held.close()
        return status

    def _read_replies(self) -> None:
        """Queue each reply, and an empty one after the last."""
        assert self._process.stdout
        for reply in serving.read_messages(self._process.stdout):
            self._replies.put(reply)
        self._replies.put(b"")
