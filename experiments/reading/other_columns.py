"""Reads the columns that are no signals, since they may mark crashes or tell drives apart."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..shared.columns import Column, Value, as_text, value_of
from ..shared.outcome_words import is_named_for_crashes, says_crash, says_success
from .rows.cells import decoded
from .rows.columns import reference
from .rows.dropped_rows import samples_only
from .table import Chunk, Table

_ROWS_SAMPLED = 2000
_MOST_LEVELS = 50  # more distinct values than this, changing on most rows, may be a measurement's
_MOST_VALUES = 1 << 20


def is_measurement(array: Any) -> bool:
    """Whether a column's first cells vary too freely for a flag or a label."""
    if pa.types.is_nested(array.type):
        return True
    encoded = decoded(array[:_ROWS_SAMPLED]).dictionary_encode(null_encoding="encode")
    codes = np.asarray(encoded.indices)
    if len(encoded.dictionary) <= _MOST_LEVELS or np.bincount(codes).max() > len(codes) / 4:
        return False
    if (np.diff(codes) != 0).mean() < 0.6:
        return False
    values = map(value_of, encoded.dictionary[:_MOST_LEVELS].to_pylist())
    has_fractions = any(isinstance(value, float) and not value.is_integer() for value in values)
    return has_fractions or len(encoded.dictionary) > 0.6 * len(codes)


class ColumnEncoder:
    """Gives one column's cells the same codes in every chunk and file."""

    def __init__(self, name: str, header: str = "") -> None:
        self.name = name
        self.header = header
        self._values: list[Value] = [""]
        self._by_value: dict[Value, int] = {"": 0}
        self._by_cell: dict[object, int] = {}
        self._is_boolean = False
        self._rows = 0
        self.is_dropped = False  # as a measurement

    @property
    def is_full(self) -> bool:
        """Whether it has shown too many values for a flag or a label."""
        return len(self._by_cell) > min(_MOST_VALUES, max(_ROWS_SAMPLED, 0.6 * self._rows))

    def encode(self, array: Any) -> np.ndarray:
        try:
            encoded = decoded(array).dictionary_encode(null_encoding="encode")
        except pa.ArrowNotImplementedError:
            raise InputError(f"the column {self.name!r} holds neither numbers nor text; add it to `ignore`") from None
        cells = encoded.dictionary.to_pylist()
        self._rows += len(array)
        for cell in cells:
            if cell not in self._by_cell:
                value = value_of(cell)
                self._by_cell[cell] = self._by_value.setdefault(value, len(self._values))
                if len(self._by_value) > len(self._values):
                    self._values.append(value)
                self._is_boolean |= str(cell).casefold() in ("true", "yes")
        codes = np.array([self._by_cell[cell] for cell in cells], np.min_scalar_type(len(self._by_value)))
        return np.asarray(codes[np.asarray(encoded.indices)])

    def column(self, codes: np.ndarray) -> Column:
        return Column(self.name, self.header, codes, self._values, self._is_boolean)


class OtherColumns:
    """For each file, call `start_file`, `add` for each chunk, and `end_file`. Then call `finish`.

    A column that varies as freely as a measurement is no flag or label, and is dropped as soon as that shows.
    """

    def __init__(self) -> None:
        self.numeric: list[str] = []  # the unused columns that may be signals
        self._encoders: dict[str, ColumnEncoder] = {}
        self._unread: set[str] = set()  # columns that some file could not give
        self._files: list[tuple[int, dict[str, np.ndarray]]] = []  # each one's number of rows, and its codes
        self._open: dict[int, ColumnEncoder] = {}  # for the columns of the present file
        self._keyed: set[int] = set()
        self._pieces: dict[int, list[np.ndarray]] = defaultdict(list)

    def start_file(self, table: Table, located: Mapping[str, int], unused: list[int], keyed: set[int]) -> set[int]:
        """Choose the columns to read: those that a key names, and the `unused` ones that are no measurements."""
        names = {i: reference(table, i) for i in [*unused, *sorted(keyed)]}
        new = {i for i in unused if names[i] not in self._encoders}
        self._open = {
            i: self._encoders.setdefault(name, ColumnEncoder(name, table.names[i])) for i, name in names.items()
        }
        self._keyed = keyed
        for i in unused:
            if not table.has_order and not table.first_rows([i], 1):  # such formats may hold arrays of any shape
                self._unread.add(self._open.pop(i).name)
                new.discard(i)
        if new and (first := table.first_rows(sorted({*new, *located.values()}), _ROWS_SAMPLED)):
            self._sort_out(new, samples_only(first, located, (), []))
        self._open = {i: encoder for i, encoder in self._open.items() if i in keyed or not encoder.is_dropped}
        return set(self._open)

    def _sort_out(self, columns: set[int], sample: Chunk) -> None:
        """Tell from a file's first rows which of these columns hold numbers, and which are measurements."""
        if not len(sample.rows):
            return
        for i in columns:
            if isinstance(value_of(sample.columns[i][0].as_py()), float):
                self.numeric.append(self._open[i].name)
            self._open[i].is_dropped = is_measurement(sample.columns[i])

    def add(self, chunk: Chunk) -> None:
        for i, encoder in list(self._open.items()):
            if encoder.is_full and i not in self._keyed:
                self._open.pop(i).is_dropped = True
            else:
                self._pieces[i].append(encoder.encode(chunk.columns[i]))

    def end_file(self, kept_rows: Any, count: int, settled: set[int]) -> dict[int, Column]:
        """Return the file's columns, cut to its `count` kept rows. All but the `settled` ones are kept for `finish`."""
        codes = {i: np.concatenate(self._pieces[i])[kept_rows] for i in self._open}
        self._pieces.clear()
        self._files.append((count, {encoder.name: codes[i] for i, encoder in self._open.items() if i not in settled}))
        return {i: encoder.column(codes[i]) for i, encoder in self._open.items()}

    def finish(self) -> list[Column]:
        """Join the files' columns, and return those that vary or say much. A file that lacks one has empty cells."""
        found = []
        for name, encoder in self._encoders.items():
            if (encoder.is_dropped or name in self._unread) and is_named_for_crashes(encoder.header):
                always = np.ones(sum(count for count, _ in self._files), np.uint8)  # any row may be a crash
                found.append(Column(name, encoder.header, always, ["", 1.0]))
            elif not encoder.is_dropped:
                codes = np.concatenate([own.pop(name, np.zeros(count, np.uint8)) for count, own in self._files])
                column = encoder.column(codes)
                if np.ptp(codes) or _may_say_much(column):
                    found.append(column)
        return found


def _may_say_much(column: Column) -> bool:
    """Whether a column that never changes may yet tell of a crash or of success."""
    text = as_text(column.values[column.codes[0]])
    return is_named_for_crashes(column.header) or says_crash(text) or any(map(says_success, (column.header, text)))
