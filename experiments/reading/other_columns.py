"""Reads the columns that are no signals, since they may mark crashes or tell drives apart."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..shared.columns import ROWS_SAMPLED, Coder, Column, is_measurement, value_of
from ..shared.flags import is_named_for_crashes, may_say_much
from .rows.columns import reference
from .rows.dropped_rows import samples_only
from .table import Chunk, Table


class OtherColumns:
    """For each file, call `start_file`, `add` for each chunk, and `end_file`. Then call `finish`.

    A column that varies as freely as a measurement is no flag or label, and is dropped as soon as that shows.
    """

    def __init__(self) -> None:
        self.numeric: list[str] = []  # the unused columns that may be signals
        self._coders: dict[str, Coder] = {}
        self._unread: set[str] = set()  # columns that some file could not give
        self._files: list[tuple[int, dict[str, np.ndarray]]] = []  # each one's number of rows, and its codes
        self._open: dict[int, Coder] = {}  # for the columns of the present file
        self._keyed: set[int] = set()
        self._pieces: dict[int, list[np.ndarray]] = defaultdict(list)

    def start_file(self, table: Table, located: Mapping[str, int], unused: list[int], keyed: set[int]) -> set[int]:
        """Choose the columns to read: those that a key names, and the `unused` ones that are no measurements."""
        names = {i: reference(table, i) for i in [*unused, *sorted(keyed)]}
        new = {i for i in unused if names[i] not in self._coders}
        self._open = {i: self._coders.setdefault(name, Coder(name, table.names[i])) for i, name in names.items()}
        self._keyed = keyed
        for i in unused if not table.has_order else ():  # such formats may hold arrays of any shape
            if not table.first_rows([i], 1):
                self._unread.add(self._open.pop(i).name)
                new.discard(i)
        if new and (first := table.first_rows(sorted({*new, *located.values()}), ROWS_SAMPLED)):
            sample = samples_only(first, located, (), [])
            for i in new if len(sample.rows) else ():
                if isinstance(value_of(sample.columns[i][0].as_py()), float):
                    self.numeric.append(names[i])
                self._open[i].is_dropped = is_measurement(sample.columns[i])
        self._open = {i: coder for i, coder in self._open.items() if i in keyed or not coder.is_dropped}
        return set(self._open)

    def add(self, chunk: Chunk) -> None:
        for i, coder in list(self._open.items()):
            if coder.is_full and i not in self._keyed:
                self._open.pop(i).is_dropped = True
            else:
                self._pieces[i].append(coder.encode(chunk.columns[i]))

    def end_file(self, kept_rows: Any, count: int, settled: set[int]) -> dict[int, Column]:
        """Return the file's columns, cut to its `count` kept rows. All but the `settled` ones are kept for `finish`."""
        codes = {i: np.concatenate(self._pieces[i])[kept_rows] for i in self._open}
        self._pieces.clear()
        self._files.append((count, {coder.name: codes[i] for i, coder in self._open.items() if i not in settled}))
        return {i: coder.column(codes[i]) for i, coder in self._open.items()}

    def finish(self) -> list[Column]:
        """Join the files' columns, and return those that vary or say much. A file that lacks one has empty cells."""
        found = []
        for name, coder in self._coders.items():
            if (coder.is_dropped or name in self._unread) and is_named_for_crashes(coder.header):
                always = np.ones(sum(count for count, _ in self._files), np.uint8)  # any row may be a crash
                found.append(Column(name, coder.header, always, ["", 1.0]))
            elif not coder.is_dropped:
                codes = np.concatenate([own.pop(name, np.zeros(count, np.uint8)) for count, own in self._files])
                column = coder.column(codes)
                if np.ptp(codes) or may_say_much(column):
                    found.append(column)
        return found
