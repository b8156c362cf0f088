"""Puts a log's rows into episodes: parts them as the keys ask, sorts each by time, and holds sparse signals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Bools, Ints

from ...errors import InputError
from ...settings.log_keys import LogKeys
from ...shared.logs import Logs, Origins, Remarks
from ..table import Table, natural_order
from .columns import find_all, hint, name_and_value

_SHUFFLED = 0.4
"""Time steps back between half the rows of a shuffled log, and between few of any other."""
_HOW_TO_SPLIT = "name the column that tells them apart, with columns.episode=NAME or columns.controller=NAME"

_LONG_HOLD = 10  # of the signal's typical steps


class KeyedColumn(NamedTuple):
    """A column that a key names."""

    key: str
    column: int
    value: str | None  # from an item NAME:VALUE of `crash_if`


def keyed_columns(table: Table, keys: LogKeys) -> Iterator[KeyedColumn]:
    for key in ("crash_if", "split_by", "split_at"):
        for item in getattr(keys, key):
            reading = name_and_value(table, item) if key == "crash_if" else None
            name, value = reading or (item, None)
            if len(found := find_all(table, name)) != 1:
                raise InputError(
                    f"{table.path} has {len(found) or 'no'} columns called {name!r}, for {key}. {hint(table, name)}"
                )
            yield KeyedColumn(key, found[0], value)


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


def group_rows(
    columns: dict[str, np.ndarray],
    known: dict[str, dict[str, int]],
    origins: Origins,
    keys: LogKeys,
    how_to_part: Callable[[Ints, Ints], str],
) -> Logs:
    """Sort the rows by controller, episode and time. `columns` is emptied, to save memory.

    It has `t`, the signals, and each row's `controller` and `episode` as numbers in `known`. If times clash,
    `how_to_part` gets each row's episode and time, in the order of `origins`, and gives advice for the refusal.
    """
    names = {role: sorted(labels, key=natural_order) for role, labels in known.items()}
    places = {role: np.argsort([known[role][name] for name in names[role]]).astype(np.int32) for role in known}
    width = len(names["episode"])
    group = places["controller"][columns.pop("controller")] * width + places["episode"][columns.pop("episode")]
    times = columns.pop("t")
    if (np.diff(group) < 0).any():
        short = group.astype(np.uint16) if group.max() < 2**16 else group  # short keys get a radix sort
        origins.order = np.argsort(short, kind="stable")
        group = group[origins.order]
        times = times[origins.order]
    inside = np.diff(group) == 0
    edges = np.concatenate([[0], np.flatnonzero(~inside) + 1, [len(group)]])
    try:
        was_sorted = _sort_by_time(times, edges, inside, origins, keys)
        if not keys.hold and (repeats := np.flatnonzero((np.diff(times) == 0) & inside)).size:
            raise _repeated_timestamp(origins, int(repeats[0]))
    except InputError as error:
        raise InputError(f"{error}. {how_to_part(group, times)}") from None
    times -= np.repeat(times[edges[:-1]], np.diff(edges))
    order = slice(None) if origins.order is None else origins.order
    controllers, episodes = np.divmod(group[edges[:-1]], width)
    return Logs(
        controllers=[names["controller"][number] for number in controllers.tolist()],
        labels=[names["episode"][number] for number in episodes.tolist()],
        edges=edges,
        times=times,
        signals={name: columns.pop(name)[order] for name in list(columns)},
        origin=origins,
        was_sorted=was_sorted and not keys.sort_rows,
    )


def _repeated_timestamp(origins: Origins, first: int) -> InputError:
    return InputError(
        f"{origins(first + 1)}: repeated timestamp, the same as at {origins(first)}. Remove one; "
        f"if they are different episodes, {_HOW_TO_SPLIT}"
    )


def _sort_by_time(times: Ints, edges: Ints, inside: Bools, origins: Origins, keys: LogKeys) -> bool:
    """Sort each episode of `times` and `origins` in place, and return whether any needed it."""
    steps_back = np.flatnonzero((np.diff(times) < 0) & inside)
    if not steps_back.size:
        return False
    is_allowed = keys.sort_rows or len(steps_back) >= _SHUFFLED * inside.sum()
    order = origins.order = np.arange(len(times)) if origins.order is None else origins.order
    for episode in np.flatnonzero(np.diff(np.searchsorted(steps_back, edges))).tolist():
        rows = slice(edges[episode], edges[episode + 1])
        by_time = _stable_order(times[rows])
        if not is_allowed and _is_interleaved(times[rows], by_time, keys.hold):
            restart = edges[episode] + np.diff(times[rows]).argmin() + 1
            raise InputError(
                f"{origins(restart)}: time starts again, so this may be a second drive. If it is, {_HOW_TO_SPLIT}, or "
                "put each in a file of its own. If it is one drive with its rows out of order, set sort_rows=true"
            )
        times[rows] = times[rows][by_time]
        order[rows] = order[rows][by_time]
    return True


def _stable_order(times: Ints) -> Ints:
    """Sort stably. The plain sort is several times as fast, and gives the same order unless times repeat."""
    order = np.argsort(times)
    return order if np.diff(times[order]).all() else np.argsort(times, kind="stable")


def _is_interleaved(times: Ints, by_time: Ints, may_repeat: bool) -> bool:
    """Whether sorting would shuffle rising stretches of rows into each other, like two packs of cards.

    A late row, or a block in the wrong place, changes stretch at most three times for each step back in time. Drives
    that repeat their timestamps exactly are left to the check for that, unless timestamps `may_repeat`.
    """
    stretch = np.append(0, np.cumsum(np.diff(times) < 0))
    changes = np.count_nonzero(np.diff(stretch[by_time]))
    return bool(changes > 3 * stretch[-1] and (may_repeat or np.diff(times[by_time]).all()))


def hold_signals(logs: Logs, trim_start: bool, remarks: Remarks) -> Logs:
    """Fill each empty cell, read as NaN, with the signal's last sample in that episode."""
    logs = _merge_simultaneous(logs)
    starts = np.repeat(logs.edges[:-1], logs.lengths)
    is_known = np.ones(len(logs.times), bool)
    held = {}
    for name, values in logs.signals.items():
        is_sample = ~np.isnan(values)
        latest = _latest(is_sample)
        has_begun = latest >= starts
        if not (ever := has_begun[logs.edges[1:] - 1]).all():
            raise InputError(
                f"{name} has no sample in {logs.describe(int(ever.argmin()))}; repair or remove that episode"
            )
        if not trim_start and not has_begun.all():
            raise InputError(
                f"{logs.origin(int(has_begun.argmin()))}: {name} has no sample yet, so there is nothing to hold. Set "
                "trim_start=true to start each episode once every signal has one, which leaves what came before "
                "unchecked"
            )
        is_known &= has_begun
        held[name] = values[latest]
        if not is_sample.all():
            remarks.notes.append(f"Each value of {name} was held until its next sample, as hold asks.")
            ages = np.where(has_begun, logs.times - logs.times[latest], 0)
            steps = np.diff(logs.times[is_sample])[np.diff(starts[is_sample]) == 0]
            if ages.max() > (_LONG_HOLD * np.median(steps) if steps.size else 0):
                held_for = f"{ages.max() / 1e9:g} s, up to {logs.origin(int(ages.argmax()))}"
                remarks.warnings.append(f"A value of {name} was held for {held_for}; that time is unseen.")
    if "crashed" in held:  # it stays on, so that trimming cannot remove a crash
        held["crashed"] = (_latest(np.nan_to_num(logs.signals["crashed"]) != 0) >= starts).astype(float)
    logs = replace(logs, signals=held)
    return logs if is_known.all() else _trimmed(logs, is_known, remarks)


