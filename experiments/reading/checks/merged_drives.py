"""Refuses an episode that seems to be several drives, and names the key that parts them."""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Bools, Floats, Ints

from ...errors import InputError
from ...settings.log_keys import LogKeys, shell_quoted
from ...shared.columns import Column
from ...shared.flags import flag_by_behaviour
from ...shared.logs import ROW_KEYS, Logs
from ..table import Table

_PAUSE = 2.5  # typical steps
_LONG_PAUSE = 10
_NEARLY_ALL = 0.9
_JUMP = 3  # times the 90th percentile of a signal's changes
_SHUFFLED = 0.25
_MOST_PAIRED = 8  # columns
_SAMPLED = 100_000
_SUMMARIES = (({"r", "l", "t"}, ""), ({"timesteps", "results", "ep_lengths"}, " columns.controller=timesteps"))
"""What Stable-Baselines3's Monitor and EvalCallback write, and the other keys that each needs."""
RETURN_KEYS = "If it is another drive, set new_episode=on_return; if it is the same one, new_episode=never"


def refuse_summary(table: Table) -> None:
    for names, more in _SUMMARIES:
        if names <= set(table.names):
            raise InputError(
                f"{table.path} is laid out like Stable-Baselines3's lists of episodes, with a total for each and no "
                "samples. To compare such totals, give it to `stlrisk compare`; the keys that follow score it here. "
                f"{ROW_KEYS}{more}; if it is a sample, new_episode=never"
            )


def starts_again(groups: Ints, times: np.ndarray | None, may_repeat: bool = False) -> Bools:
    """Mark the rows of a file at which a label comes back after others, or its time starts again."""
    order = np.argsort(groups, kind="stable")
    inside = np.diff(groups[order]) == 0
    again = inside & (np.diff(order) > 1)
    is_in_blocks = 2 * np.count_nonzero(np.diff(groups)) < len(groups)
    if times is None:
        again &= is_in_blocks
    else:
        gaps = np.diff(times[order])
        pause = (_PAUSE if is_in_blocks else _LONG_PAUSE) * _typical_step(gaps[inside])
        again = (again & (gaps > pause)) | (inside & (gaps < 0 if may_repeat else gaps <= 0))
    found = np.zeros(len(groups), bool)
    found[order[1:]] = again
    return found


