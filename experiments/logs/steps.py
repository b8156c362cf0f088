"""Times for a log that has none: its rows are `dt` apart."""

from typing import Any

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Floats, Ints
from stlrisk.risk.stl.monitoring.continuous import nanoseconds

from ..errors import InputError
from .columns import reference, step_column
from .dates import is_date
from .table import Table

_MOSTLY = 0.6
_MOST_JITTER = 0.25  # steps


def step_times(steps: Floats, dt: float) -> Ints:
    seconds = steps * dt
    if not np.abs(seconds).max() < 9e9:
        raise InputError(f"dt={dt:g} makes times of over 9e9 s; dt is the seconds from one step to the next")
    return nanoseconds(seconds)


def as_counts(array: Any) -> Floats:
    """A column that may be a counter or a clock. Dates are infinite, and other text is NaN."""
    cells = array.to_pandas()
    if cells.dtype.kind in "mM" or is_date(str(cells.iloc[0])):
        return np.full(len(cells), np.inf)
    numbers = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")
    return np.asarray(numbers.to_numpy(np.float64, na_value=np.nan))


def count_rows(
    table: Table, episodes: Ints, rows: Ints, dt: float, counter: int | None, counts: Floats | None
) -> tuple[Ints, bool]:
    """Each row's time in its episode, and whether the column `counter`, whose values are `counts`, confirms it."""
    order = np.argsort(episodes, kind="stable")
    inside = np.diff(episodes[order]) == 0
    later_rows = rows[order][1:][inside]
    is_confirmed = False
    if counter is not None and counts is not None and inside.any():
        with np.errstate(invalid="ignore"):
            rises = np.diff(counts[order])[inside]
        is_clock = counter == step_column(table) or np.isinf(counts).any() or _mostly_rises(rises)
        if is_clock:
            _check_counter(table, counter, rises, later_rows, dt)
            is_confirmed = True
    if not is_confirmed:
        _check_no_row_is_missing(table, episodes, rows)
    steps = pd.Series(episodes).groupby(episodes).cumcount()
    return step_times(np.asarray(steps, np.float64), dt), is_confirmed


def _mostly_rises(rises: Floats) -> bool:
    return bool((rises > 0).mean() >= _MOSTLY or ((rises >= 0).all() and (rises > 0).mean() >= 1 - _MOSTLY))


def _check_counter(table: Table, column: int, rises: Floats, rows: Ints, dt: float) -> None:
    """It must go up by one in each row, or by dt in some unit."""
    fits = [rises == 1, *(np.abs(rises / (dt * 10**power) - 1) <= _MOST_JITTER for power in (0, 3, 6, 9))]
    best = max(fits, key=np.count_nonzero)
    if best.all():
        return
    name = reference(table, column)
    raise InputError(
        f"{table.path}, row {rows[best.argmin()]}: {table.label(column)} looks like a step number or a time, but does "
        f"not go up by one step here. Set 'columns.t={name}' to go by it (with dt it numbers the steps, and without "
        "it is the time), columns.t=null to count the rows all the same, or columns.episode=NAME for several drives"
    )


def _check_no_row_is_missing(table: Table, episodes: Ints, rows: Ints) -> None:
    """A blank line may be a sample with nothing in it. Blank lines between all the rows are only spacing."""
    inside = np.diff(episodes) == 0
    gaps = np.diff(rows)[inside]
    if gaps.size and gaps.max() > gaps.min():
        raise InputError(
            f"{table.path}: the gap above row {rows[1:][inside][gaps.argmax()]} may be a missing sample or the start "
            "of another drive, and dt counts rows; remove it, or add a column of step numbers"
        )
