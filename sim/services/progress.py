"""A few bytes that both processes map, so that the parent knows what a child was doing when it hung or died."""

from __future__ import annotations

import mmap

IDLE, SIMULATOR, CONTROLLER = range(3)
_CALLS, _PHASE, _CRASHED = range(3)
EMPTY = bytes(3 * 8)


class Progress:
    """Whose code is running, and whether the episode has crashed. The file at `path` starts as `EMPTY`."""

    def __init__(self, path: str) -> None:
        with open(path, "r+b") as file:
            self._map = mmap.mmap(file.fileno(), len(EMPTY))
        self._words = memoryview(self._map).cast("q")

    def enter(self, phase: int) -> None:
        self._words[_PHASE] = phase
        self._words[_CALLS] += 1

    def mark_crash(self, has_crashed: bool = True) -> None:
        self._words[_CRASHED] = has_crashed

    @property
    def calls(self) -> int:
        return self._words[_CALLS]

    @property
    def phase(self) -> int:
        return self._words[_PHASE]

    @property
    def has_crashed(self) -> bool:
        return bool(self._words[_CRASHED])

    def close(self) -> None:
        self._words.release()
        self._map.close()
