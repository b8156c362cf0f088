"""Guesses every setting that a refused file needs. The guesses are shown to the user, and never applied."""

import re
import shlex
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pyarrow as pa

from stlrisk.risk.arrays import Floats

from ...settings.log_keys import LogKeys, TimeUnit
from ..other_columns import ColumnEncoder, is_measurement
from ..rows.cells import is_empty
from ..rows.columns import find_all, reference, step_column, time_options
from ..rows.steps import as_counts
from ..rows.times import NANOSECONDS, is_date, orders_that_fit, stated_unit
from ..table import Table, folded
from .merged_drives import separating

_ROWS_SAMPLED = 10_000
_MOST_COLUMNS = 500
_SMALL_UNITS: tuple[TimeUnit, ...] = ("s", "ms", "us", "ns")


def needed_settings(subject: str, table: Table, signals: Sequence[str], keys: LogKeys, window: float) -> str:
    """Write the lines of guesses to add to a refusal, if there are any. `window` is the specs' shortest, in seconds."""
    first = table.first_rows(range(min(len(table.names), _MOST_COLUMNS)), _ROWS_SAMPLED)
    sample = first.columns if first else {}
    settings: dict[str, str] = {}  # each override, and what to check about it
    columns = {name: find_all(table, keys.columns.get(name) or name) for name in signals if name != "t"}
    taken = {found[0] for found in columns.values() if len(found) == 1}
    time = None
    if keys.dt is None:
        time = _guess_time(table, sample, keys.columns.get("t"), taken, settings)
    elif not table.has_header and len(table.names) > len(columns) and 0 in sample and _rises(sample[0]):
        taken.add(0)
    if time is not None:
        taken.add(time)
        if time in sample:
            settings |= _guess_unit_or_order(table, time, sample[time], keys, window)
        if time in sample and "episode" not in keys.columns and not find_all(table, "episode"):
            sample = _guess_episodes(table, sample, time, taken, settings)
    for name, found in columns.items():
        column = found[0] if found else _guess_signal(table, keys.columns.get(name) or name, taken)
        if column is None:
            return ""
        if len(found) != 1:
            settings[f"columns.{name}={reference(table, column)}"] = f"if {name} is {table.label(column)}"
        taken.add(column)
        if column in sample:
            empty = is_empty(sample[column])
            if empty.true_count and not keys.hold:
                settings["hold=true"] = "if an empty cell means that the signal keeps its last value"
            if empty[0].as_py() and not keys.trim_start:
                settings["trim_start=true"] = "if the time before every signal has a sample may go unchecked"
    if not settings:
        return ""
    together = f"Together: {shlex.join(settings)}"
    checks = [f"  {override}: {check}" for override, check in settings.items()]
    return "\n".join(["", f"{subject} seems to need these settings. Check each guess:", *checks, together])


def _numbers(array: Any) -> Floats:
    counts = as_counts(array)
    return np.asarray(counts[np.isfinite(counts)])


def _rises(array: Any) -> bool:
    steps = np.diff(_numbers(array))
    return bool(np.isinf(as_counts(array)).all() or (steps.size and (steps > 0).mean() > 0.7))


def _guess_time(
    table: Table, sample: dict[int, Any], named: str | None, taken: set[int], settings: dict[str, str]
) -> int | None:
    """Guess the time column among those not `taken`, and add the guess to `settings`."""
    options = find_all(table, named) if named else time_options(table.names)
    if len(options) == 1:
        return options[0]
    rising = [i for i, cells in sample.items() if i not in taken and i != step_column(table) and _rises(cells)]
    clocks = [i for i in rising if re.search("time|stamp|clock|date|sec|zeit", folded(table.names[i]))]
    is_first_a_clock = 0 in rising and step_column(table) is None and len(table.names) > 1
    if guesses := options or clocks or ([0] if is_first_a_clock else []):
        settings[f"columns.t={reference(table, guesses[0])}"] = f"if the time is {table.label(guesses[0])}"
        return guesses[0]
    if not named:
        settings["dt=1"] = "with the seconds from one row to the next in place of 1"
    return None


def _guess_episodes(
    table: Table, sample: dict[int, Any], time: int, taken: set[int], settings: dict[str, str]
) -> dict[int, Any]:
    """If times repeat, guess the column that tells the drives apart. Return the sample's rows that have a label."""
    times = ColumnEncoder("").encode(sample[time])
    if len(np.unique(times)) == len(times):
        return sample
    free = {reference(table, i): i for i in sample if i not in taken and not is_measurement(sample[i])}
    columns = []
    for name, i in free.items():
        encoder = ColumnEncoder(name)
        columns.append(encoder.column(encoder.encode(sample[i])))
    # A column that is mostly empty holds a signal with rows of its own.
    found = separating([each for each in columns if (each.codes != 0).mean() > 0.75], np.zeros(len(times), int), times)
    if len(found) != 1:
        return sample
    settings[f"columns.episode={found[0].name}"] = f"if each value of {found[0].name!r} is a drive"
    taken.add(free[found[0].name])
    return {i: cells.filter(found[0].codes != 0) for i, cells in sample.items()}


def _guess_unit_or_order(table: Table, column: int, array: Any, keys: LogKeys, window: float) -> dict[str, str]:
    first = str(array[0].as_py())
    if is_date(first):
        is_open = pa.types.is_string(array.type) and len(orders_that_fit(array)) > 1 and not keys.date_order
        return {"date_order=dmy": f"if {first} has the day first; mdy if the month"} if is_open else {}
    stated = stated_unit(table, column)
    steps = np.diff(_numbers(array))
    if keys.time_unit or stated.unit or not (steps > 0).any():
        return {}
    step = float(np.median(steps[steps > 0]))
    largest = float(np.abs(_numbers(array)).max())
    if stated.unknown is None and largest < 9e9 and step <= window:
        return {}
    seconds = {unit: NANOSECONDS[unit] / 1e9 for unit in _SMALL_UNITS}
    since_1970 = [unit for unit in seconds if 1e9 < largest * seconds[unit] < 3e9]
    plausible = [unit for unit in seconds if step * seconds[unit] <= 1 and largest * seconds[unit] < 9e9]
    px4: list[TimeUnit] = ["us"] if "timestamp_sample" in table.names else []
    guesses = px4 + [unit for unit in since_1970 if unit in plausible] + plausible
    unit = guesses[0] if guesses else _SMALL_UNITS[-1]
    return {f"time_unit={unit}": f"if the time step is about {step * seconds[unit]:.3g} s"}


def _guess_signal(table: Table, name: str, taken: set[int]) -> int | None:
    free = {i: folded(other) for i, other in enumerate(table.names) if i not in taken}
    if not table.has_header:
        return next(iter(free), None)
    wanted = folded(name)
    with_word = [i for i, other in free.items() if re.search(rf"(?<![a-z]){re.escape(wanted)}(?![a-z])", other)]
    if with_word:
        return min(with_word, key=lambda i: len(free[i]))
    close = get_close_matches(wanted, list(free.values()), n=1, cutoff=0.7)
    others = [i for i in free if i != step_column(table)]
    return next((i for i in free if free[i] in close), others[0] if len(others) == 1 else None)
