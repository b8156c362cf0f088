"""Reads the columns that are no signals: those that the user's keys name, and unused ones that may matter."""

from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa

from stlrisk.risk.arrays import Bools

from ..errors import InputError
from . import text
from .columns import find_all, reference
from .flags import is_named_for_crashes, says_crash
from .splitting import column_named, is_on, read_mark
from .table import Chunk, Dialect, Table, folded
from .unused import Coder, Column, is_measurement, value_of

Columns = dict[str, np.ndarray]
_PREFIX = "other "  # no signal's name has a space


class OtherColumns:
    """For each file: `choose`, `encode` each chunk, `mark_crashes`, and `take`. Then `finish`."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._coders: dict[str, Coder] = {}
        self._measurements: set[str] = set()  # they are not read again
        self._headers: dict[str, str] = {}  # of every column that is not used
        self._unread: set[str] = set()  # in some file
        self._numeric: dict[str, None] = {}
        self._files: list[tuple[int, Columns]] = []  # each one's number of rows, and its unused columns
        self._unused: dict[int, str] = {}  # of the present file, as are the next three
        self._named: dict[int, str] = {}
        self._marks: list[tuple[int, str | None]] = []
        self._keyed: dict[str, list[int]] = {}

    @property
    def numeric(self) -> list[str]:
        return list(self._numeric)

    def named_in(self, table: Table) -> set[int]:
        """The columns whose role the user has given."""
        self._marks = [read_mark(table, mark) for mark in self._dialect.crash_if]
        for key, names in (("split_by", self._dialect.split_by), ("split_at", self._dialect.split_at)):
            self._keyed[key] = [column_named(table, key, name) for name in names]
        named = [*(column for column, _ in self._marks), *self._keyed["split_by"], *self._keyed["split_at"]]
        self._named = {column: reference(table, column) for column in named}
        return {*named, *(column for name in self._dialect.ignore for column in find_all(table, name))}

    def choose(self, table: Table, used: Collection[int], reopen: Callable[[], Table]) -> set[int]:
        """The columns to read besides those `used`. A large file's measurements are found in its first chunk."""
        settled = {*used, *self.named_in(table)}
        free = {i: reference(table, i) for i in range(len(table.names)) if i not in settled}
        self._headers |= {name: table.names[i] for i, name in (free | self._named).items()}
        self._unused = {i: name for i, name in free.items() if name not in self._measurements}
        is_whole = not table.has_order  # such formats are in memory, and refuse an array of another shape when asked
        if is_whole:
            self._unread |= {name for i, name in self._unused.items() if not _can_be_read(table, i)}
            self._unused = {i: name for i, name in self._unused.items() if _can_be_read(table, i)}
        elif self._unused and table.path.stat().st_size > text.BLOCK:
            for chunk in islice(reopen().chunks(sorted(self._unused)), 1):
                self._drop_measurements(chunk)
        return {*self._unused, *self._named}

    def _drop_measurements(self, chunk: Chunk) -> None:
        for column, name in list(self._unused.items()):
            cells = chunk.columns[column]
            if name not in self._coders and len(cells) and isinstance(value_of(cells[0].as_py()), float):
                self._numeric[name] = None
            if name in self._coders and not self._coders[name].is_full:
                continue
            if name in self._coders or is_measurement(cells):
                self._measurements.add(name)
                del self._unused[column]

    def encode(self, chunk: Chunk) -> Columns:
        self._drop_measurements(chunk)
        codes = {}
        for column, name in (self._unused | self._named).items():
            try:
                codes[_PREFIX + name] = self._coders.setdefault(name, Coder(name, self._headers[name])).encode(
                    chunk.columns[column]
                )
            except pa.ArrowNotImplementedError:
                raise InputError(f"the column {name!r} holds neither numbers nor text; add it to `ignore`") from None
        return codes

    def _column(self, name: str, columns: Columns) -> Column:
        return self._coders[name].column(columns[_PREFIX + name])

    def mark_crashes(self, columns: Columns) -> None:
        """Adds `crash_if` to the signal `crashed`."""
        for name in self._measurements:
            columns.pop(_PREFIX + name, None)
        for column, value in self._marks:
            marked = is_on(self._column(self._named[column], columns), "crash_if", value)
            columns["crashed"] = np.where(marked, 1.0, columns.get("crashed", 0.0))

    def to_split_by(self, columns: Columns) -> list[Column]:
        return [self._column(self._named[column], columns) for column in self._keyed["split_by"]]

    def end_marks(self, columns: Columns) -> list[Bools]:
        return [is_on(self._column(self._named[column], columns), "split_at") for column in self._keyed["split_at"]]

    def of_file(self, columns: Columns) -> list[Column]:
        return [self._column(name, columns) for name in self._unused.values()]

    def take(self, columns: Columns) -> None:
        """Moves this file's codes out of `columns`."""
        codes = {key.removeprefix(_PREFIX): columns.pop(key) for key in list(columns) if key.startswith(_PREFIX)}
        # A column of outcomes stays in view while a value of it is not accounted for, in case that one was mistyped.
        watched = [*self._unused.values(), *(self._named[i] for i, value in self._marks if value is not None)]
        ignored = set(map(folded, self._dialect.ignore))
        self._files.append((len(columns["t"]), {name: codes[name] for name in watched if folded(name) not in ignored}))

    def finish(self) -> list[Column]:
        """The unused columns that vary, as they were read. A file that lacks one has empty cells there."""
        found = []
        for name in dict.fromkeys(name for _, own in self._files for name in own if name not in self._measurements):
            codes = np.concatenate([own.pop(name, np.zeros(rows, np.uint8)) for rows, own in self._files])
            column = self._coders[name].column(codes)
            if (codes != codes[0]).any() or is_named_for_crashes(column.header) or says_crash(column.values[codes[0]]):
                found.append(column)
        for name in sorted(self._measurements | self._unread):
            if is_named_for_crashes(self._headers[name]):  # its cells were not kept, so any row may be a crash
                always = np.ones(sum(rows for rows, _ in self._files), np.uint8)
                found.append(Column(name, self._headers[name], always, ["", 1.0]))
        return found


def _can_be_read(table: Table, column: int) -> bool:
    with suppress(InputError):
        next(table.chunks([column]), None)
        return True
    return False
