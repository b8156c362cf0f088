"""Chooses which search's job runs next."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

J = TypeVar("J")


class JobQueue(Iterator[J], Generic[J]):
    """The jobs that are waiting. It is an iterator that can be refilled, even after it has run empty.

    A backend that asks it whenever a worker is free thus starts a search's next batch without waiting for the others.

    The search with the fewest jobs running goes first, and among those a slow one, since the command lasts as long as
    its slowest search.
    """

    def __init__(self) -> None:
        self._waiting: dict[int, deque[J]] = {}  # by search, the one that has waited longest first
        self._running: Counter[int] = Counter()
        self._is_slow: dict[int, bool] = {}

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, search: int, jobs: Iterable[J], is_slow: bool) -> None:
        """Queue the jobs of a search's next batch."""
        self._waiting[search] = deque(jobs)
        self._is_slow[search] = is_slow

    def note_finished(self, search: int) -> None:
        """Note that one of the search's jobs has ended."""
        self._running[search] -= 1

    def __next__(self) -> J:
        if not self._waiting:
            raise StopIteration
        search = min(self._waiting, key=lambda each: (self._running[each], not self._is_slow[each]))
        self._running[search] += 1
        job = self._waiting[search].popleft()
        if not self._waiting[search]:
            del self._waiting[search]
        return job
