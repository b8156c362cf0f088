"""Fills the empty cells, read as NaN, of logs in which each signal has its own rows."""

from dataclasses import replace

import numpy as np

from stlrisk.risk.arrays import Bools, Ints

from ...errors import InputError
from ...shared.logs import Logs, Remarks
from .episodes import repeated_timestamp

_LONG_HOLD = 10  # of the signal's typical steps


def hold_signals(logs: Logs, trim_start: bool, remarks: Remarks) -> Logs:
    """Hold each value until the signal's next sample. None is carried back in time, or into another episode."""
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
            raise repeated_timestamp(logs.origin, int(firsts[(samples > 1).argmax()]))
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
