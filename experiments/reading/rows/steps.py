"""Gives times to a log that has none, by counting its rows `dt` apart."""

from typing import Any

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Floats, Ints

from ...errors import InputError
from ..table import Table
from .columns import reference, step_column
from .times import is_date

_MOSTLY = 0.6
_MOST_JITTER = 0.25  # steps


def as_counts(array: Any) -> Floats:
    """Read a column that may be a counter or a clock. Dates are infinite, and other text is NaN."""
    cells = array.to_pandas()
    if cells.dtype.kind in "mM" or is_date(str(cells.iloc[0])):
        return np.full(len(cells), np.inf)
    numbers = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")
    return np.asarray(numbers.to_numpy(np.float64, na_value=np.nan))


def check_counter(table: Table, column: int, counts: Floats, episodes: Ints, rows: Ints, dt: float) -> bool:
    """Return whether `column` is a counter or a clock. Refuse one that does not rise by 1, or dt, in every row."""
    order = np.argsort(episodes, kind="stable")
    inside = np.diff(episodes[order]) == 0
    if not inside.any():
        return False
    with np.errstate(invalid="ignore"):
        rises = np.diff(counts[order])[inside]
    mostly_rises = (rises > 0).mean() >= (1 - _MOSTLY if (rises >= 0).all() else _MOSTLY)
    if not (column == step_column(table) or np.isinf(counts).any() or mostly_rises):
        return False
    fits = [rises == 1, *(np.abs(rises / (dt * 10**power) - 1) <= _MOST_JITTER for power in (0, 3, 6, 9))]
    best = max(fits, key=np.count_nonzero)
    if best.all():
        return True
    row = rows[order][1:][inside][best.argmin()]
    name = reference(table, column)
    raise InputError(
        f"{table.path}, row {row}: {table.label(column)} looks like a step number or a time, but does "
        f"not go up by one step here. Set 'columns.t={name}' to go by it (with dt it numbers the steps, and without "
        "it is the time), columns.t=null to count the rows all the same, or columns.episode=NAME for several drives"
    )


def check_no_row_is_missing(table: Table, episodes: Ints, rows: Ints) -> None:
    """Refuse a blank line, which may be a lost sample. Blank lines between all the rows are only spacing."""
    inside = np.diff(episodes) == 0
    gaps = np.diff(rows)[inside]
    if gaps.size and gaps.max() > gaps.min():
        raise InputError(
            f"{table.path}: the gap above row {rows[1:][inside][gaps.argmax()]} may be a missing sample or the start "
            "of another drive, and dt counts rows; remove it, or add a column of step numbers"
        )
