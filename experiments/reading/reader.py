"""Reads log files into episodes."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Floats, Ints

from ..errors import InputError
from ..settings.log_keys import LogKeys, shell_quoted
from ..shared.columns import Column, as_text
from ..shared.flags import find_marks
from ..shared.logs import SEARCHED
from .checks.advice import needed_settings
from .checks.merged_drives import RETURN_KEYS, Seams, how_to_part, refuse_summary, split_key, starts_again
from .checks.odd_labels import label_warnings, totals_advice
from .formats.opening import open_table
from .formats.text import unpacked_name
from .limits import check_rows
from .other_columns import OtherColumns
from .rows.cells import Cells, step_times
from .rows.columns import by_number, find_all, locate, lookalike, nanoseconds_column, possible_counter
from .rows.dropped_rows import repeated_rows, samples_only
from .rows.episodes import Logs, Origins, group_rows
from .rows.holding import hold_signals
from .rows.splitting import combined, is_on, keyed_columns, marked_starts
from .rows.steps import as_counts, check_counter, check_no_row_is_missing
from .table import Remarks, Table, UnsettledError

MAX_EPISODES = 1_000_000
MAX_CONTROLLERS = 50
_MOST_OTHERS = 12
_LAST_ROWS = 20  # in which a row of totals is looked for
_FOLDER_EACH = "To compare controllers, put each one's files in a folder of its own."
_COUNTS = "the counter"  # no signal can have this name


def read_logs(
    files: Sequence[Path],
    signals: Sequence[str],
    keys: LogKeys,
    remarks: Remarks,
    params: Sequence[str] = (),
    shortest_window: float = math.inf,
) -> Logs:
    """Read the `signals` of these files. Unless columns say otherwise, a file is an episode and a folder a controller.

    `params` are the names that the specs define, which no column may have. `shortest_window` helps to guess a unit.
    """
    reader = _Reader(files, keys, remarks)
    for path in files:
        table = open_table(path, signals, keys, remarks.notes)
        if SEARCHED in table.names:
            raise InputError(
                f"{path} holds episodes that a search picked, a biased sample from which no bound follows; to look at "
                "them, give the search's folder to `stlrisk explain`"
            )
        if hidden := set(params) & {*table.names, *keys.columns}:
            raise InputError(f"the parameter or definition {min(hidden)!r} would hide that column of {path}; rename it")
        if keys.new_episode is None:
            refuse_summary(table)
        try:
            reader.read(_File(table, locate(table, signals, keys), keys))
        except UnsettledError as error:
            raise InputError(f"{error}{needed_settings(table, signals, keys, shortest_window)}") from None
    logs = reader.finish()
    return hold_signals(logs, keys.trim_start, remarks) if keys.hold else logs


def read_other_signals(logs: Logs, files: Sequence[Path], keys: LogKeys) -> list[Floats]:
    """Read some of the unused numeric columns, row for row beside the signals of `logs`. Empty if that fails."""
    names = {f"column {name}": name for name in logs.other_numbers[:_MOST_OTHERS]}
    if not names:
        return []
    try:
        others = read_logs(files, list(names), replace(keys, columns={**keys.columns, **names}), Remarks())
    except InputError:
        return []
    return [others.signals[name] for name in names] if np.array_equal(others.edges, logs.edges) else []


def _joined(parts: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    """Join each column's pieces. `parts` is emptied on the way, so that only one column is ever in memory twice."""
    columns = {}
    for name in list(parts):
        pieces = parts.pop(name)
        columns[name] = pieces[0] if len(pieces) == 1 and pieces[0].flags.writeable else np.concatenate(pieces)
    return columns


class _File:
    """One file: which of its columns has which role, and what has been read from them."""

    def __init__(self, table: Table, located: dict[str, int], keys: LogKeys) -> None:
        self.table = table
        self.located = located
        self.keyed = list(keyed_columns(table, keys))
        self.ignored = {column for name in keys.ignore for column in find_all(table, name)}
        self.explained = self.ignored | {each.column for each in self.keyed}
        run_column = lookalike(table, "episode", located, keys.columns)
        self.run_column = None if run_column in self.explained else run_column  # such as `trial`
        self.counter = possible_counter(table, located, keys.columns)
        self.nanoseconds = nanoseconds_column(table, located["t"]) if "t" in located and not keys.dt else None
        self.values: dict[str, np.ndarray] = {}  # of t, controller, episode, the counter and the signals
        self.rows: list[Any] = []  # their row numbers, in pieces
        self.episodes: list[str] = []  # the labels that values["episode"] points to
        self.others: dict[int, Column] = {}

    def named_by(self, key: str) -> list[tuple[Column, str | None]]:
        return [(self.others[each.column], each.value) for each in self.keyed if each.key == key]


