"""The file that a controller's process shares with the driver: a pulse, and then room for a large reply."""

import mmap
import pickle
from collections.abc import Callable
from typing import IO, Any, TypeVar

R = TypeVar("R")
SIZE = 8


class Pulse:
    """A counter by which the driver tells a slow block from a call that never returns.

    It moves on when the user's code is called and again when that returns, so it is odd while their code runs.
    """

    def __init__(self, descriptor: int) -> None:
        self._mapping = mmap.mmap(descriptor, SIZE)
        self._count = memoryview(self._mapping).cast("Q")

    def close(self) -> None:
        self._count.release()
        self._mapping.close()

    @property
    def current_call(self) -> int | None:
        """A number for the call that is under way, if one is."""
        count = self._count[0]
        return count if count % 2 else None

    def watching(self, function: Callable[..., R]) -> Callable[..., R]:
        count = self._count

        def watched(*arguments: Any) -> R:
            count[0] += 1
            try:
                return function(*arguments)
            finally:
                count[0] += 1

        return watched


class InFile:
    """Stands for a reply that is in the shared file. Traces pass that way several times faster than by pipe."""


def leave_in(file: IO[bytes], reply: object) -> object:
    """What to send by pipe in place of `reply`."""
    try:
        file.seek(SIZE)
        pickle.dump(reply, file, protocol=5)
        file.flush()
    except OSError:  # its disk is full
        return reply
    return InFile()


def take_from(file: IO[bytes], sent: object) -> Any:
    if not isinstance(sent, InFile):
        return sent
    file.seek(SIZE)
    return pickle.load(file)
