"""A column of flags or labels, from a log or a simulator, kept as a small code for each row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stlrisk.risk.arrays import Bools, Floats

from ..errors import InputError

Value = float | str
"""A cell. Truth values are 0 and 1, and an empty cell is the empty text."""

_WORDS: dict[str, Value] = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0, "none": "", "nan": "", "null": ""}
MANY_TEXTS = "..."
"""Stands for a stretch of texts that were too many to keep."""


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


def is_on(column: Column, key: str, value: str | None = None) -> Bools:
    """Mark the rows that hold `value`, or without one those that are not zero, false or empty."""
    if value is None:
        if column.is_text:
            text = column.values[int(np.isnan(column.numbers).argmax())]
            fix = f"give the value that marks a crash, as in {column.name}:{text}" if key == "crash_if" else ""
            raise InputError(f"{column.name!r} in {key} holds text, such as {text!r}; {fix or 'use split_by'}")
        return np.asarray((column.numbers != 0)[column.codes])
    wanted = as_text(value_of(value.removeprefix("not "))).casefold()
    matches = np.array([as_text(own).casefold() == wanted for own in column.values])
    return np.asarray((matches != value.startswith("not "))[column.codes])