def _typical_step(gaps: Ints) -> float:
    """Return the typical step: the lower median, so that one long gap of two is not taken for the step."""
    some = gaps[:: 1 + len(gaps) // _SAMPLED]
    return float(np.quantile(some[some > 0], 0.5, method="lower")) if (some > 0).any() else np.inf


def separating(columns: Sequence[Column], groups: Ints, times: np.ndarray) -> list[Column]:
    """Find one column, or two, within whose values no episode repeats a time. Empty if there are none."""
    labels = [column for column in columns if 1 < len(pd.unique(column.codes)) <= len(times) / 2 + 1]
    labels.sort(key=lambda column: len(column.values))
    for chosen in chain(combinations(labels, 1), combinations(labels[:_MOST_PAIRED], 2)):
        rows = pd.DataFrame(dict(enumerate([groups, *(column.codes for column in chosen)])))
        if rows.duplicated(keep=False).mean() > 0.5 and not rows.assign(t=times).duplicated().any():
            return list(chosen)
    return []


def how_to_part(columns: Sequence[Column], groups: Ints, times: np.ndarray, has_labels: bool, keys: LogKeys) -> str:
    """For a log whose times clash, advise the key that most likely parts its drives."""
    changes = np.diff(times) <= 0
    # Times that differ by jitter never repeat, so the column must also change where the time starts again.
    fitting = [column for column in columns if (np.diff(column.codes) != 0)[changes & (np.diff(groups) == 0)].all()]
    if found := separating(fitting, groups, times) or separating(columns, groups, times):
        names = " and ".join(repr(column.name) for column in found)
        return f"They differ in {names}, so try {split_key([column.name for column in found], has_labels, keys)}"
    return "If each return of a label or of the time starts a new drive, set new_episode=on_return"


def split_key(names: Sequence[str], has_labels: bool, keys: LogKeys) -> str:
    """Write the override that parts drives by these columns, keeping their labels if they have some."""
    if has_labels or len(names) > 1:
        return keys.extended("split_by", *names)
    return shell_quoted(f"columns.episode={names[0]}")


class MergedDriveChecks:
    """Looks inside sorted episodes for the start of another drive. Boundary i lies between the rows i and i + 1."""

    def __init__(self, logs: Logs, keys: LogKeys, has_episode_column: bool, has_labels: bool) -> None:
        """`has_labels` is true if an episode column or the files' names already tell drives apart."""
        self._logs = logs
        self._keys = keys
        self._is_unnamed = not has_episode_column
        self._has_labels = has_labels
        self._inside = np.ones(len(logs.times) - 1, bool)
        self._inside[logs.edges[1:-1] - 1] = False
        self._gaps = np.diff(logs.times)
        self._step = _typical_step(self._gaps[self._inside])
        self._is_pause = self._gaps > _PAUSE * self._step
        self._are_pauses_rare = np.count_nonzero(self._is_pause & self._inside) < np.count_nonzero(self._inside) / 2
        self._first_boundaries = np.flatnonzero(self._inside)[:_SAMPLED].copy()

    def check(self, columns: Sequence[Column]) -> Iterator[str]:
        """Make every check that the keys leave open. Raises for a refusal, and yields the warnings."""
        if self._keys.new_episode is None:
            self._refuse_returning_labels()
        if self._keys.columns.get("episode", "") is None or self._keys.new_episode == "never":
            return
        for column in columns:
            self._refuse_totals(column)
            self._refuse_end_marks(column)
        for column in columns:
            yield from self._check_runs(column)

    def _refuse_returning_labels(self) -> None:
        """Refuse an episode that pauses, and goes on in another file or after other episodes' rows."""
        logs = self._logs
        pauses = np.flatnonzero(self._inside & self._is_pause)
        order = np.arange(len(logs.times)) if logs.origin.order is None else logs.origin.order
        if not pauses.size or (np.diff(order) < 0)[self._inside].mean() > _SHUFFLED:
            return
        is_apart = np.abs(np.diff(order)) > 1
        is_in_blocks = is_apart[self._inside].mean() < 0.5
        is_long = is_in_blocks | (self._gaps[pauses] > _LONG_PAUSE * self._step)
        changes_file = logs.origin.files(order[pauses]) != logs.origin.files(order[pauses + 1])
        is_return = changes_file | (is_apart[pauses] & is_long & (len(logs.labels) > 1))
        if is_return.any():
            row = int(pauses[is_return][0])
            label = logs.labels[logs.episode_of(row)]
            raise InputError(
                f"{logs.origin(row + 1)}: episode {label} comes back, {self._gaps[row] / 1e9:g} s after it stopped at "
                f"{logs.origin(row)}. {RETURN_KEYS}"
            )

    def _refuse_totals(self, column: Column) -> None:
        """Refuse a list of episodes, in which the time from row to row is in proportion to a column of lengths."""
        lengths = column.numbers[column.codes[self._first_boundaries + 1]]
        gaps = self._gaps[self._first_boundaries]
        if len(gaps) < 8 or not (lengths > 1).all() or (lengths % 1).any() or gaps.std() < 0.1 * gaps.mean():
            return
        rates = gaps / lengths
        if rates.std() / rates.mean() < 0.3 * gaps.std() / gaps.mean():
            raise InputError(
                f"{self._logs.origin(1)}: the time between rows is in proportion to {column.name!r}, as in a list of "
                f"episodes and their lengths. {ROW_KEYS}; if it is a sample, new_episode=never"
            )

    def _refuse_end_marks(self, column: Column) -> None:
        """Refuse a column such as `done`, which is true on single rows, among them each episode's last or first."""
        if not column.is_binary:
            return
        edges = self._logs.edges
        is_on = (column.numbers == 1)[column.codes]
        if np.count_nonzero(is_on[1:] & is_on[:-1]) > 0.1 * np.count_nonzero(is_on):
            return
        opens = is_on[edges[:-1]].all()
        boundaries = np.flatnonzero((is_on[1:] if opens else is_on[:-1]) & self._inside)
        if not boundaries.size:
            return
        is_aligned = opens or is_on[edges[1:] - 1].mean() >= _NEARLY_ALL
        if (is_aligned and self._is_unnamed) or ((is_aligned or self._is_unnamed) and self._breaks_at(boundaries)):
            where = self._logs.origin(int(boundaries[0]) + int(opens))
            raise InputError(
                f"{where}: the unused column {column.name!r} is true on single "
                f"rows, as if to mark where drives {'start' if opens else 'end'}. If it does, set "
                f"{self._keys.extended('split_at', column.name)}; if not, {self._keys.extended('ignore', column.name)}"
            )

    def _check_runs(self, column: Column) -> Iterator[str]:
        """Refuse a column whose runs of one value seem to be drives. Only warn if they may as well be laps."""
        logs = self._logs
        boundaries = np.flatnonzero((column.codes[1:] != column.codes[:-1]) & self._inside)
        if not 0 < len(boundaries) < np.count_nonzero(self._inside) / 2:
            return
        if self._pauses_at(boundaries):
            raise self._several_drives(column, boundaries)
        starts = np.sort(np.concatenate([logs.edges[:-1], boundaries + 1]))
        episodes = logs.episode_of(starts)
        lengths = np.diff(np.append(starts, len(column.codes)))
        returns = len(pd.unique(episodes * len(column.values) + column.codes[starts])) < len(starts)
        if returns or (lengths == 1).mean() > 0.25 or (np.bincount(episodes) > 1).mean() < _NEARLY_ALL:
            return
        is_alone = len(set(logs.controllers)) == len(logs.labels)
        flag = flag_by_behaviour(column, logs.edges) if len(np.unique(column.codes[starts])) == 2 else None
        if flag and flag.is_suspect:
            # A crash stops a car abruptly too, so a jump is no evidence. Two halves, or a jump back to the start, are.
            are_halves = lengths.min() >= 0.75 * lengths.max() and not column.is_boolean
            texts_are_names = column.is_text and (is_alone or are_halves)
            numbers_are_names = not column.is_text and is_alone and are_halves
            names_drives = self._is_unnamed and (texts_are_names or numbers_are_names)
            if not names_drives and not (are_halves and self._restarts_at(boundaries)):
                return  # it withholds the verdict as a flag
            marks = self._keys.extended("crash_if", *flag.marks)
            raise self._several_drives(column, boundaries, f"if it marks crashes, {marks}; ")
        are_alike = np.quantile(lengths, 0.25) >= lengths.mean() / 4
        may_name = self._is_unnamed and (is_alone or (column.is_text and are_alike))
        if self._breaks_at(boundaries) or (may_name and not self._is_smooth_at(boundaries)):
            raise self._several_drives(column, boundaries)
        if self._is_unnamed:
            yield f"The {self._runs_advice(column)}."

    def _several_drives(self, column: Column, boundaries: Ints, other: str = "") -> InputError:
        return InputError(f"{self._logs.origin(int(boundaries[0]) + 1)}: the {self._runs_advice(column, other)}")

    def _runs_advice(self, column: Column, other: str = "") -> str:
        key = split_key([column.name], self._has_labels, self._keys)
        return (
            f"unused column {column.name!r} splits the rows into runs. If they are separate drives, set {key}; {other}"
            f"if not, {self._keys.extended('ignore', column.name)}"
        )

    def _pauses_at(self, boundaries: Ints) -> bool:
        return bool(self._are_pauses_rare and self._is_pause[boundaries].mean() >= _NEARLY_ALL)

    def _changes(self, boundaries: Ints) -> Iterator[tuple[Floats, float, float]]:
        """Yield for each moving signal: its changes there, the 90th percentile of its others, and its range."""
        elsewhere = self._inside.copy()
        elsewhere[boundaries] = False
        others = np.flatnonzero(elsewhere)
        others = others[:: 1 + len(others) // _SAMPLED]
        for name, values in self._logs.signals.items():
            with np.errstate(invalid="ignore"):
                at_boundaries, usual = (
                    np.nan_to_num(np.abs(values[rows + 1] - values[rows])) for rows in (boundaries, others)
                )
            if name != "crashed" and usual.size and (usual.any() or at_boundaries.any()):
                yield at_boundaries, float(np.quantile(usual, 0.9)), float(np.ptp(np.nan_to_num(values[others])))

    def _breaks_at(self, boundaries: Ints) -> bool:
        """Whether the time pauses there, or every signal jumps."""
        jumps = [np.median(at_boundaries) > _JUMP * usual for at_boundaries, usual, _ in self._changes(boundaries)]
        return self._pauses_at(boundaries) or (bool(jumps) and all(jumps))

    def _restarts_at(self, boundaries: Ints) -> bool:
        """Whether the signals jump back to about where their episodes began."""
        firsts = self._logs.edges[self._logs.episode_of(boundaries)]
        return self._breaks_at(boundaries) and all(
            np.median(np.abs(values[boundaries + 1] - values[firsts]))
            <= np.median(np.abs(values[boundaries] - values[firsts])) / 4
            for values in self._logs.signals.values()
        )

    def _is_smooth_at(self, boundaries: Ints) -> bool:
        """Whether every signal moves in small steps, and goes on so across every boundary."""
        smooth = [
            0 < usual <= spread / 4 and at_boundaries.max() <= _JUMP * usual
            for at_boundaries, usual, spread in self._changes(boundaries)
        ]
        return bool(smooth) and all(smooth)
