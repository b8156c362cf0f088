"""Reads log files into episodes."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .cells import Cells, Clock
from .columns import Renamed, locate, lookalike
from .episodes import Logs, Origins, group_rows
from .files import open_table
from .labels import label_warnings
from .table import Dialect, Remarks, Table, check_rows

MAX_EPISODES = 1_000_000
MAX_CONTROLLERS = 50
_ROLES = ("controller", "episode")

Columns = dict[str, np.ndarray]


def read_logs(
    files: Sequence[Path],
    signals: Sequence[str],
    renamed: Renamed,
    dialect: Dialect,
    remarks: Remarks,
    params: Sequence[str] = (),
) -> Logs:
    """Without the columns, a file is an episode, and files in several folders have the folder as their controller."""
    reader = _Reader(files, renamed, dialect, remarks)
    for path in files:
        table = open_table(path, renamed, dialect, remarks.notes)
        if hidden := set(params) & {*table.names, *renamed}:
            raise InputError(f"the parameter {min(hidden)!r} would hide that column of {path}; rename the parameter")
        reader.read(table, locate(table, signals, renamed))
    return reader.finish()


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

    def read(self, table: Table, located: dict[str, int]) -> None:
        path = table.path
        self._layout = self._layout or set(located)
        if differing := self._layout ^ set(located):
            raise InputError(
                f"only one of {self._files[0]} and {path} has a column {min(differing)!r}; make them alike"
            )
        self._warn_of_lookalikes(table, located)
        run_column = lookalike(table, "episode", located, self._renamed)
        run_labels: dict[str, int] = {}
        chunks = self._convert(table, located, run_column, run_labels)
        if not chunks:
            raise InputError(f"{path} has a header and no rows; an episode cannot be left out, so repair or remove it")

        folder = path.absolute().parent.relative_to(self._root)
        if "controller" not in located:
            self._label_all(chunks, "controller", folder.as_posix() if folder.parts else "log")
        if "episode" not in located:
            stem = (folder / path.stem).as_posix() if "controller" in located else path.stem
            if (folder, stem) in self._stems:
                raise InputError(
                    f"two files are the episode {stem!r} ({path}); remove one, or use a glob for one suffix"
                )
            self._stems.add((folder, stem))
            if run_column is not None and self._has_several_runs(table, run_column, chunks):
                self._label_runs(chunks, run_labels, f"{stem}/" if len(self._files) > 1 else "")
            else:
                self._label_all(chunks, "episode", stem)
        self._check_limits(path)
        for chunk in chunks:
            for name, values in chunk.items():
                self._parts.setdefault(name, []).append(values)

    def finish(self) -> Logs:
        if "controller" not in self._layout and len(self._known["controller"]) > 1:
            self._remarks.notes.append("The logs have no controller column, so each folder is taken as a controller.")
        for role in _ROLES:
            self._remarks.warnings += label_warnings(role, self._known[role])
        columns = {name: np.concatenate(self._parts.pop(name)) for name in list(self._parts)}
        return group_rows(columns, self._known, self._origins, list(self._clocks), self._dialect.sort_rows)

    def _convert(
        self, table: Table, located: dict[str, int], run_column: int | None, run_labels: dict[str, int]
    ) -> list[Columns]:
        """Each chunk's values. With a `run_column`, `episode` holds numbers in `run_labels` for the time being."""
        cells = Cells(table, self._dialect)
        wanted = {*located.values(), *([] if run_column is None else [run_column])}
        chunks = []
        for chunk in table.chunks(sorted(wanted)):
            if not len(chunk.rows):
                continue
            self._origins.add(table.path, chunk.rows)
            check_rows("the log", self._origins.count)
            values: Columns = {"t": cells.times(chunk, located["t"])}
            for name, column in located.items():
                if name in _ROLES:
                    values[name] = cells.labels(chunk, column, self._known[name])
                elif name != "t":
                    values[name] = cells.numbers(chunk, column)
            if run_column is not None:
                try:
                    values["episode"] = cells.labels(chunk, run_column, run_labels)
                except InputError as error:
                    raise InputError(f"{error}. If it does not name the episodes, set columns.episode=null") from None
            self._check_limits(table.path)
            chunks.append(values)
        cells.finish()
        self._clocks[cells.clock] = None
        return chunks

    def _has_several_runs(self, table: Table, column: int, chunks: list[Columns]) -> bool:
        """A column such as `run` names episodes if time starts again where it changes. If not, it may be a signal."""
        times, runs, controllers = (
            np.concatenate([chunk[name] for chunk in chunks]) for name in ("t", "episode", "controller")
        )
        order = np.argsort(controllers, kind="stable")
        changes = (np.diff(runs[order]) != 0) & (np.diff(controllers[order]) == 0)
        if not changes.any():
            return False
        name = table.names[column]
        if not (np.diff(times[order])[changes] <= 0).any():
            raise InputError(
                f"{table.path} has several values of {name!r}, so it may hold several drives. If it does, set "
                f"'columns.episode={name}'; if it is one drive, set columns.episode=null"
            )
        self._remarks.notes.append(f"Each value of the column {name!r} was taken as an episode.")
        return True

    def _label_runs(self, chunks: list[Columns], run_labels: dict[str, int], prefix: str) -> None:
        known = self._known["episode"]
        numbers = np.array([known.setdefault(prefix + label, len(known)) for label in run_labels], np.int32)
        for chunk in chunks:
            chunk["episode"] = numbers[chunk["episode"]]

    def _label_all(self, chunks: list[Columns], role: str, label: str) -> None:
        number = self._known[role].setdefault(label, len(self._known[role]))
        for chunk in chunks:
            chunk[role] = np.full(len(chunk["t"]), number, np.int32)

    def _warn_of_lookalikes(self, table: Table, located: dict[str, int]) -> None:
        for role, effect in (("controller", "tells controllers apart"), ("crashed", "marks crashes")):
            if (column := lookalike(table, role, located, self._renamed)) is not None:
                name = table.names[column]
                self._remarks.warnings.append(
                    f"The column {name!r} was not used. If it {effect}, set 'columns.{role}={name}', and if not, "
                    f"columns.{role}=null."
                )

    def _check_limits(self, path: Path) -> None:
        if len(self._known["episode"]) > MAX_EPISODES or len(self._known["controller"]) > MAX_CONTROLLERS:
            raise InputError(f"{path} passes the limit of {MAX_EPISODES:,} episodes or {MAX_CONTROLLERS} controllers")
