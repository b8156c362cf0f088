"""Keeps a column of flags or labels as a small code for each row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from stlrisk.risk.arrays import Floats

from ..errors import InputError
from ..reading.rows.cells import decoded

Value = float | str
"""A cell. Truth values are 0 and 1, and an empty cell is the empty text."""

_WORDS: dict[str, Value] = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0, "none": "", "nan": "", "null": ""}
MANY_TEXTS = "..."
"""Stands for a stretch of texts that were too many to keep."""
ROWS_SAMPLED = 2000
_MOST_LEVELS = 50  # more distinct values than this, changing on most rows, may be a measurement's
_MOST_VALUES = 1 << 20


def value_of(cell: object) -> Value:
    text = str(cell).strip()
    if text.casefold() in _WORDS:
        return _WORDS[text.casefold()]
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return text
    return number if abs(number) < 2**53 and "_" not in text else text  # a longer id would lose its last digits


def as_text(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.16g}"


@dataclass(frozen=True)
class Column:
    name: str  # what a user writes in a key for it: its header or its number
    header: str
    codes: np.ndarray  # each row's place in `values`
    values: list[Value]
    is_boolean: bool = False  # its cells are words such as true and false

    def __getitem__(self, rows: Any) -> "Column":
        return replace(self, codes=self.codes[rows])

    @cached_property
    def numbers(self) -> Floats:
        """Each of `values` as a number: 0 for an empty cell, and NaN for text."""
        return np.array([value if isinstance(value, float) else np.nan if value else 0.0 for value in self.values])

    @property
    def is_binary(self) -> bool:
        return bool(np.isin(self.numbers, (0, 1)).all())

    @property
    def has_fractions(self) -> bool:
        return bool((np.nan_to_num(self.numbers) % 1).any())

    @property
    def is_text(self) -> bool:
        return bool(np.isnan(self.numbers).any())


def is_measurement(array: Any) -> bool:
    """Whether a column's first cells vary too freely for a flag or a label."""
    if pa.types.is_nested(array.type):
        return True
    encoded = decoded(array[:ROWS_SAMPLED]).dictionary_encode(null_encoding="encode")
    codes = np.asarray(encoded.indices)
    if len(encoded.dictionary) <= _MOST_LEVELS or np.bincount(codes).max() > len(codes) / 4:
        return False
    if (np.diff(codes) != 0).mean() < 0.6:
        return False
    values = map(value_of, encoded.dictionary[:_MOST_LEVELS].to_pylist())
    has_fractions = any(isinstance(value, float) and not value.is_integer() for value in values)
    return has_fractions or len(encoded.dictionary) > 0.6 * len(codes)


class Coder:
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
        return len(self._by_cell) > min(_MOST_VALUES, max(ROWS_SAMPLED, 0.6 * self._rows))

    def encode(self, array: Any) -> np.ndarray:
        try:
            encoded = decoded(array).dictionary_encode(null_encoding="encode")
        except pa.ArrowNotImplementedError:
            raise InputError(f"the column {self.name!r} holds neither numbers nor text; add it to `ignore`") from None
        cells = encoded.dictionary.to_pylist()
        self._rows += len(array)
        for cell in cells:
            if cell not in self._by_cell:
                self._by_cell[cell] = self._by_value.setdefault(value := value_of(cell), len(self._values))
                if len(self._by_value) > len(self._values):
                    self._values.append(value)
                self._is_boolean |= str(cell).casefold() in ("true", "yes")
        codes = np.array([self._by_cell[cell] for cell in cells], np.min_scalar_type(len(self._by_value)))
        return np.asarray(codes[np.asarray(encoded.indices)])

    def column(self, codes: np.ndarray) -> Column:
        return Column(self.name, self.header, codes, self._values, self._is_boolean)
