"""Reads tables with a row for each episode: files, DataFrames, and what Stable-Baselines3 writes."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stlrisk.risk.arrays import Bools, Floats

from ...errors import InputError
from ...settings.config import CompareConfig
from ...shared.agents import RETURN, Findings
from ...shared.doubts import Doubt
from ...shared.logs import SEARCHED
from ...shared.outcome_words import as_number
from ..checks.odd_labels import label_warnings, totals_advice
from ..formats.binary import array_table, read_arrays
from ..formats.opening import open_table
from ..rows.cells import Cells, decoded, is_text
from ..rows.columns import find_all, hint, lookalike, name_and_value, reference, step_column, time_options
from ..rows.dropped_rows import samples_only
from ..table import Chunk, Table, folded
from .leaderboard import route_and_repetition
from .totals import total_rows

_MONITOR = {"r", "l"}
_EVALUATIONS = {"timesteps", "results", "ep_lengths"}
_NUMBERED = r"_?(id|no|num|number|idx|index|name)?"
_UNITS = {
    "route": re.compile(f"route{_NUMBERED}"),
    "scenario": re.compile(f"(scenario|scene){_NUMBERED}|((scenario|scene)_)?token"),
    "seed": re.compile(r"(.*[_./])?seed"),
    "episode": re.compile(f"(episode|ep|run|trial|rollout){_NUMBERED}"),
}
"""The columns that may label the episodes. Of several, the first is taken, since the later ones may repeat it."""
_PROGRESS = re.compile(r"(.*[_./])?(timesteps?|(global|env|train|training)_?steps?|epoch|iteration|checkpoint|ckpt)")
_CHECKPOINT = re.compile(r"(.*[_./])?(epoch|checkpoint|ckpt)")
_NO_RESULT = ["nan", "-nan", "na", "n/a", "#n/a", "null", "none"]
_FEWEST_STEPS = 4  # that show a clock to be even
_MANY_SAMPLES = 30  # rows of one episode in the order of time, which are then no repetitions
_SLOWEST_CLOCK = 2  # seconds from one sample to the next
_MATRIX = ("controller", "task", "run")


def open_file(path: Path, config: CompareConfig, findings: Findings) -> Table:
    arrays = read_arrays(path) if path.suffix.lower() == ".npz" else {}
    if set(arrays) >= _EVALUATIONS:
        shape = arrays["results"].shape
        if len(shape) != 2 or arrays["timesteps"].shape != shape[:1]:
            raise InputError(f"{path}: results has shape {shape}, and not a row for each of the timesteps; repair it")
        columns = {name: array for name, array in arrays.items() if array.shape == shape}
        columns["timesteps"] = arrays["timesteps"][:, None]
        return array_table(path, list(columns), shape, columns.__getitem__)
    if _are_matrices(arrays) and len(config.metric) < 2:
        metric = config.metric[0] if config.metric else "score"
        if folded(metric) not in map(folded, [*arrays, *_MATRIX]):
            findings.columns.append(
                f"Each array of {path} is an agent, with a row for each run and a column for each task."
            )
            return _matrix_table(path, arrays, metric)
        findings.notes.append(f"If each array of {path} is an agent's runs by tasks, set metric=score.")
    return open_table(path, config.metric or ["r", "score_composed"], config, findings.notes)


def _are_matrices(arrays: dict[str, np.ndarray]) -> bool:
    are_numbers = all(array.ndim == 2 and array.dtype.kind in "biuf" for array in arrays.values())
    return are_numbers and len({array.shape[1] for array in arrays.values()}) == 1 and not time_options(list(arrays))


def _matrix_table(path: Path, arrays: dict[str, np.ndarray], metric: str) -> Table:
    """Make a row of each cell of each agent's (runs, tasks) array, the layout that rliable takes."""
    runs, tasks = np.concatenate([np.indices(array.shape).reshape(2, -1) for array in arrays.values()], axis=1)
    owners = np.repeat(list(arrays), [array.size for array in arrays.values()])
    columns = dict(zip(_MATRIX, (owners, tasks, runs), strict=True))
    columns[metric] = np.concatenate([array.ravel() for array in arrays.values()])
    return array_table(path, list(columns), runs.shape, columns.__getitem__)


