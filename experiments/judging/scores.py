"""Traces to robustness, under the rules that keep a score from being optimistic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlrisk.risk import Formula, cost, future_length, robustness, satisfies
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.errors import UndefinedValueError
from stlrisk.risk.stl.diagnosis.vacuity import some_premise
from stlrisk.risk.stl.monitoring import continuous
from stlrisk.risk.stl.monitoring.monitor import compile_continuous
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import Traces
from stlrisk.sim.controller import MAX_STEER
from stlrisk.sim.crashes import faces_backwards, first_true
from stlrisk.sim.traces import SIGNALS
from stlrisk.sim.vehicles import NEVER

from ..errors import InputError
from ..settings.specs import Spec

RUN_SIGNALS = (*SIGNALS, "t", "crashed")
_SAMPLES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Scores:
    """One controller's episodes, by the specs in order."""

    episodes: NDArray[Any]  # (n,) numbers or labels
    rho: Floats  # (n, specs), unclipped
    satisfied: Bools  # (n, specs)
    crashed: Bools  # (n,)
    turned_round: Bools  # (n,): it faced the wrong way at some time
    at_full_lock: Floats  # (n,): the share of its steps
    vacuous: Bools  # (n, specs): satisfied, and no implication's premise ever held

    @classmethod
    def without_symptoms(
        cls, episodes: NDArray[Any], rho: Floats, satisfied: Bools, crashed: Bools, vacuous: Bools | None = None
    ) -> "Scores":
        """For episodes whose steering is not known."""
        if vacuous is None:
            vacuous = np.zeros(rho.shape, bool)
        return cls(episodes, rho, satisfied, crashed, np.zeros(len(rho), bool), np.zeros(len(rho)), vacuous)

    def __len__(self) -> int:
        return len(self.episodes)

    def __getitem__(self, rows: slice | Ints) -> "Scores":
        return Scores(**{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        """Numbered episodes, put in order."""
        whole = cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})
        return whole[np.argsort(whole.episodes, kind="stable")]

    def unbroken(self) -> "Scores":
        """Episodes 0, 1, 2, ... up to the first that is missing."""
        return self[: int((self.episodes == np.arange(len(self))).sum())]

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


def vacuous_end_to_end(
    specs: Sequence[Spec],
    signals: Mapping[str, Floats],
    times: Ints,
    edges: Ints,
    dt: float | None,
    until: UntilKind | None,
    satisfied: Bools,
) -> Bools:
    """The same for flat signals, in which episode i is `edges[i]:edges[i + 1]`.

    Without `dt`, time is continuous, and `times` are nanoseconds since each episode's start.
    """
    vacuous = np.zeros_like(satisfied)
    for column, spec in enumerate(specs):
        premise = some_premise(spec.formula, (until or "strict") if dt else "closed")
        if premise is None:
            continue
        if dt:
            held = _satisfies_by_length(premise, {name: signals[name] for name in spec.signals}, edges, dt, until)
        else:
            program = compile_continuous(premise, until, "boolean")
            used = [signals[name] for name in program.signals]
            starts = np.zeros((len(satisfied), 1), np.int64)
            held = continuous.evaluate(program, used, times, edges, starts)[:, 0] > 0
        vacuous[:, column] = satisfied[:, column] & ~held
    return vacuous


def _satisfies_by_length(
    formula: Formula, signals: Mapping[str, Floats], edges: Ints, dt: float, until: UntilKind | None
) -> Bools:
    lengths = np.diff(edges)
    held = np.empty(len(lengths), bool)
    for length in np.unique(lengths).tolist():
        alike = np.flatnonzero(lengths == length)
        count = max(1, _SAMPLES_AT_ONCE // length)
        for start in range(0, len(alike), count):
            batch = alike[start : start + count]
            rows = edges[batch, None] + np.arange(length)
            held[batch] = satisfies(formula, {name: values[rows] for name, values in signals.items()}, dt, until)
    return held


def score_traces(specs: Sequence[Spec], traces: Traces, dt: float, until: UntilKind | None) -> Scores:
    signals = {**traces.signals, "t": np.broadcast_to(traces.t, traces.crashed.shape)}
    if any("crashed" in spec.signals for spec in specs):
        signals["crashed"] = traces.crashed.astype(np.float64)
    try:
        rho, held = score_grid(specs, signals, dt, until, first_true(traces.crashed))
    except UndefinedValueError as error:
        where = f"episode {traces.episodes[error.episode]} at t = {traces.t[error.sample]:g} s"
        raise InputError(f"{error.cause} in {where}; rewrite the formula") from None
    steered = ~traces.crashed
    at_full_lock = steered & (np.abs(traces.signals["u"]) >= MAX_STEER)
    return Scores(
        episodes=traces.episodes,
        rho=rho,
        satisfied=held,
        crashed=traces.crashed[:, -1].copy(),
        turned_round=np.asarray(faces_backwards(traces.signals["theta_e"]).any(axis=1)),
        at_full_lock=at_full_lock.sum(axis=1) / np.maximum(steered.sum(axis=1), 1),
        vacuous=vacuous_grid(specs, signals, dt, until, held),
    )
