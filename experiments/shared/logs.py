"""A user's logs as reading hands them to judging, and the remarks that go with them."""

from bisect import bisect_right
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.risk.arrays import Floats, Ints

from .flags import Marks

SEARCHED = "found_by_search"
"""The column that marks the traces of `stlrisk stress`."""
ASSUMED_SECONDS = "seconds, which was assumed (time_unit sets another)"
ROW_KEYS = "If each row is a whole episode, set new_episode=every_row"


@dataclass
class Remarks:
    """What reading has found that the user should know."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those that weaken a verdict
    labels: list[str] = field(default_factory=list)  # warnings of odd labels, which may explain a short episode
    clocks: list[str] = field(default_factory=list)  # how the times were read
    columns: list[str] = field(default_factory=list)  # what was read from a column that was given by its number


class Origins:
    """Tells the file and row number that each row came from, for messages."""

    def __init__(self) -> None:
        self.count = 0
        self.order: Ints | None = None  # how the rows were sorted
        self._starts: list[int] = []
        self._pieces: list[tuple[Path, Any]] = []

    def add(self, path: Path, rows: Any) -> None:
        self._starts.append(self.count)
        self._pieces.append((path, rows))
        self.count += len(rows)

    def only(self, rows: Ints) -> "Origins":
        kept = copy(self)
        kept.order = rows if self.order is None else self.order[rows]
        return kept

    def files(self, rows: Ints) -> Ints:
        """Number the file of each of these rows, which are counted in the order in which they were read."""
        numbers = np.unique([str(path) for path, _ in self._pieces], return_inverse=True)[1]
        return np.asarray(numbers[np.searchsorted(self._starts, rows, side="right") - 1])

    def __call__(self, index: int) -> str:
        index = index if self.order is None else int(self.order[index])
        piece = bisect_right(self._starts, index) - 1
        path, rows = self._pieces[piece]
        return f"{path}, row {rows[index - self._starts[piece]]}"


@dataclass(frozen=True)
class Logs:
    """Episodes end to end, each in time order. Episode i is the rows `edges[i]:edges[i + 1]`."""

    controllers: list[str]  # of each episode
    labels: list[str]
    edges: Ints
    times: Ints  # ns since the episode's start
    signals: dict[str, Floats]
    origin: Origins
    was_sorted: bool  # some rows were out of time order, and the user has not said that this is as it should be
    marks: Marks = field(default_factory=Marks)
    other_numbers: Sequence[str] = ()  # the unused columns that may be signals too

    @property
    def lengths(self) -> Ints:
        return np.diff(self.edges)

    def episode_of(self, rows: Any) -> Any:
        return np.searchsorted(self.edges, rows, side="right") - 1

    def trace(self, episode: int) -> dict[str, Floats]:
        """One episode's signals, with `t` in seconds."""
        rows = slice(self.edges[episode], self.edges[episode + 1])
        return {name: values[rows] for name, values in self.signals.items()} | {"t": self.times[rows] / 1e9}

    def describe(self, episode: int) -> str:
        return f"episode {self.labels[episode]} ({self.origin(int(self.edges[episode + 1]) - 1)})"
