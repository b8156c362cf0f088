"""The table that every file format is opened as."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stlrisk.risk.arrays import Bools

from ..errors import InputError


class UnsettledError(InputError):
    """A refusal that more keys may cure, so that guesses for them are added to its message."""


class Chunk(NamedTuple):
    """Some rows of some columns."""

    columns: dict[int, Any]  # Arrow arrays by column number
    rows: Sequence[int] | Any  # each entry's row in the file, counted from 1

    def only(self, keep: Bools) -> "Chunk":
        return Chunk({i: cells.filter(keep) for i, cells in self.columns.items()}, np.asarray(self.rows)[keep])


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    read: Callable[[Sequence[int], int | None], Iterator[Chunk]]  # takes columns, and how many rows suffice (None: all)
    delimiter: str | None = None
    units: Sequence[str] = ()  # from a row below the header
    has_order: bool = True  # whether a column's number means something to the user

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def first_rows(self, columns: Sequence[int], count: int) -> Chunk | None:
        """Read about `count` rows of these columns. None if there are none, or they cannot be read."""
        with suppress(InputError):
            return next((chunk for chunk in self.read(columns, count) if len(chunk.rows)), None)
        return None

    def label(self, column: int) -> str:
        """Name a column for a message, by its number if its header is missing or repeated."""
        name = self.names[column]
        if name and self.names.count(name) == 1:
            return f"the column {name!r}"
        place = {0: "first", 1: "second", 2: "third"}.get(column)
        return f"column {column} ({f'the {place}, ' if place else ''}counting from 0)"


@dataclass
class Remarks:
    """What reading has found that the user should know."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those that weaken a verdict
    labels: list[str] = field(default_factory=list)  # warnings of odd labels, which may explain a short episode
    clocks: list[str] = field(default_factory=list)  # how the times were read
    columns: list[str] = field(default_factory=list)  # what was read from a column that was given by its number


def folded(name: str) -> str:
    """Strip a header of its letter case and stray spaces, for comparing."""
    return re.sub(r"\s+", "_", name.strip(' \t\u00a0\ufeff\u200b#"').casefold())


def natural_order(text: str) -> list[Any]:
    """A key that sorts run2 before run10."""
    parts = re.split(r"0*(\d+)", text)
    return [*((len(part), part) if index % 2 else part for index, part in enumerate(parts)), text]


def cell_as_text(value: object) -> str:
    """Write a value of JSON or of a workbook as a text file would hold it."""
    if isinstance(value, float):  # with a fourth decimal, the point cannot be taken for a thousands separator
        return re.sub(r"^(-?\d{1,3}\.\d{3})$", r"\g<1>0", repr(value))
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.6f} sec"
    return "" if value is None else str(value).encode(errors="replace").decode().strip()
