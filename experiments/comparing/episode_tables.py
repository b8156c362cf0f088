"""Reads tables with a row for each episode: files, DataFrames, and what Stable-Baselines3 writes."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stlrisk.risk.arrays import Floats

from ..errors import InputError
from ..judging.doubts import Doubt
from ..logs.checks.crash_flags import flag_by_words, is_named_for_crashes
from ..logs.checks.odd_labels import label_warnings, totals_advice
from ..logs.formats.binary import array_table, read_arrays
from ..logs.formats.opening import open_table
from ..logs.rows.cells import Cells, decoded, is_text
from ..logs.rows.coded import Coder, is_measurement
from ..logs.rows.columns import find_all, hint, lookalike, reference, step_column, time_options
from ..logs.rows.dropped_rows import samples_only
from ..logs.table import SEARCHED, Chunk, Table, cell_as_text, folded
from ..settings.compare_config import CompareConfig
from .agents import Findings
from .leaderboard import route_and_repetition
from .metrics import RETURN, SCORES

_MONITOR = {"r", "l"}
_EVALUATIONS = {"timesteps", "results", "ep_lengths"}
_NUMBERED = r"_?(id|no|num|number|idx|index|name)?"
_UNITS = {
    "route": re.compile(f"route{_NUMBERED}"),
    "scenario": re.compile(f"(scenario|scene){_NUMBERED}"),
    "seed": re.compile(r"(.*[_./])?seed"),
    "episode": re.compile(f"(episode|ep|run|trial|rollout){_NUMBERED}"),
}
"""The columns that may label the episodes. Of several, the first is taken, since the later ones may repeat it."""
_PLACE = re.compile(f"(track|circuit|course|map|town|world|level|task){_NUMBERED}")
"""A column that may name routes, or only describe episodes that were drawn independently."""
_PROGRESS = re.compile(r"(.*[_./])?(timesteps?|(global|env|train|training)_?steps?|epoch|iteration|checkpoint|ckpt)")
_CHECKPOINT = re.compile(r"(.*[_./])?(epoch|checkpoint|ckpt)")
_NO_RESULT = ["nan", "-nan", "na", "n/a", "#n/a", "null", "none"]
_FEWEST_STEPS = 4  # that show a clock to be even
_MANY_SAMPLES = 30  # rows of one episode in the order of time, which are then no repetitions


def open_file(path: Path, config: CompareConfig, findings: Findings) -> Table:
    if path.suffix.lower() == ".npz" and set(arrays := read_arrays(path)) >= _EVALUATIONS:
        shape = arrays["results"].shape
        if len(shape) != 2 or arrays["timesteps"].shape != shape[:1]:
            raise InputError(f"{path}: results has shape {shape}, and not a row for each of the timesteps; repair it")
        columns = {name: array for name, array in arrays.items() if array.shape == shape}
        columns["timesteps"] = arrays["timesteps"][:, None]
        return array_table(path, list(columns), shape, columns.__getitem__)
    return open_table(path, config.metric or ["r", "score_composed"], config, findings.notes)


def open_frame(name: str, frame: pd.DataFrame) -> Table:
    """Open a DataFrame as if it were a file. The named levels of its index are columns too."""
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    flat = frame.reset_index(levels) if levels else frame

    def column(index: int) -> object:
        cells = flat.iloc[:, index]
        try:
            return pa.Array.from_pandas(cells) if cells.dtype.kind in "biuf" else _as_text(cells)
        except pa.ArrowException:
            return _as_text(cells)

    def read(wanted: Sequence[int], _enough: int | None) -> Iterator[Chunk]:
        yield Chunk({index: column(index) for index in wanted}, range(1, len(flat) + 1))

    return Table(Path(name), [str(name) for name in flat.columns], read, has_order=False)


def _as_text(cells: "pd.Series[str]") -> object:
    texts = [
        "" if is_blank else cell_as_text(cell) for cell, is_blank in zip(cells.tolist(), cells.isna(), strict=True)
    ]
    return pa.array(texts, pa.string())


class Episodes:
    """One table, with each column converted when it is asked for."""

    def __init__(self, table: Table, config: CompareConfig, findings: Findings) -> None:
        self.path = table.path
        self._table = table
        self._config = config
        self._findings = findings
        self._cells = Cells(table, config)
        self._is_monitor = set(map(folded, table.names)) >= _MONITOR
        self._is_evaluations = set(table.names) >= _EVALUATIONS
        if SEARCHED in table.names:
            raise InputError(f"{self.path} holds episodes that a search picked, from which no bound follows")
        chunks = table.read(range(len(table.names)), None)
        kept = (samples_only(chunk, {}, config.skip_rows, findings.notes) for chunk in chunks)
        self._chunks = [chunk for chunk in kept if len(chunk.rows)]
        self.count = sum(len(chunk.rows) for chunk in self._chunks)
        if not self.count:
            raise InputError(f"{self.path} has no rows; repair it, or leave it out")
        self._taken = {column for name in config.metric for column in find_all(table, name)}
        self._controller = self._controller_column()
        self.unit, self._episode = self._episode_column()
        self._refuse_traces()

    @property
    def has_checkpoints(self) -> bool:
        """Whether the controllers are moments of a training."""
        return self._controller is not None and bool(_PROGRESS.fullmatch(folded(self._table.names[self._controller])))

    def controllers(self) -> list[str] | None:
        return self._checked_labels("controller", self._controller)

    def routes(self) -> list[str] | None:
        labels = self._checked_labels("episode", self._episode)
        return [route_and_repetition(label)[0] for label in labels] if labels else None

    def groups(self) -> list[str] | None:
        key = self._config.group
        if key in ("file", "folder") and not find_all(self._table, key):
            return [self.path.stem if key == "file" else self.path.parent.name] * self.count
        return None if key is None else self._labels(self._column(key, "group"))

    def metrics(self) -> dict[str, Floats]:
        """Read the metrics that were asked for. An empty cell or a NaN is a missing result."""
        returns = "r" if self._is_monitor else "results" if self._is_evaluations else None
        names = self._config.metric or [RETURN if returns else "score_composed"]
        if not self._config.metric and not returns and not find_all(self._table, "score_composed"):
            listed = ", ".join(filter(None, self._table.names))[:200] or "numbered from 0"
            raise InputError(
                f"say which column of {self.path} to compare: metric=NAME better=higher|lower. Its columns are {listed}"
            )
        headers = {name: returns if returns and name in (RETURN, "r", "results") else name for name in names}
        values = {name: self._numbers(self._column(header, "metric")) for name, header in headers.items()}
        self._cells.finish()
        return {RETURN if headers[name] == returns else name: each for name, each in values.items()}

    def crashes(self) -> Floats:
        """Mark the crashed episodes. One whose mark is empty has NaN."""
        column = self._role("crashed")
        return np.zeros(self.count) if column is None or column in self._taken else self._numbers(column)

    def crash_doubts(self) -> Iterator[Doubt]:
        """Find unused columns that say crash or collision of a row that would otherwise count with its full value.

        The leaderboard's scores allow for crashes already, so they need no check.
        """
        if "crashed" in self._config.columns or self.metrics().keys() <= SCORES.keys() - {"success"}:
            return
        has_not_crashed = self.crashes() == 0
        grouping = find_all(self._table, self._config.group) if self._config.group else []
        for column in sorted({*range(len(self._table.names))} - self._taken - {self._episode, *grouping}):
            cells = [chunk.columns[column] for chunk in self._chunks]
            header = self._table.names[column]
            if pa.types.is_nested(cells[0].type) or (is_measurement(cells[0]) and not is_named_for_crashes(header)):
                continue
            coder = Coder(reference(self._table, column), header)
            codes = np.concatenate([coder.encode(each) for each in cells])
            flag = flag_by_words(coder.column(codes), np.arange(self.count + 1))
            if flag and (flag.episodes & has_not_crashed).any():
                marking = (
                    f"set 'columns.crashed={flag.name}'" if flag.is_plain else "add a true or false column `crashed`"
                )
                yield Doubt(
                    f"The column {header!r} seems to report crashes, and was not used.",
                    f"To count those rows as the worst, {marking}; to take their values as they stand, set "
                    "columns.crashed=null.",
                )

    def is_training(self) -> bool:
        """Whether the rows are Monitor's, or a controller's rows differ in their checkpoint or rise in their steps."""
        if self._is_monitor:
            return True
        owners = self._labels(self._controller) if self._controller is not None else [""] * self.count
        for column in self._unused(_CHECKPOINT):
            owned = set(zip(owners, self.groups() or owners, self._labels(column), strict=True))
            if len(owned) > len({(owner, group) for owner, group, _ in owned}):
                return True
        for column in self._unused(_PROGRESS):
            progress = pd.DataFrame({"owner": owners, "group": self.groups() or "", "at": self._loose_numbers(column)})
            steps = progress.groupby(["owner", "group"])["at"].diff().dropna()
            if (steps > 0).any() and (steps >= 0).mean() >= 0.9:
                return True
        return False

    def _column(self, name: str, key: str) -> int:
        columns = find_all(self._table, name)
        if not columns:
            raise InputError(f"{self.path} has no column {name!r} for `{key}`. {hint(self._table, name)}")
        if len(columns) > 1:
            raise InputError(f"{self.path} has {len(columns)} columns called {name!r}; rename all but one")
        return columns[0]

    def _role(self, role: str) -> int | None:
        """Find the column that `columns` names for a role, or else the one that has the role's own name."""
        name = self._config.columns.get(role, role if find_all(self._table, role) else None)
        return None if name is None else self._column(name, f"columns.{role}")

    def _unused(self, pattern: re.Pattern[str]) -> list[int]:
        names = enumerate(self._table.names)
        return [index for index, name in names if pattern.fullmatch(folded(name)) and index not in self._taken]

    def _controller_column(self) -> int | None:
        column = self._role("controller")
        if column is None and self._is_evaluations:
            column = self._table.names.index("timesteps")
        elif column is None and "controller" not in self._config.columns:
            column = lookalike(self._table, "controller", {}, self._config.columns)
            if column is not None:
                self._findings.columns.append(f"The column {self._table.names[column]!r} names the agents.")
        self._taken |= set() if column is None else {column}
        return column

    def _episode_column(self) -> tuple[str, int | None]:
        """Find what labels the episodes, and the word for it. A seed that never changes labels nothing."""
        if "episode" in self._config.columns:
            column = self._role("episode")
            name = "" if column is None else folded(self._table.names[column])
            return next((unit for unit in _UNITS if _UNITS[unit].fullmatch(name)), "episode"), column
        grouping = find_all(self._table, self._config.group) if self._config.group else []
        options = [(unit, each) for unit in _UNITS for each in self._unused(_UNITS[unit]) if each not in grouping]
        options = [(unit, each) for unit, each in options if unit == "route" or not self._is_constant(each)]
        if not options:
            self._doubt_recurring_places()
            return "episode", None
        unit, column = options[0]
        name = self._table.names[column]
        self._findings.columns.append(f"The column {name!r} labels the {unit}s (columns.episode names another).")
        for other in [self._table.names[each] for kind, each in options[1:] if kind == "seed" and not grouping]:
            self._findings.warnings.append(
                f"The values of {other!r} were taken as repetitions. If they are seeds of training, the verdict is "
                f"about these trained policies only; for one about the method, set 'group={other}'."
            )
        return unit, column

    def _doubt_recurring_places(self) -> None:
        """Unlabelled rows count as independent, which repetitions on a few tracks are not."""
        for column in [] if self._config.group else self._unused(_PLACE):
            name = self._table.names[column]
            places = [cell for chunk in self._chunks for cell in map(str, chunk.columns[column].to_pylist())]
            owners = self._labels(self._controller) if self._controller is not None else [""] * self.count
            if len(set(places)) > 1 and len(set(zip(owners, places, strict=True))) < self.count:
                cause = f"Values of {name!r} recur, so the rows may not be independent episodes."
                remedy = (
                    f"If each is one route, driven several times, set 'columns.episode={name}'; if not, "
                    "columns.episode=null."
                )
                self._findings.doubts.append(Doubt(cause, remedy))

    def _is_constant(self, column: int) -> bool:
        return self.count > 1 and len(set(self._labels(column))) == 1

    def _refuse_traces(self) -> None:
        """Refuse rows that follow a clock within an episode."""
        if self._is_monitor or self._config.columns.get("t", "") is None:
            return
        clocks = [self._role("t")] if "t" in self._config.columns else time_options(self._table.names)
        counters = [step_column(self._table)] if self._episode is not None else []
        labels = [self._labels(column) for column in (self._controller, self._episode) if column is not None]
        episodes = [np.array(each) for each in labels] or [np.zeros(self.count)]
        for column in (each for each in (*clocks, *counters) if each is not None and each not in self._taken):
            by_episode = pd.Series(self._loose_numbers(column)).groupby(episodes)
            steps = by_episode.diff().dropna().to_numpy()
            if len(steps) < _FEWEST_STEPS or (steps > 0).mean() < 0.9:
                continue
            is_even = np.isclose(steps, np.median(steps), rtol=0.1).mean() >= 0.8
            if is_even or (self._episode is not None and by_episode.size().median() >= _MANY_SAMPLES):
                raise InputError(
                    f"{self.path} holds samples over time, by its column {self._table.names[column]!r}; give such "
                    "traces to `stlrisk score`. If each row is a whole episode, set columns.t=null"
                )

    def _labels(self, column: int) -> list[str]:
        known: dict[str, int] = {}
        codes = np.concatenate([self._cells.labels(chunk, column, known) for chunk in self._chunks])
        texts = [unicodedata.normalize("NFKC", text) for text in known]
        return [texts[code] for code in codes]

    def _checked_labels(self, role: str, column: int | None) -> list[str] | None:
        if column is None:
            return None
        labels = self._labels(column)
        distinct = dict.fromkeys(labels)
        if len(distinct) > 1 and (advice := totals_advice(distinct, self._config)):
            raise InputError(f"{self.path}: {advice} If it is not, give it another label with `relabel`")
        self._findings.warnings += label_warnings(role, distinct, self._config)
        return labels

    def _numbers(self, column: int, cells: Cells | None = None) -> Floats:
        pieces = []
        for chunk in self._chunks:
            array = decoded(chunk.columns[column])
            if is_text(array):
                is_blank = pc.is_in(pc.utf8_lower(array), pa.array(_NO_RESULT, array.type))
            else:
                is_blank = pc.is_null(array, nan_is_null=True)
            blanked = Chunk({column: pc.if_else(is_blank, None, array)}, chunk.rows)
            pieces.append((cells or self._cells).samples(blanked, column))
        return np.concatenate(pieces)

    def _loose_numbers(self, column: int) -> Floats:
        """Read a column that need not be numbers. If it is not, all are NaN."""
        try:
            return self._numbers(column, Cells(self._table, self._config))
        except InputError:
            return np.full(self.count, np.nan)
