"""Traces to robustness, under the rules that keep a score from being optimistic."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlrisk.risk import cost, future_length, robustness, satisfies
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.errors import UndefinedValueError
from stlrisk.risk.stl.diagnosis.vacuity import some_premise
from stlrisk.risk.stl.monitoring.absent import with_presence
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.traces import NEVER, Traces, first_true

from ..errors import InputError
from ..settings.specs import Spec


@dataclass(frozen=True)
class Scores:
    """One controller's episodes, by the specs in order."""

    episodes: NDArray[Any]  # (n,) numbers or labels
    rho: Floats  # (n, specs), unclipped
    satisfied: Bools  # (n, specs)
    crashed: Bools  # (n,)
    vacuous: Bools  # (n, specs): satisfied, and no implication's premise ever held
    symptoms: dict[str, NDArray[Any]] = field(default_factory=dict)  # (n,) each: what warnings and doubts come from

    def columns(self) -> dict[str, NDArray[Any]]:
        columns = dict(vars(self))
        columns |= columns.pop("symptoms")
        return columns

    @classmethod
    def from_columns(cls, columns: Mapping[str, NDArray[Any]]) -> "Scores":
        symptoms = {"vacuous": np.zeros_like(columns["satisfied"])} | dict(columns)  # format 1 did not store it
        own = {name: symptoms.pop(name) for name in ("episodes", "rho", "satisfied", "crashed", "vacuous")}
        return cls(**own, symptoms=symptoms)

    def __len__(self) -> int:
        return len(self.episodes)

    def __getitem__(self, rows: slice | Ints) -> "Scores":
        return Scores.from_columns({name: column[rows] for name, column in self.columns().items()})

    @classmethod
    def join(cls, parts: Sequence["Scores"], in_order: bool = True) -> "Scores":
        """Put numbered episodes together. A symptom that some part lacks counts as zero there."""
        kinds = {name: values.dtype for part in parts for name, values in part.symptoms.items()}
        tables = [{name: np.zeros(len(part), kind) for name, kind in kinds.items()} | part.columns() for part in parts]
        whole = cls.from_columns({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})
        return whole[np.argsort(whole.episodes, kind="stable")] if in_order else whole

    def unbroken(self) -> "Scores":
        """Episodes 0, 1, 2, ... up to the first that is missing."""
        return self[: int((self.episodes == np.arange(len(self))).sum())]

    def failing(self, failed: Bools) -> "Scores":
        """These scores, with the (n, specs) that are `failed` as the worst."""
        rho = np.where(failed, -np.inf, self.rho)
        return replace(self, rho=rho, satisfied=self.satisfied & ~failed, vacuous=self.vacuous & ~failed)

    def costs(self, column: int, spec: Spec) -> Floats:
        return cost(self.rho[:, column], spec.clip)

    def worst_of_each(self, count: int) -> "Scores":
        """The episodes that are among the `count` worst for some spec."""
        return self[np.unique([self.worst(column, count) for column in range(self.rho.shape[1])])]

    def worst(self, column: int, count: int) -> Ints:
        """The rows with the least robustness."""
        return np.argsort(self.rho[:, column], kind="stable")[:count]


def score_grid(
    specs: Sequence[Spec], signals: Mapping[str, Floats], dt: float, until: UntilKind | None, crash: Ints
) -> tuple[Floats, Bools]:
    """Robustness and satisfaction, (N, specs), of (N, T) signals. `crash` is each episode's first crashed sample."""
    rho = []
    held = []
    for spec in specs:
        lost = (crash != NEVER) & (crash <= future_length(spec.formula, dt))
        try:
            rho.append(np.where(lost, -np.inf, robustness(spec.formula, signals, dt, until)))
        except UndefinedValueError as error:
            raise UndefinedValueError(f"spec {spec.name!r}: {error.cause}", error.episode, error.sample) from None
        held.append(satisfies(spec.formula, signals, dt, until) & ~lost)
    return np.column_stack(rho), np.column_stack(held)


def vacuous_grid(
    specs: Sequence[Spec], signals: Mapping[str, Floats], dt: float, until: UntilKind | None, satisfied: Bools
) -> Bools:
    """Which of the (N, specs) `satisfied` are so with no premise ever holding, for (N, T) signals."""
    vacuous = np.zeros_like(satisfied)
    for column, spec in enumerate(specs):
        premise = some_premise(spec.formula, until or "strict")
        if premise is not None:
            vacuous[:, column] = satisfied[:, column] & ~satisfies(premise, signals, dt, until)
    return vacuous


def absent_in(signals: Mapping[str, Floats], names: Iterable[str]) -> tuple[str, ...]:
    """Which of the named signals lack a value at some sample. In a simulator's traces, that is what NaN means."""
    return tuple(name for name in dict.fromkeys(names) if name in signals and np.isnan(signals[name]).any())


def by_length(traces: Traces, absent: Sequence[str] = ()) -> Iterator[tuple[Ints | slice, dict[str, Floats]]]:
    """Group episodes by length. Each group has its rows, and its signals with `t` and `crashed`, cut to that length."""
    times = np.broadcast_to(traces.t, traces.crashed.shape)
    signals: dict[str, Any] = {**with_presence(traces.signals, absent), "t": times, "crashed": traces.crashed}
    lengths = np.unique(traces.lengths).tolist()
    for length in lengths:
        rows = slice(None) if len(lengths) == 1 else np.flatnonzero(traces.lengths == length)
        yield rows, {name: values[rows, :length] for name, values in signals.items()}


def score_traces(
    specs: Sequence[Spec], traces: Traces, dt: float, until: UntilKind | None, absent: tuple[str, ...] = ()
) -> Scores:
    """Score episodes of any lengths. The specs pass over the missing values of the `absent` signals."""
    if absent:
        specs = [replace(spec, absent=absent) for spec in specs]
    crash = first_true(traces.crashed)
    rho = np.empty((len(crash), len(specs)))
    held = np.empty(rho.shape, bool)
    vacuous = np.empty(rho.shape, bool)
    for rows, signals in by_length(traces, absent):
        try:
            rho[rows], held[rows] = score_grid(specs, signals, dt, until, crash[rows])
        except UndefinedValueError as error:
            where = f"episode {traces.episodes[rows][error.episode]} at t = {traces.t[error.sample]:g} s"
            raise InputError(f"{error.cause} in {where}; rewrite the formula") from None
        vacuous[rows] = vacuous_grid(specs, signals, dt, until, held[rows])
    return Scores(traces.episodes, rho, held, crash != NEVER, vacuous)
