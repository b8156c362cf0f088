"""Applies the keys that name columns: `crash_if` marks crashes, and `split_by` and `split_at` part episodes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Bools, Ints

from ...errors import InputError
from ...settings.log_keys import LogKeys
from ..table import Table
from .columns import find_all, hint, name_and_value


class Keyed(NamedTuple):
    """A column that a key names."""

    key: str
    column: int
    value: str | None  # from an item NAME:VALUE of `crash_if`


def keyed_columns(table: Table, keys: LogKeys) -> Iterator[Keyed]:
    for key in ("crash_if", "split_by", "split_at"):
        for item in getattr(keys, key):
            reading = name_and_value(table, item) if key == "crash_if" else None
            name, value = reading or (item, None)
            if len(found := find_all(table, name)) != 1:
                raise InputError(
                    f"{table.path} has {len(found) or 'no'} columns called {name!r}, for {key}. {hint(table, name)}"
                )
            yield Keyed(key, found[0], value)


def marked_starts(groups: Ints, marks: Sequence[Bools]) -> Bools:
    """Find the rows that start a drive. A mark is on a drive's last row, or its first if all groups open with one."""
    order = np.argsort(groups, kind="stable")
    is_first = np.append(True, np.diff(groups[order]) != 0)
    starts = np.zeros(len(groups), bool)
    for mark in marks:
        ordered = mark[order]
        starts[order] |= (ordered if ordered[is_first].all() else np.roll(ordered, 1)) & ~is_first
    return starts


def combined(keys: Sequence[np.ndarray]) -> Ints:
    """Give each combination of whole numbers one number, in order of first appearance."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        numbers = pd.factorize(numbers * (int(key.max()) + 1) + key)[0]
    return numbers
