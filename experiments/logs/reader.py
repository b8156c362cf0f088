"""Reads log files into episodes."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Floats, Ints

from ..errors import InputError
from .advice import needed_settings
from .cells import Cells, Clock
from .columns import Renamed, by_number, locate, lookalike, nanoseconds_column, possible_counter
from .copies import exact_copies
from .episodes import Logs, Origins, group_rows
from .files import open_table
from .flags import find_flags
from .holding import hold_signals
from .labels import label_warnings, samples_only, with_totals_advice
from .merged import RETURN_KEYS, Seams, how_to_part, refuse_summary, split_key, starts_again
from .other_columns import OtherColumns
from .packed import unpacked_name
from .splitting import Splitter, combined, marked_starts
from .steps import as_counts, count_rows
from .table import SEARCHED, Dialect, Remarks, Table, UnsettledError, check_rows
from .unused import Column

MAX_EPISODES = 1_000_000
MAX_CONTROLLERS = 50
_MOST_OTHERS = 12
_ROLES = ("controller", "episode")
_COUNTS = "the counter"  # no signal can have this name

Columns = dict[str, np.ndarray]


def read_logs(
    files: Sequence[Path],
    signals: Sequence[str],
    renamed: Renamed,
    dialect: Dialect,
    remarks: Remarks,
    params: Sequence[str] = (),
    shortest_window: float = math.inf,
) -> Logs:
    """Without the columns, a file is an episode, and files in several folders have the folder as their controller."""
    reader = _Reader(files, renamed, dialect, remarks)
    for path in files:
        table = open_table(path, signals, renamed, dialect, remarks.notes)
        reopen = partial(open_table, path, signals, renamed, dialect, [])
        if SEARCHED in table.names:
            raise InputError(
                f"{path} holds episodes that a search picked, a biased sample from which no bound follows; to look at "
                "them, give the search's folder to `stlrisk explain`"
            )
        if hidden := set(params) & {*table.names, *renamed}:
            raise InputError(f"the parameter or definition {min(hidden)!r} would hide that column of {path}; rename it")
        if dialect.new_episode is None:
            refuse_summary(table)
        try:
            reader.read(table, _located(table, signals, renamed, dialect), reopen)
        except UnsettledError as error:
            advice = needed_settings(reopen(), signals, renamed, dialect, shortest_window)
            raise InputError(f"{error}{advice}") from None
    logs = reader.finish()
    return hold_signals(logs, dialect.trim_start, remarks) if dialect.hold else logs


def read_other_signals(logs: Logs, files: Sequence[Path], renamed: Renamed, dialect: Dialect) -> list[Floats]:
    """Some of the unused numeric columns, row for row beside the signals of `logs`. None if they cannot be read so."""
    names = {f"column {name}": name for name in logs.other_numbers[:_MOST_OTHERS]}
    if not names:
        return []
    try:
        others = read_logs(files, list(names), {**renamed, **names}, dialect, Remarks())
    except InputError:
        return []
    return [others.signals[name] for name in names] if np.array_equal(others.edges, logs.edges) else []


def _located(table: Table, signals: Sequence[str], renamed: Renamed, dialect: Dialect) -> dict[str, int]:
    if dialect.new_episode == "every_row":  # such episodes need no time
        return locate(table, signals, {**renamed, "t": None}, has_dt=True)
    return locate(table, signals, renamed, dialect.dt is not None)


def _joined(parts: dict[str, list[np.ndarray]]) -> Columns:
    """Empties `parts` as it goes, so that only one column is ever in memory twice."""
    columns = {}
    for name in list(parts):
        pieces = parts.pop(name)
        columns[name] = pieces[0] if len(pieces) == 1 and pieces[0].flags.writeable else np.concatenate(pieces)
    return columns


def _step_numbers(columns: Columns) -> np.ndarray | None:
    """The possible counter, if it does count."""
    counts = columns.get(_COUNTS)
    return counts if counts is not None and np.isfinite(counts).all() and (np.diff(counts) > 0).mean() >= 0.5 else None


class _Reader:
    def __init__(self, files: Sequence[Path], renamed: Renamed, dialect: Dialect, remarks: Remarks) -> None:
        self._files = files
        self._renamed = renamed
        self._dialect = dialect
        self._remarks = remarks
        self._root = Path(os.path.commonpath([file.absolute().parent for file in files]))
        self._known: dict[str, dict[str, int]] = {role: {} for role in _ROLES}  # each label's number
        self._parts: dict[str, list[np.ndarray]] = {}
        self._origins = Origins()
        self._clocks: dict[Clock, None] = {}
        self._layout: set[str] = set()
        self._stems: set[tuple[Path, str]] = set()
        self._copies = 0
        self._first_copy = ""
        self._others = OtherColumns(dialect)
        self._splitter = Splitter()
        self._is_split = bool(dialect.split_by or dialect.split_at or dialect.new_episode in ("on_return", "every_row"))
        self._has_episode_column = False

    def read(self, table: Table, located: dict[str, int], reopen: Callable[[], Table]) -> None:
        path = table.path
        self._layout = self._layout or set(located)
        if differing := self._layout ^ set(located):
            raise InputError(
                f"only one of {self._files[0]} and {path} has a column {min(differing)!r}; make them alike"
            )
        self._warn_of_controller_column(table, located)
        self._remarks.columns += by_number(table, located, self._renamed)
        run_column = lookalike(table, "episode", located, self._renamed)
        if run_column in self._others.named_in(table):
            run_column = None
        run_labels: dict[str, int] = {}
        columns, rows = self._convert(table, located, run_column, run_labels, reopen)
        self._label(table, located, columns, run_column, run_labels)
        self._check_limits(path)
        if "t" in located:
            self._drop_copies(path, columns, rows, reopen)
        if self._is_split:
            self._split(columns, columns["t"] if "t" in located else _step_numbers(columns))
        if "t" not in located:
            self._count_rows(table, located, columns, np.concatenate(rows))
        self._others.take(columns)
        for piece in rows:
            self._origins.add(path, piece)
        for name, values in columns.items():
            self._parts.setdefault(name, []).append(values)

    def finish(self) -> Logs:
        if "controller" not in self._layout and len(self._known["controller"]) > 1:
            self._remarks.notes.append("The logs have no controller column, so each folder is taken as a controller.")
        if self._copies:
            self._remarks.notes.append(
                f"{self._copies} row(s) were exact copies of the row above and were dropped, as at {self._first_copy}."
            )
        for role in _ROLES:
            self._remarks.labels += label_warnings(role, self._known[role], self._dialect)
        self._remarks.warnings += self._remarks.labels
        others = self._others.finish()
        known = self._known | ({"episode": self._splitter.labels} if self._is_split else {})

        def in_order() -> list[Column]:
            return others if self._origins.order is None else [column[self._origins.order] for column in others]

        def advise(groups: Ints, times: Ints) -> str:
            return how_to_part(in_order(), groups, times, self._has_labels, self._dialect)

        logs = group_rows(_joined(self._parts), known, self._origins, list(self._clocks), self._dialect, advise)
        logs = replace(logs, has_episode_column=self._has_episode_column, other_numbers=self._others.numeric)
        others = in_order()
        self._refuse_merged_drives(logs, others)
        may_crash = self._renamed.get("crashed", "") is not None
        return replace(logs, flags=list(find_flags(others, logs.edges))) if may_crash else logs

    @property
    def _has_labels(self) -> bool:
        """Whether `columns.episode` would replace labels that tell drives apart already."""
        return self._has_episode_column or len(self._files) > 1

    def _refuse_merged_drives(self, logs: Logs, others: Sequence[Column]) -> None:
        if len(logs.times) == len(logs.labels):
            return
        seams = Seams(logs, self._dialect, self._has_labels)
        if self._dialect.new_episode is None:
            seams.refuse_returning_labels()
        if self._renamed.get("episode", "") is None or self._dialect.new_episode == "never":
            return
        for column in others:
            seams.refuse_totals(column)
            seams.refuse_end_marks(column)
        for column in others:
            self._remarks.warnings += seams.check_runs(column)

    def _split(self, columns: Columns, times: np.ndarray | None) -> None:
        """Replaces the episodes' numbers with those of their parts."""
        dialect = self._dialect
        by = self._others.to_split_by(columns)
        groups = combined([columns["controller"], columns["episode"], *(column.codes for column in by)])
        starts = marked_starts(groups, self._others.end_marks(columns))
        if dialect.new_episode == "every_row":
            starts[:] = True
        elif dialect.new_episode == "on_return":
            starts |= starts_again(groups, times, dialect.hold)
        is_numbered = bool(dialect.split_at) or dialect.new_episode in ("on_return", "every_row")
        names = list(self._known["episode"])
        columns["episode"] = self._splitter.split(
            columns["controller"], columns["episode"], names, by, starts if is_numbered else None
        )
        self._has_episode_column = True
        if len(self._splitter.labels) > MAX_EPISODES:
            raise InputError(f"split as asked, the logs pass the limit of {MAX_EPISODES:,} episodes")

    def _convert(
        self,
        table: Table,
        located: dict[str, int],
        run_column: int | None,
        run_labels: dict[str, int],
        reopen: Callable[[], Table],
    ) -> tuple[Columns, list[Any]]:
        """The values, and each chunk's rows. With a `run_column`, `episode` holds numbers in `run_labels` for now."""
        cells = Cells(table, self._dialect)
        counter = possible_counter(table, located, self._renamed)
        nanoseconds = nanoseconds_column(table, located["t"]) if "t" in located and not self._dialect.dt else None
        used = {column for column in (*located.values(), run_column, nanoseconds) if column is not None}
        wanted = {0} if self._dialect.skip_rows else set()
        wanted |= used | self._others.choose(table, used, reopen) | ({counter} if counter is not None else set())
        parts: dict[str, list[np.ndarray]] = defaultdict(list)
        rows = []
        count = 0
        for whole in table.chunks(sorted(wanted) or [0]):
            chunk = samples_only(whole, located, self._dialect.skip_rows, self._remarks.notes)
            if not len(chunk.rows):
                continue
            rows.append(chunk.rows)
            stop = count + len(chunk.rows)
            check_rows("the log", self._origins.count + stop)
            with with_totals_advice(chunk, self._dialect.skip_rows):
                times = cells.times(chunk, located["t"]) if "t" in located else np.arange(count, stop)
                if nanoseconds is not None:
                    times = times + cells.numbers(chunk, nanoseconds).astype(np.int64)
                parts["t"].append(times)
                for name, column in located.items():
                    if name in _ROLES:
                        parts[name].append(cells.labels(chunk, column, self._known[name]))
                    elif name != "t":
                        parts[name].append((cells.samples if self._dialect.hold else cells.numbers)(chunk, column))
            count = stop
            for name, values in self._others.encode(chunk).items():
                parts[name].append(values)
            if run_column is not None:
                try:
                    parts["episode"].append(cells.labels(chunk, run_column, run_labels))
                except InputError as error:
                    raise InputError(f"{error}. If it does not name the episodes, set columns.episode=null") from None
            if counter is not None:
                parts[_COUNTS].append(as_counts(chunk.columns[counter]))
            self._check_limits(table.path)
        if not rows:
            raise InputError(
                f"{table.path} has a header and no rows; an episode cannot be left out, so repair or remove it"
            )
        cells.finish()
        if "t" in located:
            self._clocks[cells.clock if nanoseconds is None else Clock("seconds and nanoseconds")] = None
        columns = _joined(parts)
        self._others.mark_crashes(columns)
        return columns, rows

    def _label(
        self,
        table: Table,
        located: dict[str, int],
        columns: Columns,
        run_column: int | None,
        run_labels: dict[str, int],
    ) -> None:
        """Gives each row the controller and the episode that its file has no column for."""
        path = table.path
        folder = path.absolute().parent.relative_to(self._root)
        if "controller" not in located:
            self._label_all(columns, "controller", folder.as_posix() if folder.parts else "log")
        if "episode" in located:
            self._has_episode_column = True
            return
        stem = unpacked_name(path).stem
        if "controller" in located:
            stem = (folder / stem).as_posix()
        if (folder, stem) in self._stems:
            raise InputError(f"two files are the episode {stem!r} ({path}); remove one, or use a glob for one suffix")
        self._stems.add((folder, stem))
        if run_column is not None and self._has_several_runs(table, run_column, columns):
            self._has_episode_column = True
            self._label_runs(columns, run_labels, f"{stem}/" if len(self._files) > 1 else "")
        else:
            self._label_all(columns, "episode", stem)

    def _drop_copies(self, path: Path, columns: Columns, rows: list[Any], reopen: Callable[[], Table]) -> None:
        is_copy = exact_copies(columns.values(), columns["t"], reopen)
        if not is_copy.any():
            return
        numbers = np.concatenate(rows)
        self._copies += int(is_copy.sum())
        self._first_copy = self._first_copy or f"{path}, row {numbers[is_copy.argmax()]}"
        rows[:] = [numbers[~is_copy]]
        for name, values in columns.items():
            columns[name] = values[~is_copy]

    def _count_rows(self, table: Table, located: dict[str, int], columns: Columns, rows: np.ndarray) -> None:
        if self._dialect.new_episode == "every_row":
            columns["t"] = np.zeros(len(rows), np.int64)
            self._clocks[Clock("absent, with each row an episode")] = None
            return
        dt = self._dialect.dt
        assert dt is not None
        episodes = columns["controller"].astype(np.int64) * (int(columns["episode"].max()) + 1) + columns["episode"]
        counter = possible_counter(table, located, self._renamed)
        counts = columns.pop(_COUNTS, None)
        try:
            columns["t"], is_confirmed = count_rows(table, episodes, rows, dt, counter, counts)
        except InputError as error:
            if counts is None or not (pd.Series(counts).groupby(episodes).diff() < 0).any():
                raise
            advice = how_to_part(self._others.of_file(columns), episodes, counts, self._has_labels, self._dialect)
            raise InputError(f"{error}. {advice}") from None
        if not is_confirmed and self._dialect.new_episode is None and (again := starts_again(episodes, None)).any():
            label = list(self._splitter.labels or self._known["episode"])[columns["episode"][again.argmax()]]
            where = f"{table.path}, row {rows[again.argmax()]}"
            raise InputError(f"{where}: episode {label} comes back after others. {RETURN_KEYS}")
        self._clocks[Clock(f"one step of dt={dt:g} s for each row")] = None

    def _has_several_runs(self, table: Table, column: int, columns: Columns) -> bool:
        """A column such as `run` names episodes if time starts again where it changes. If not, it may be a signal."""
        controllers = columns["controller"]
        order = np.argsort(controllers, kind="stable")
        changes = (np.diff(columns["episode"][order]) != 0) & (np.diff(controllers[order]) == 0)
        if not changes.any():
            return False
        name = table.names[column]
        if not (np.diff(columns["t"][order])[changes] <= 0).any():
            key = split_key([name], len(self._files) > 1, self._dialect)
            raise InputError(
                f"{table.path} has several values of {name!r}, so it may hold several drives. If it does, set "
                f"{key}; if it is one drive, set columns.episode=null"
            )
        self._remarks.notes.append(f"Each value of the column {name!r} was taken as an episode.")
        return True

    def _label_runs(self, columns: Columns, run_labels: dict[str, int], prefix: str) -> None:
        known = self._known["episode"]
        numbers = np.array([known.setdefault(prefix + label, len(known)) for label in run_labels], np.int32)
        columns["episode"] = numbers[columns["episode"]]

    def _label_all(self, columns: Columns, role: str, label: str) -> None:
        number = self._known[role].setdefault(label, len(self._known[role]))
        columns[role] = np.full(len(columns["t"]), number, np.int32)

    def _warn_of_controller_column(self, table: Table, located: dict[str, int]) -> None:
        if (column := lookalike(table, "controller", located, self._renamed)) is not None:
            name = table.names[column]
            self._remarks.warnings.append(
                f"The column {name!r} was not used. If it tells controllers apart, set 'columns.controller={name}', "
                "and if not, columns.controller=null."
            )

    def _check_limits(self, path: Path) -> None:
        if len(self._known["episode"]) > MAX_EPISODES or len(self._known["controller"]) > MAX_CONTROLLERS:
            raise InputError(f"{path} passes the limit of {MAX_EPISODES:,} episodes or {MAX_CONTROLLERS} controllers")