class EpisodeTable:
    """One table, with each column converted when it is asked for."""

    def __init__(self, table: Table, config: CompareConfig, findings: Findings) -> None:
        self.path = table.path
        self._table = table
        self._config = config
        self._findings = findings
        self._cells = Cells(table, config)
        self._is_monitor = set(map(folded, table.names)) >= _MONITOR
        self._is_evaluations = set(table.names) >= _EVALUATIONS
        self._is_matrix = self.path.suffix.lower() == ".npz" and tuple(table.names[:-1]) == _MATRIX
        if SEARCHED in table.names:
            raise InputError(f"{self.path} holds episodes that a search picked, from which no bound follows")
        chunks = table.read(range(len(table.names)), None)
        kept = (samples_only(chunk, {}, config.skip_rows, findings.notes) for chunk in chunks)
        self._chunks = [chunk for chunk in kept if len(chunk.rows)]
        self.count = sum(len(chunk.rows) for chunk in self._chunks)
        if not self.count:
            raise InputError(f"{self.path} has no rows; repair it, or leave it out")
        self._taken = {column for name in self._headers().values() for column in find_all(table, name)}
        self._ignored = {column for name in config.ignore for column in find_all(table, name)}
        self._controller = self._controller_column()
        self._drop_totals()
        self.unit, self._episode = self._episode_column()
        self._doubt_traces()

    @property
    def has_checkpoints(self) -> bool:
        """Whether the controllers are moments of a training."""
        return self._controller is not None and bool(_PROGRESS.fullmatch(folded(self._table.names[self._controller])))

    def controllers(self) -> list[str] | None:
        labels = self._checked_labels(self._controller)
        self._findings.warnings += label_warnings("controller", dict.fromkeys(labels or ()), self._config)
        return labels

    def routes(self) -> list[str] | None:
        labels = self._checked_labels(self._episode)
        return [route_and_repetition(label)[0] for label in labels] if labels else None

    def groups(self) -> list[str] | None:
        key = self._config.group
        if key in ("file", "folder") and not find_all(self._table, key):
            return [self.path.stem if key == "file" else self.path.parent.name] * self.count
        return None if key is None else self._labels(self._column(key, "group"))

    def metrics(self) -> dict[str, Floats]:
        """Read the metrics that were asked for. An empty cell or a NaN is a missing result."""
        headers = self._headers()
        if not self._config.metric and not find_all(self._table, *headers.values()):
            listed = ", ".join(filter(None, self._table.names))[:200] or "numbered from 0"
            raise InputError(
                f"say which column of {self.path} to compare: metric=NAME better=higher|lower. Its columns are {listed}"
            )
        values = {name: self._numbers(self._column(header, "metric")) for name, header in headers.items()}
        self._cells.finish()
        return values

    def _headers(self) -> dict[str, str]:
        """Give each metric's column."""
        if not self._is_monitor and not self._is_evaluations:
            default = "score" if self._is_matrix else "score_composed"
            return {name: name for name in self._config.metric or [default]}
        headers = {}
        for name in self._config.metric or [RETURN]:
            if name in (RETURN, "r", "results"):
                headers[RETURN] = "r" if self._is_monitor else "results"
            else:
                headers[name] = name
        return headers

    def crashes(self) -> Floats:
        """Mark the crashed episodes. One whose mark is empty has NaN."""
        column = self._role("crashed")
        marks = np.zeros(self.count) if column is None or column in self._taken else self._numbers(column)
        for item in self._config.crash_if:
            marks = np.where(self._marked(item), 1.0, marks)
        return marks

    def unused(self) -> dict[str, np.ndarray]:
        """Give the text of the columns that no key names. They are evidence at most, so nothing in them is refused."""
        grouping = find_all(self._table, self._config.group) if self._config.group else []
        used = {*self._taken, *self._ignored, *grouping, self._episode, self._role("crashed")}
        names = {column: reference(self._table, column) for column in range(len(self._table.names))}
        return {name: self._texts(column) for column, name in names.items() if column not in used and name}

    def has_column(self, name: str) -> bool:
        return bool(find_all(self._table, name))

    def _marked(self, item: str) -> Bools:
        """Mark the rows that an item of `crash_if` means."""
        name, value = name_and_value(self._table, item) or (item.partition(":")[0], None)
        column = self._column(name, "crash_if")
        cells = pd.Series(self._texts(column))
        if value and value.startswith("below ") and (limit := as_number(value.removeprefix("below "))) is not None:
            return self._loose_numbers(column) < limit
        if value is None:
            is_negated, wanted = True, "0"
        else:
            is_negated = value.startswith("not ") and value not in set(cells)
            wanted = value.removeprefix("not ") if is_negated else value
        number = as_number(wanted)
        equal = {cell for cell in set(cells) if folded(cell) == folded(wanted)}
        equal |= {cell for cell in set(cells) if number is not None and as_number(cell) == number}
        return (~cells.isin({*equal, ""}) if is_negated else cells.isin(equal)).to_numpy(bool)

    def _drop_totals(self) -> None:
        metrics = [column for header in self._headers().values() for column in find_all(self._table, header)]
        if not metrics:
            return
        values = self._loose_numbers(metrics[0])
        others = [column for column in range(len(self._table.names)) if column not in self._taken]
        cells = pd.DataFrame({str(column): self._texts(column) for column in others}, index=range(self.count))
        owners = pd.Series("" if self._controller is None else self._texts(self._controller), cells.index)
        is_total = np.zeros(self.count, bool)
        for _, own in cells.groupby(owners):
            is_total[own.index] = total_rows(own, values[own.index])
        is_alone = ~owners.duplicated(keep=False).to_numpy(bool)
        if is_alone.any():  # "Total" may stand where an agent's name does
            is_total |= is_alone & total_rows(cells.assign(owner=owners), values)
        if is_total.any():
            edges = np.cumsum([len(chunk.rows) for chunk in self._chunks])[:-1]
            kept = (chunk.only(~own) for chunk, own in zip(self._chunks, np.split(is_total, edges), strict=True))
            self._chunks = [chunk for chunk in kept if len(chunk.rows)]
            self.count -= int(is_total.sum())
            self._findings.columns.append("Rows that hold the mean or the total of other rows were left out.")

    def is_training(self) -> bool:
        """Whether the rows are Monitor's, or a controller's rows differ in their checkpoint or rise in their steps."""
        if self._is_monitor:
            return True
        owners = self._labels(self._controller) if self._controller is not None else [""] * self.count
        for column in self._unused(_CHECKPOINT):
            owned = set(zip(owners, self.groups() or owners, self._texts(column), strict=True))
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
        used = self._taken | self._ignored
        return [index for index, name in names if pattern.fullmatch(folded(name)) and index not in used]

    def _controller_column(self) -> int | None:
        column = self._role("controller")
        if column is None and self._is_evaluations:
            column = self._table.names.index("timesteps")
        elif column is None and "controller" not in self._config.columns:
            column = lookalike(self._table, "controller", {}, self._config.columns)
            if column is not None:
                self._findings.columns.append(f"The column {self._table.names[column]!r} names the agents.")
        if column is not None:
            self._taken.add(column)
        return column

    def _episode_column(self) -> tuple[str, int | None]:
        """Find what labels the episodes, and the word for it. A seed that never changes labels nothing."""
        if "episode" in self._config.columns:
            column = self._role("episode")
            name = "" if column is None else folded(self._table.names[column])
            return next((unit for unit in _UNITS if _UNITS[unit].fullmatch(name)), "episode"), column
        if self._is_matrix:
            return "task", _MATRIX.index("task")
        grouping = find_all(self._table, self._config.group) if self._config.group else []
        options = [(unit, each) for unit in _UNITS for each in self._unused(_UNITS[unit]) if each not in grouping]
        options = [(unit, each) for unit, each in options if unit == "route" or self._may_label(unit, each)]
        if not options:
            return "episode", None
        unit, column = options[0]
        name = self._table.names[column]
        self._findings.columns.append(f"The column {name!r} labels the {unit}s (columns.episode names another).")
        for other in [each for kind, each in options[1:] if kind == "seed" and not grouping]:
            if self._repeats_routes(other, column):
                seed = self._table.names[other]
                self._findings.notes.append(
                    f"The values of {seed!r} were taken as repetitions. If they are seeds of training, the verdict is "
                    f"about these trained policies only; for one about the method, set 'group={seed}'."
                )
        return unit, column

    def _may_label(self, unit: str, column: int) -> bool:
        distinct = set(self._texts(column))
        return (len(distinct) > 1 or self.count == 1) and (unit == "scenario" or "" not in distinct)

    def _repeats_routes(self, seeds: int, routes: int) -> bool:
        """Whether each seed drove several routes, and each route has several seeds."""
        pairs = set(zip(self._texts(seeds), self._texts(routes), strict=True))
        return all(len(set(side)) < len(pairs) for side in zip(*pairs, strict=True))

    def _doubt_traces(self) -> None:
        """Look for rows that follow a clock within an episode. Unless a metric was named, they are for `score`."""
        if self._is_monitor or self._config.columns.get("t", "") is None:
            return
        clocks = [self._role("t")] if "t" in self._config.columns else time_options(self._table.names)
        counters = [step_column(self._table)] if self._episode is not None else []
        labels = [self._labels(column) for column in (self._controller, self._episode) if column is not None]
        episodes = [np.array(each) for each in labels] or [np.zeros(self.count)]
        for column in (*clocks, *counters):
            if column is None or column in self._taken | self._ignored:
                continue
            by_episode = pd.Series(self._loose_numbers(column)).groupby(episodes)
            steps = by_episode.diff().dropna().to_numpy()
            if len(steps) < _FEWEST_STEPS or (steps > 0).mean() < 0.9:
                continue
            is_even = np.isclose(steps, np.median(steps), rtol=0.1).mean() >= 0.8
            if not is_even and (self._episode is None or by_episode.size().median() < _MANY_SAMPLES):
                continue
            cause = f"{self.path} holds samples over time, by its column {self._table.names[column]!r}"
            remedy = "give such traces to `stlrisk score`. If each row is a whole episode, set columns.t=null"
            if not self._config.metric:
                raise InputError(f"{cause}; {remedy}")
            is_fast = column in clocks and np.median(steps) < _SLOWEST_CLOCK
            if is_fast or self._drifts(episodes):
                self._findings.doubts.append(Doubt(f"{cause}.", f"Please {remedy}."))

    def _drifts(self, episodes: Sequence[np.ndarray]) -> bool:
        """Whether the metric changes far less from row to row than within an episode, as a signal does."""
        by_episode = pd.Series(next(iter(self.metrics().values()))).groupby(list(episodes))
        return bool((by_episode.diff() ** 2).mean() < by_episode.var().mean() / 2)

    def _texts(self, column: int) -> np.ndarray:
        """Read any column as text. A cell without a value is empty."""
        pieces = []
        for chunk in self._chunks:
            try:
                texts = pc.utf8_trim_whitespace(pc.fill_null(decoded(chunk.columns[column]).cast(pa.string()), ""))
                is_blank = pc.is_in(pc.utf8_lower(texts), pa.array(_NO_RESULT))
                pieces.append(pc.if_else(is_blank, "", texts).to_numpy(zero_copy_only=False))
            except (pa.ArrowException, UnicodeError):
                return np.full(self.count, "", object)
        return np.concatenate(pieces)

    def _labels(self, column: int) -> list[str]:
        known: dict[str, int] = {}
        codes = np.concatenate([self._cells.labels(chunk, column, known) for chunk in self._chunks])
        texts = [unicodedata.normalize("NFKC", text) for text in known]
        return [texts[code] for code in codes]

    def _checked_labels(self, column: int | None) -> list[str] | None:
        if column is None:
            return None
        labels = self._labels(column)
        distinct = dict.fromkeys(labels)
        if len(distinct) > 1 and (advice := totals_advice(distinct, self._config)):
            raise InputError(f"{self.path}: {advice} If it is not, give it another label with `relabel`")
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
