"""Traces to robustness, under the rules that keep a score from being optimistic."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stlrisk.risk import future_length, robustness, satisfies
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.errors import UndefinedValueError
from stlrisk.risk.stl.diagnosis.vacuity import some_premise
from stlrisk.risk.stl.monitoring.absent import with_presence
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.traces import NEVER, Traces, first_true

from ..errors import InputError
from ..settings.specs import Spec
from ..shared.scores import Scores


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
