"""Traces to robustness, under the rules that keep a score from being optimistic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlrisk.risk import cost, future_length, robustness, satisfies
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.errors import UndefinedValueError
from stlrisk.risk.stl import discrete
from stlrisk.risk.stl.formula import Until, Window, walk
from stlrisk.risk.stl.horizon import full_duration, horizon, least_duration
from stlrisk.risk.stl.monitor import compile_discrete
from stlrisk.risk.stl.program import UntilKind
from stlrisk.sim import Traces
from stlrisk.sim.traces import SIGNALS
from stlrisk.sim.vehicles import NEVER

from ..errors import InputError
from ..settings.specs import Spec

RUN_SIGNALS = (*SIGNALS, "t", "crashed")


@dataclass(frozen=True)
class Scores:
    """One controller's episodes, by the specs in order."""

    episodes: NDArray[Any]  # (n,) numbers or labels
    rho: Floats  # (n, specs), unclipped
    satisfied: Bools  # (n, specs)
    crashed: Bools  # (n,)

    def __len__(self) -> int:
        return len(self.episodes)

    def __getitem__(self, rows: slice | Ints) -> "Scores":
        return Scores(*(column[rows] for column in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        """Numbered episodes, put in order."""
        whole = cls(*(np.concatenate(columns) for columns in zip(*(vars(p).values() for p in parts), strict=True)))
        return whole[np.argsort(whole.episodes, kind="stable")]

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
    rho, held = [], []
    for spec in specs:
        lost = (crash != NEVER) & (crash <= future_length(spec.formula, dt))
        try:
            rho.append(np.where(lost, -np.inf, robustness(spec.formula, signals, dt, until)))
        except UndefinedValueError as error:
            raise UndefinedValueError(f"spec {spec.name!r}: {error.cause}", error.episode, error.sample) from None
        held.append(satisfies(spec.formula, signals, dt, until) & ~lost)
    return np.column_stack(rho), np.column_stack(held)


def score_traces(specs: Sequence[Spec], traces: Traces, dt: float, until: UntilKind | None) -> Scores:
    crashed = traces.crashed[:, -1].copy()
    signals = {**traces.signals, "t": np.broadcast_to(traces.t, traces.crashed.shape)}
    if any("crashed" in spec.signals for spec in specs):
        signals["crashed"] = traces.crashed.astype(np.float64)
    try:
        rho, held = score_grid(specs, signals, dt, until, np.where(crashed, traces.crashed.argmax(axis=1), NEVER))
    except UndefinedValueError as error:
        where = f"episode {traces.episodes[error.episode]} at t = {traces.t[error.sample]:g} s"
        raise InputError(f"{error.cause} in {where}; rewrite the formula") from None
    return Scores(traces.episodes, rho, held, crashed)


def check_length(spec: Spec, duration: float, dt: float | None, until: UntilKind | None, what: str) -> list[str]:
    """Refuse a trace that cannot say anything about `spec`, and warn of one that cuts a bounded window short.

    `dt` is None in continuous time.
    """
    needed, full = least_duration(spec.formula, dt or 0.0), full_duration(spec.formula, dt or 0.0)
    slack = 1e-3 * dt if dt else 1e-9
    if duration < needed - slack:
        raise InputError(
            f"{what} lasts {duration:g} s, too short for spec {spec.name!r}, which has a window that opens at "
            f"{needed:g} s; use longer traces or another spec"
        )
    if duration == 0 and horizon(spec.formula) > 0:
        raise InputError(f"{what} is a single sample, too short for spec {spec.name!r}; complete it or remove it")
    if dt:
        for node in walk(spec.formula):
            if not isinstance(node, Window | Until):
                continue
            first, last = node.interval.samples(dt)
            if first > last:
                raise InputError(
                    f"spec {spec.name!r} has a window with no sample in it at a step of {dt:g} s; widen it"
                )
        blind = compile_discrete(spec.formula, dt, until, "blind")
        samples = round(duration / dt) + 1
        check_informative(spec, discrete.evaluate(blind, [], (1, samples), 1), duration, what)
    if duration < full - slack:
        return [f"Spec {spec.name} looks {full:g} s ahead, but {what} lasts {duration:g} s, so the rest is unchecked."]
    return []


def check_informative(spec: Spec, blind: Floats, duration: float, what: str) -> None:
    """`blind` is the robustness with every predicate at zero: infinite only if empty windows decide it."""
    if np.isinf(blind).any():
        raise InputError(
            f"spec {spec.name!r} is {'true' if blind.max() > 0 else 'false'} whatever the signals are, since one of "
            f"its windows falls outside the trace ({what} lasts {duration:g} s); bound the outer window, as in G[0,5], "
            "or use longer traces"
        )