class _Reader:
    """Collects the rows of one file after another, and then sorts them into episodes."""

    def __init__(self, files: Sequence[Path], keys: LogKeys, remarks: Remarks) -> None:
        self._files = files
        self._keys = keys
        self._remarks = remarks
        self._root = Path(os.path.commonpath([file.absolute().parent for file in files]))
        self._controllers: dict[str, int] = {}  # each label's number
        self._episodes: dict[str, int] = {}
        self._unsplit_episodes: dict[str, None] = {}  # the labels before the keys split them
        self._drives: Counter[tuple[int, str]] = Counter()  # how many each controller and label was split into
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self._origins = Origins()
        self._layout: set[str] = set()
        self._stems: set[tuple[Path, str]] = set()
        self._copies = 0
        self._first_copy = ""
        self._others = OtherColumns()
        self._has_episode_column = False
        self._likely_controllers: str | None = None  # an unused column such as `policy`

    def read(self, file: _File) -> None:
        table, located, keys = file.table, file.located, self._keys
        self._layout = self._layout or set(located)
        if differing := self._layout ^ set(located):
            raise InputError(
                f"only one of {self._files[0]} and {table.path} has a column {min(differing)!r}; make them alike"
            )
        if (column := lookalike(table, "controller", located, keys.columns)) is not None:
            name = self._likely_controllers = table.names[column]
            self._remarks.warnings.append(
                f"The column {name!r} was not used. If it tells controllers apart, set 'columns.controller={name}', "
                "and if not, columns.controller=null."
            )
        self._remarks.columns += by_number(table, located, keys.columns)
        self._convert(file)
        self._label_by_path(file)
        self._unsplit_episodes |= dict.fromkeys(file.episodes)
        kept_rows = self._drop_repeated_rows(file) if "t" in located else slice(None)
        # A column in `crash_if` with a value is still checked for flags, in case that value was mistyped.
        settled = file.explained - ({each.column for each in file.keyed if each.value is not None} - file.ignored)
        file.others = self._others.end_file(kept_rows, len(file.values["t"]), settled)
        for marks, value in file.named_by("crash_if"):
            file.values["crashed"] = np.where(is_on(marks, "crash_if", value), 1.0, file.values.get("crashed", 0.0))
        if keys.split_by or keys.split_at or keys.new_episode in ("on_return", "every_row"):
            self._split(file)
        if "t" not in located:
            self._count_rows(file)
        numbers = [self._episodes.setdefault(label, len(self._episodes)) for label in file.episodes]
        self._check_limits(table.path, len(self._episodes))
        file.values["episode"] = np.array(numbers, np.int32)[file.values["episode"]]
        for piece in file.rows:
            self._origins.add(table.path, piece)
        for name, values in file.values.items():
            self._parts[name].append(values)

    def finish(self) -> Logs:
        keys, remarks = self._keys, self._remarks
        if "controller" not in self._layout and len(self._controllers) > 1:
            remarks.notes.append("The logs have no controller column, so each folder is taken as a controller.")
        pools_files = "controller" not in self._layout and len(self._controllers) == 1 and len(self._files) > 1
        pooling = f"All {len(self._files)} files are taken as one controller's. {_FOLDER_EACH}" if pools_files else ""
        if pooling and "controller" not in keys.columns:
            remarks.notes.append(pooling)
        if self._copies:
            remarks.notes.append(
                f"{self._copies} row(s) were exact copies of the row above and were dropped, as at {self._first_copy}."
            )
        remarks.labels += label_warnings("controller", self._controllers, keys)
        remarks.labels += label_warnings("episode", self._unsplit_episodes, keys)
        remarks.warnings += remarks.labels
        others = self._others.finish()

        def in_order() -> list[Column]:
            return others if self._origins.order is None else [column[self._origins.order] for column in others]

        def advise(groups: Ints, times: Ints) -> str:
            advice = how_to_part(in_order(), groups, times, self._has_labels, keys)
            if name := self._likely_controllers:
                key = shell_quoted(f"columns.controller={name}")
                return f"If {name!r} names the controllers, set {key}. {advice}"
            return f"{advice}. {pooling}" if pooling and self._has_episode_column else advice

        known = {"controller": self._controllers, "episode": self._episodes}
        logs = group_rows(_joined(self._parts), known, self._origins, keys, advise)
        others = in_order()
        if len(logs.times) > len(logs.labels):
            remarks.warnings += Seams(logs, keys, self._has_episode_column, self._has_labels).check(others)
        marks = find_marks(others, logs.edges)
        if keys.columns.get("crashed", "") is None:
            marks = marks._replace(flags=())
        return replace(logs, marks=marks, other_numbers=self._others.numeric)

    @property
    def _has_labels(self) -> bool:
        """Whether `columns.episode` would replace labels that tell drives apart already."""
        return self._has_episode_column or len(self._files) > 1

    def _convert(self, file: _File) -> None:
        """Read the file chunk by chunk, and fill in its `values`, `rows` and `episodes`."""
        table, located, keys = file.table, file.located, self._keys
        cells = Cells(table, keys)
        used = {column for column in (*located.values(), file.run_column, file.nanoseconds) if column is not None}
        unused = sorted(set(range(len(table.names))) - used - file.explained)
        wanted = used | self._others.start_file(table, located, unused, {each.column for each in file.keyed})
        wanted |= ({0} if keys.skip_rows else set()) | ({file.counter} if file.counter is not None else set())
        known: dict[str, dict[str, int]] = {"controller": self._controllers, "episode": {}}
        parts: dict[str, list[np.ndarray]] = defaultdict(list)
        count = 0
        for whole in table.read(sorted(wanted) or [0], None):
            chunk = samples_only(whole, located, keys.skip_rows, self._remarks.notes)
            if not len(chunk.rows):
                continue
            file.rows.append(chunk.rows)
            start, count = count, count + len(chunk.rows)
            check_rows("the log", self._origins.count + count)
            try:
                parts["t"].append(cells.times(chunk, located["t"]) if "t" in located else np.arange(start, count))
                if file.nanoseconds is not None:
                    parts["t"][-1] = parts["t"][-1] + cells.numbers(chunk, file.nanoseconds).astype(np.int64)
                for name, column in located.items():
                    if name in known:
                        parts[name].append(cells.labels(chunk, column, known[name]))
                    elif name != "t":
                        parts[name].append((cells.samples if keys.hold else cells.numbers)(chunk, column))
            except InputError as error:
                last_cells = (str(cell) for own in chunk.columns.values() for cell in own[-_LAST_ROWS:].to_pylist())
                advice = totals_advice(last_cells, keys)
                raise InputError(f"{error}. {advice}") if advice else error from None
            self._others.add(chunk)
            if file.run_column is not None:
                try:
                    parts["episode"].append(cells.labels(chunk, file.run_column, known["episode"]))
                except InputError as error:
                    raise InputError(f"{error}. If it does not name the episodes, set columns.episode=null") from None
            if file.counter is not None:
                parts[_COUNTS].append(as_counts(chunk.columns[file.counter]))
            self._check_limits(table.path, len(known["episode"]))
        if not count:
            raise InputError(
                f"{table.path} has a header and no rows; an episode cannot be left out, so repair or remove it"
            )
        cells.finish()
        if "t" in located:
            self._remarks.clocks.append(cells.clock if file.nanoseconds is None else "seconds and nanoseconds")
        file.values = _joined(parts)
        file.episodes = list(known["episode"])

    def _label_by_path(self, file: _File) -> None:
        """Name the controller after the folder, and the episode after the file, where no column names them."""
        path = file.table.path
        count = len(file.values["t"])
        folder = path.absolute().parent.relative_to(self._root)
        if "controller" not in file.located:
            number = self._controllers.setdefault(folder.as_posix() if folder.parts else "log", len(self._controllers))
            file.values["controller"] = np.full(count, number, np.int32)
        if "episode" in file.located:
            self._has_episode_column = True
            return
        stem = unpacked_name(path).stem
        if "controller" in file.located:
            stem = (folder / stem).as_posix()
        if (folder, stem) in self._stems:
            raise InputError(f"two files are the episode {stem!r} ({path}); remove one, or use a glob for one suffix")
        self._stems.add((folder, stem))
        if file.run_column is not None and self._has_several_runs(file, file.table.names[file.run_column]):
            self._has_episode_column = True
            file.episodes = [f"{stem}/{label}" if len(self._files) > 1 else label for label in file.episodes]
        else:
            file.episodes = [stem]
            file.values["episode"] = np.zeros(count, np.int32)

    def _has_several_runs(self, file: _File, name: str) -> bool:
        """Whether a column such as `run` names episodes. If it changes while time goes on, the user must say."""
        controllers = file.values["controller"]
        order = np.argsort(controllers, kind="stable")
        changes = (np.diff(file.values["episode"][order]) != 0) & (np.diff(controllers[order]) == 0)
        if not changes.any():
            return False
        if not (np.diff(file.values["t"][order])[changes] <= 0).any():
            raise InputError(
                f"{file.table.path} has several values of {name!r}, so it may hold several drives. If it does, set "
                f"{split_key([name], len(self._files) > 1, self._keys)}; if it is one drive, set columns.episode=null"
            )
        self._remarks.notes.append(f"Each value of the column {name!r} was taken as an episode.")
        return True

    def _drop_repeated_rows(self, file: _File) -> Any:
        """Drop the rows that copy the one above, and return an index of those that stay."""
        is_copy = repeated_rows(file.table, file.values, file.rows)
        if not is_copy.any():
            return slice(None)
        numbers = np.concatenate(file.rows)
        self._copies += int(is_copy.sum())
        self._first_copy = self._first_copy or f"{file.table.path}, row {numbers[is_copy.argmax()]}"
        file.rows = [numbers[~is_copy]]
        file.values = {name: values[~is_copy] for name, values in file.values.items()}
        return ~is_copy

    def _split(self, file: _File) -> None:
        """Part the episodes as the keys ask. 7/a is a value of `split_by` in episode 7, and 7#2 its second drive."""
        keys = self._keys
        controllers, episodes = file.values["controller"], file.values["episode"]
        by = [column for column, _ in file.named_by("split_by")]
        parts = combined([controllers, episodes, *(column.codes for column in by)])
        starts = marked_starts(parts, [is_on(column, "split_at") for column, _ in file.named_by("split_at")])
        if keys.new_episode == "every_row":
            starts[:] = True
        elif keys.new_episode == "on_return":
            starts |= starts_again(parts, file.values["t"] if "t" in file.located else _step_numbers(file), keys.hold)
        parts = combined([parts, pd.Series(starts).groupby(parts).cumsum().to_numpy()])
        labels = []
        for row in np.unique(parts, return_index=True)[1].tolist():
            label = "/".join([file.episodes[episodes[row]], *(as_text(each.values[each.codes[row]]) for each in by)])
            if keys.split_at or keys.new_episode in ("on_return", "every_row"):
                self._drives[controllers[row], label] += 1
                label += f"#{self._drives[controllers[row], label]}"
            labels.append(label)
        file.episodes, file.values["episode"] = labels, parts
        self._has_episode_column = True

    def _count_rows(self, file: _File) -> None:
        """Give times to a file that has none, after checking that no row is missing and no episode comes back."""
        table, keys = file.table, self._keys
        rows = np.concatenate(file.rows)
        counts = file.values.pop(_COUNTS, np.zeros(len(rows)))
        if keys.dt is None or keys.new_episode == "every_row":
            file.values["t"] = np.zeros(len(rows), np.int64)
            self._remarks.clocks.append("absent, with each row an episode")
            return
        episodes = combined([file.values["controller"], file.values["episode"]])
        try:
            has_counter = file.counter is not None and check_counter(
                table, file.counter, counts, episodes, rows, keys.dt
            )
            if not has_counter:
                check_no_row_is_missing(table, episodes, rows)
        except InputError as error:
            if not (pd.Series(counts).groupby(episodes).diff() < 0).any():
                raise
            unused = [column for i, column in file.others.items() if i not in file.explained]
            raise InputError(f"{error}. {how_to_part(unused, episodes, counts, self._has_labels, keys)}") from None
        file.values["t"] = step_times(np.asarray(pd.Series(episodes).groupby(episodes).cumcount(), float), keys.dt)
        if not has_counter and keys.new_episode is None and (again := starts_again(episodes, None)).any():
            label = file.episodes[file.values["episode"][again.argmax()]]
            where = f"{table.path}, row {rows[again.argmax()]}"
            raise InputError(f"{where}: episode {label} comes back after others. {RETURN_KEYS}")
        self._remarks.clocks.append(f"one step of dt={keys.dt:g} s for each row")

    def _check_limits(self, path: Path, episodes: int) -> None:
        if episodes > MAX_EPISODES or len(self._controllers) > MAX_CONTROLLERS:
            raise InputError(f"{path} passes the limit of {MAX_EPISODES:,} episodes or {MAX_CONTROLLERS} controllers")


def _step_numbers(file: _File) -> np.ndarray | None:
    """Return the values of the file's possible counter, if they mostly rise."""
    counts = file.values.get(_COUNTS)
    return counts if counts is not None and np.isfinite(counts).all() and (np.diff(counts) > 0).mean() >= 0.5 else None
