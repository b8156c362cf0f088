"""Reads the columns that are no signals, since they may mark crashes or tell drives apart."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .coded import ROWS_SAMPLED, Coder, Column, is_measurement, value_of
from .columns import reference
from .dropped_rows import samples_only
from .flags import is_named_for_crashes, says_crash
from .table import Chunk, Table


class OtherColumns:
    """For each file, call `start_file`, `add` for each chunk, and `end_file`. Then call `finish`.

    A column that varies as freely as a measurement is no flag or label, and is dropped as soon as that shows.
    """

    def __init__(self) -> None:
        self.numeric: list[str] = []  # the unused columns that may be signals
        self._coders: dict[str, Coder] = {}
        self._measurements: set[str] = set()
        self._not_kept: dict[str, str] = {}  # the headers of those, and of columns that some file could not give
        self._files: list[tuple[int, dict[str, np.ndarray]]] = []  # each one's number of rows, and its codes
        self._names: dict[int, str] = {}  # of the present file's columns
        self._keyed: set[int] = set()
        self._pieces: dict[int, list[np.ndarray]] = defaultdict(list)

    def start_file(self, table: Table, located: Mapping[str, int], unused: list[int], keyed: set[int]) -> set[int]:
        """Choose the columns to read: those that a key names, and the `unused` ones that are no measurements."""
        names = {i: name for i in unused if (name := reference(table, i)) not in self._measurements}
        if not table.has_order:  # such formats may hold arrays of any shape
            self._not_kept |= {names.pop(i): table.names[i] for i in list(names) if not table.first_rows([i], 1)}
        new = [i for i, name in names.items() if name not in self._coders]
        if new and (first := table.first_rows(sorted({*new, *located.values()}), ROWS_SAMPLED)):
            sample = samples_only(first, located, (), [])
            for i in new if len(sample.rows) else ():
                if isinstance(value_of(sample.columns[i][0].as_py()), float):
                    self.numeric.append(names[i])
                if is_measurement(sample.columns[i]):
                    self._drop(names.pop(i), table.names[i])
        self._keyed = keyed
        self._names = names | {i: reference(table, i) for i in sorted(keyed)}
        for i, name in self._names.items():
            self._coders.setdefault(name, Coder(name, table.names[i]))
        return set(self._names)

    def _drop(self, name: str, header: str) -> None:
        self._measurements.add(name)
        self._not_kept[name] = header

    def add(self, chunk: Chunk) -> None:
        for i, name in list(self._names.items()):
            coder = self._coders[name]
            if coder.is_full and i not in self._keyed:
                self._drop(self._names.pop(i), coder.header)
                continue
            try:
                self._pieces[i].append(coder.encode(chunk.columns[i]))
            except pa.ArrowNotImplementedError:
                raise InputError(f"the column {name!r} holds neither numbers nor text; add it to `ignore`") from None

    def end_file(self, kept_rows: Any, count: int, settled: set[int]) -> dict[int, Column]:
        """Return the file's columns, cut to its `count` kept rows. All but the `settled` ones are kept for `finish`."""
        codes = {i: np.concatenate(self._pieces[i])[kept_rows] for i in self._names}
        self._pieces.clear()
        self._files.append((count, {name: codes[i] for i, name in self._names.items() if i not in settled}))
        return {i: self._coders[name].column(codes[i]) for i, name in self._names.items()}

    def finish(self) -> list[Column]:
        """Join the files' columns, and return those that vary or say crash. A file that lacks one has empty cells."""
        found = []
        for name in dict.fromkeys(name for _, own in self._files for name in own if name not in self._measurements):
            codes = np.concatenate([own.pop(name, np.zeros(count, np.uint8)) for count, own in self._files])
            column = self._coders[name].column(codes)
            if (codes != codes[0]).any() or is_named_for_crashes(column.header) or says_crash(column.values[codes[0]]):
                found.append(column)
        for name, header in self._not_kept.items():
            if is_named_for_crashes(header):  # without its cells, any row may be a crash
                always = np.ones(sum(count for count, _ in self._files), np.uint8)
                found.append(Column(name, header, always, ["", 1.0]))
        return found
