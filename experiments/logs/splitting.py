"""Parts a file's episodes further, and marks crashes, as the user's keys ask."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Bools, Ints

from ..errors import InputError
from .columns import find_all, hint
from .table import Table, splits
from .unused import Column, as_text, value_of


def column_named(table: Table, key: str, name: str) -> int:
    found = find_all(table, name)
    if len(found) != 1:
        raise InputError(
            f"{table.path} has {len(found) or 'no'} columns called {name!r}, for {key}. {hint(table, name)}"
        )
    return found[0]


def read_mark(table: Table, mark: str) -> tuple[int, str | None]:
    """The column and the value in an item of `crash_if`, which is NAME or NAME:VALUE."""
    for name, value in splits(mark):
        if not find_all(table, mark) and find_all(table, name):
            return column_named(table, "crash_if", name), value
    return column_named(table, "crash_if", mark), None


def is_on(column: Column, key: str, value: str | None = None) -> Bools:
    """The rows that hold `value`, or without one those that are not zero, false or empty."""
    if value is None:
        if column.is_text:
            text = column.values[int(np.isnan(column.numbers).argmax())]
            fix = f"give the value that marks a crash, as in {column.name}:{text}" if key == "crash_if" else ""
            raise InputError(f"{column.name!r} in {key} holds text, such as {text!r}; {fix or 'use split_by'}")
        return np.asarray((column.numbers != 0)[column.codes])
    wanted = as_text(value_of(value.removeprefix("not "))).casefold()
    matches = np.array([as_text(own).casefold() == wanted for own in column.values])
    return np.asarray((matches != value.startswith("not "))[column.codes])


def marked_starts(groups: Ints, marks: Sequence[Bools]) -> Bools:
    """The rows that start a drive. A mark is on a drive's last row, or its first if every episode opens with one."""
    order = np.argsort(groups, kind="stable")
    is_first = np.append(True, np.diff(groups[order]) != 0)
    starts = np.zeros(len(groups), bool)
    for mark in marks:
        ordered = mark[order]
        starts[order] |= (ordered if ordered[is_first].all() else np.roll(ordered, 1)) & ~is_first
    return starts


class Splitter:
    """Makes the labels of the parts, such as 7/a for a value of `split_by`, and 7#2 for the second drive called 7."""

    def __init__(self) -> None:
        self.labels: dict[str, int] = {}  # each new label's number
        self._drives: Counter[tuple[int, str]] = Counter()  # so far, by controller and label

    def split(
        self, controllers: Ints, episodes: Ints, names: Sequence[str], by: Sequence[Column], starts: Bools | None
    ) -> np.ndarray:
        """Each row's number in `labels`. With `starts`, each of those rows opens a drive, and so does the file."""
        keys = [controllers, episodes, *(column.codes for column in by)]
        if starts is not None:
            keys.append(pd.Series(starts).groupby(combined(keys)).cumsum().to_numpy())
        parts = combined(keys)
        numbers = []
        for row in np.unique(parts, return_index=True)[1].tolist():
            label = "/".join([names[episodes[row]], *(as_text(column.values[column.codes[row]]) for column in by)])
            if starts is not None:
                self._drives[controllers[row], label] += 1
                label += f"#{self._drives[controllers[row], label]}"
            numbers.append(self.labels.setdefault(label, len(self.labels)))
        return np.asarray(np.array(numbers, np.int32)[parts])


def combined(keys: Sequence[np.ndarray]) -> Ints:
    """One number for each combination of whole numbers, in order of first appearance."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        numbers = pd.factorize(numbers * (int(key.max()) + 1) + key)[0]
    return numbers
