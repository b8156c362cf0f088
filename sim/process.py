"""A child process that answers pickled calls. The CARLA client and users' controllers each run in one."""

import contextlib
import os
import pickle
import queue
import subprocess
import threading
from collections.abc import Iterator, Sequence
from typing import IO, Any, BinaryIO


class Cancelled(BaseException):
    """The run is stopping. Like Ctrl-C, it is nobody's failure."""


class Ended(Exception):
    """The child is gone."""


class Child:
    """The parent's end."""

    def __init__(self, command: Sequence[str], stderr: IO[bytes] | None = None, pass_fds: Sequence[int] = ()) -> None:
        # In its own session, Ctrl-C does not reach it in the middle of a call.
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            pass_fds=pass_fds,
            start_new_session=True,
        )
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as replies, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(replies))
        self._replies.put(Ended())

    def send(self, name: str, *arguments: object) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError):  # `receive` reports a dead child
            self.process.stdin.write(pickle.dumps((name, arguments), protocol=4))
            self.process.stdin.flush()

    def receive(self, wait: float) -> Any:
        """The next reply. Raises `queue.Empty` if there is none within `wait` seconds, and `Ended` if none can come."""
        was_dead = self.process.poll() is not None  # a process that it forked may still hold the pipe open
        try:
            reply = self._replies.get(timeout=wait)
        except queue.Empty:
            if was_dead:
                raise Ended from None
            raise
        if isinstance(reply, Ended):
            raise reply
        return reply

    def close(self, patience: float) -> int:
        """End its calls, kill it if it outlasts `patience` seconds, and return its exit status."""
        assert self.process.stdin
        with contextlib.suppress(OSError):
            self.process.stdin.close()
        try:
            self.process.wait(patience)
        except subprocess.TimeoutExpired:
            self.process.kill()
        return self.process.wait()


class Parent:
    """The child's end. It takes the standard streams for itself, so that printing and `input` cannot disturb them."""

    def __init__(self) -> None:
        self._requests: BinaryIO = os.fdopen(os.dup(0), "rb")
        self._replies: BinaryIO = os.fdopen(os.dup(1), "wb")
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)

    def calls(self) -> Iterator[tuple[str, tuple[Any, ...]]]:
        """Each call's name and arguments, until the parent closes or dies."""
        with contextlib.suppress(EOFError):
            while True:
                yield pickle.load(self._requests)

    def reply(self, value: object) -> None:
        with contextlib.suppress(BrokenPipeError):  # the calls then end too
            pickle.dump(value, self._replies, protocol=5)
            self._replies.flush()
