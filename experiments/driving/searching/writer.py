"""Writes files in the background."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Writer:
    """Does each write at once and in order, but on a thread of its own, so that no core idles while the disk works.

    A write's error is raised by a later `write`, or by `close`.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._writes: deque[Future[None]] = deque()

    def write(self, function: Callable[..., None], *arguments: object) -> None:
        self._writes.append(self._thread.submit(function, *arguments))
        while self._writes and self._writes[0].done():
            self._writes.popleft().result()

    def close(self) -> None:
        """Wait for every write."""
        self._thread.shutdown()
        while self._writes:
            self._writes.popleft().result()