def _merge_simultaneous(logs: Logs) -> Logs:
    """Merge the rows that share a timestamp. Refuse them if a signal is in two."""
    is_new = np.append(True, np.diff(logs.times) != 0)
    is_new[logs.edges[:-1]] = True
    firsts = np.flatnonzero(is_new)
    merged = {}
    for name, values in logs.signals.items():
        samples = np.add.reduceat(~np.isnan(values), firsts, dtype=np.int64)
        if name != "crashed" and (samples > 1).any():
            raise _repeated_timestamp(logs.origin, int(firsts[(samples > 1).argmax()]))
        merged[name] = np.fmax.reduceat(values, firsts)
    return replace(_only(logs, firsts), signals=merged)


def _only(logs: Logs, rows: Ints) -> Logs:
    edges = np.searchsorted(rows, logs.edges)
    times = logs.times[rows]
    times -= np.repeat(times[edges[:-1]], np.diff(edges))
    signals = {name: values[rows] for name, values in logs.signals.items()}
    return replace(logs, edges=edges, times=times, signals=signals, origin=logs.origin.only(rows))


def _latest(is_marked: Bools) -> Ints:
    """For each row, find the last marked row up to it, or -1."""
    return np.maximum.accumulate(np.where(is_marked, np.arange(len(is_marked)), -1))


def _trimmed(logs: Logs, is_known: Bools, remarks: Remarks) -> Logs:
    rows = np.flatnonzero(is_known)
    cuts = logs.times[rows[np.searchsorted(rows, logs.edges[:-1])]] / 1e9
    remarks.warnings.append(
        f"Up to {cuts.max():g} s at the start of {np.count_nonzero(cuts)} episode(s) is unchecked, since some signal "
        "had no sample yet. Windows count from the end of that."
    )
    return _only(logs, rows)
