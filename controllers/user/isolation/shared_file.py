"""A file that a controller's process shares with the command: a call counter, and then room for a large reply."""

import mmap
import pickle
from collections.abc import Callable
from typing import IO, Any

COUNTER_BYTES = 8
_IN_THE_FILE = ...  # is sent in place of a reply


class SharedFile:
    """One process's end. By the counter, the command tells a slow block from a call that never returns."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._mapping = mmap.mmap(self._file.fileno(), COUNTER_BYTES)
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
            self._file.seek(COUNTER_BYTES)
            pickle.dump(reply, self._file, protocol=5)
            self._file.flush()
        except OSError:  # the disk is full
            return reply
        return _IN_THE_FILE

    def take(self, sent: object) -> Any:
        """Get the reply for which the other process sent `sent`."""
        self._file.seek(COUNTER_BYTES)
        return pickle.load(self._file) if sent is _IN_THE_FILE else sent
