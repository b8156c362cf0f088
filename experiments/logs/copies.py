"""Rows that were written twice."""

from collections.abc import Callable, Iterable

import numpy as np

from stlrisk.risk.arrays import Bools

from .table import Table


def exact_copies(columns: Iterable[np.ndarray], times: np.ndarray, reopen: Callable[[], Table]) -> Bools:
    """Which rows are the row above again, in the `columns` that were read and in all the others."""
    is_copy = np.append(False, times[1:] == times[:-1])
    if not is_copy.any():
        return is_copy
    for values in columns:
        is_copy[1:] &= _repeats(values)
    if not is_copy.any():
        return is_copy
    table = reopen()
    suspects = np.flatnonzero(is_copy)
    needed = np.union1d(suspects - 1, suspects)
    rows = _whole_rows(table, needed)
    places = np.searchsorted(needed, suspects)
    is_copy[suspects] = [rows[place] == rows[place - 1] for place in places]
    return is_copy


def _repeats(values: np.ndarray) -> Bools:
    both_empty = np.isnan(values[1:]) & np.isnan(values[:-1])
    return np.asarray((values[1:] == values[:-1]) | both_empty)


def _whole_rows(table: Table, needed: np.ndarray) -> list[str]:
    """As text, in which NaN equals NaN."""
    rows: list[str] = []
    start = 0
    for chunk in table.chunks(range(len(table.names))):
        stop = start + len(chunk.rows)
        here = needed[(start <= needed) & (needed < stop)] - start
        rows += map(repr, zip(*(cells.take(here).to_pylist() for cells in chunk.columns.values()), strict=True))
        start = stop
    return rows
