"""Turns traces into scores, under the rules that keep a score from being optimistic.

Episodes may end early or lack some values, as when a car arrives, or on a user's own simulator. No rule for those lets
an episode pass a spec that it had no chance to fail.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stlrisk.risk import future_length, robustness, satisfies
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.errors import UndefinedValueError
from stlrisk.risk.stl.diagnosis.vacuity import some_premise
from stlrisk.risk.stl.formula import Comparison, Formula, Step, Until, Window, signal_names, walk
from stlrisk.risk.stl.monitoring.absent import skipping_absent, with_presence
from stlrisk.risk.stl.monitoring.horizon import full_duration, least_duration
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.simulator import TraceLayout
from stlrisk.sim.traces import NEVER, Ending, Traces, first_true
from stlrisk.sim.view import View

from ..errors import InputError
from ..settings.specs import Spec
from ..shared.doubts import Caveat
from ..shared.scores import Scores
from .spec_fit import duration_of, too_short
from .unused_signals import UNUSED, in_brief

DURATION = "duration"
"""The diagnostic that holds each episode's seconds."""
# The other diagnostics' names start as follows, and end with the name of a spec,
_UNDECIDED = "undecided: "  # 1 if the episode could not decide it
_CUT_OFF = "cut off: "  # 1 if its end may have been a crash, and 2 or more if it is too short
_OWN_RHO = "own robustness: "  # of the trace as it is, whatever its end
_OWN_HELD = "own satisfaction: "
# or with that of a signal.
_MISSING = "missing: "  # the share of the samples that lack it
_GAPS = "gaps: "  # 1 if any of those lies between the episode's ends
_START = "start: "


@dataclass(frozen=True)
class Scorer:
    """Scores a simulator's traces, and adds the diagnostics that warnings come from. It can be sent to a worker."""

    specs: Sequence[Spec]
    until: UntilKind | None
    layout: TraceLayout
    view: View

    def __call__(self, traces: Traces) -> Scores:
        diagnostics = self.view.diagnostics(traces) | self._about_the_end(traces)
        traces = self.completed(traces)
        scores = score_traces(self.specs, traces, self.layout.dt, self.until, self.absent(traces))
        scores = replace(scores, diagnostics=diagnostics)
        if not self.layout.ends_early:
            return scores
        return _with_undecided_as_worst(scores, self.specs, traces, self.layout, self.until)

    def completed(self, traces: Traces) -> Traces:
        """The traces as the specs are to see them."""
        return _with_constants_held(traces, self.specs, self.layout) if self.absent(traces) else traces

    def _about_the_end(self, traces: Traces) -> dict[str, np.ndarray]:
        if self.view.ends == "certain":
            return {}
        used = {name for spec in self.specs for name in spec.signals}
        unused = {name: values for name, values in self.view.possible_flags(traces).items() if name not in used}
        return {UNUSED: in_brief(traces, unused, self.layout.truth_values)}

    def absent(self, traces: Traces) -> tuple[str, ...]:
        """The specs' signals that lack some values. For a simulator whose traces are complete, NaN is an error."""
        used = (name for spec in self.specs for name in spec.signals)
        return absent_in(traces.signals, used) if self.layout.ends_early and not self.layout.is_complete else ()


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


def _with_undecided_as_worst(
    scores: Scores, specs: Sequence[Spec], traces: Traces, layout: TraceLayout, until: UntilKind | None
) -> Scores:
    """Count an episode as a violation where it cannot decide a spec, and add the diagnostics that the warnings need."""
    diagnostics: dict[str, Any] = {DURATION: (traces.lengths - 1) * layout.dt}
    undecided = np.zeros(scores.rho.shape, bool)
    for column, spec in enumerate(specs):
        absent = () if layout.is_complete else absent_in(traces.signals, spec.signals)
        unchecked = skipping_absent(spec.formula, absent).unchecked
        undeclared = unchecked - set(layout.occasional)
        had_no_value = (scores.rho[:, column] == np.inf) & bool(undeclared)
        is_within_reach = traces.lengths - 1 <= future_length(spec.formula, layout.dt)
        may_have_crashed = (traces.endings == Ending.UNKNOWN) & is_within_reach
        is_partial = ~scores.crashed & (traces.lengths != layout.samples)  # the spec was checked at the full length
        is_too_short = np.zeros_like(is_partial)
        is_too_short[is_partial] = too_short(spec, diagnostics[DURATION][is_partial], layout.dt, until)
        undecided[:, column] = had_no_value | may_have_crashed | is_too_short
        diagnostics[_UNDECIDED + spec.name] = 1.0 * (undecided[:, column] & ~may_have_crashed)
        diagnostics[_CUT_OFF + spec.name] = 1.0 * (may_have_crashed & ~had_no_value) + 2.0 * is_too_short
        diagnostics[_OWN_RHO + spec.name] = scores.rho[:, column].copy()
        diagnostics[_OWN_HELD + spec.name] = 1.0 * scores.satisfied[:, column]
        for name in unchecked:
            diagnostics |= _missing_values(name, traces)
    return replace(scores.failing(undecided), diagnostics=scores.diagnostics | diagnostics)


def as_arrivals(scores: Scores, specs: Sequence[Spec], arrived: Bools, even_if_too_short: Bools) -> Scores:
    """Give the episodes that `arrived` the scores of their traces, where only their end had made them violations."""
    rho, satisfied, diagnostics = scores.rho.copy(), scores.satisfied.copy(), dict(scores.diagnostics)
    for column, spec in enumerate(specs):
        if _CUT_OFF + spec.name not in diagnostics:
            continue
        cause = diagnostics[_CUT_OFF + spec.name]
        rows = (arrived & (cause == 1)) | (even_if_too_short & (cause > 1))
        rho[rows, column] = diagnostics[_OWN_RHO + spec.name][rows]
        satisfied[rows, column] = diagnostics[_OWN_HELD + spec.name][rows] > 0
        diagnostics[_UNDECIDED + spec.name] = np.where(rows, 0.0, diagnostics[_UNDECIDED + spec.name])
    return replace(scores, rho=rho, satisfied=satisfied, diagnostics=diagnostics)


def _with_constants_held(traces: Traces, specs: Sequence[Spec], layout: TraceLayout) -> Traces:
    """Hold a value that only an episode's first or last sample has at all its samples, where it is meant as a constant.

    It is meant so if the specs only ever compare it with signals that have many values, as in `speed <= limit`. So is
    a first value that is declared in `late_signals` and used beside other signals, and a function's in an older folder.
    """
    used = {name for spec in specs for name in spec.signals}
    is_sample = np.arange(len(traces.t)) < traces.lengths[:, None]
    given = {name: ~np.isnan(traces.signals[name]) & is_sample for name in absent_in(traces.signals, used)}
    is_lone = {name: (each.sum(axis=1) == 1) & (traces.lengths > 2) for name, each in given.items()}
    sparse = {name for name in given if is_lone[name].any()}
    comparisons = [
        {*signal_names(node)} for spec in specs for node in walk(spec.formula) if isinstance(node, Comparison)
    ]
    signals = dict(traces.signals)
    rows = np.arange(len(traces.lengths))
    for name in sparse:
        is_compared = all(names - sparse for names in comparisons if name in names)
        is_declared = name in layout.occasional and bool(used - sparse)
        for sample, is_meant in ((0 * rows, is_declared), (traces.lengths - 1, layout.has_constants_last)):
            is_constant = is_lone[name] & given[name][rows, sample] & (is_compared or is_meant)
            signals[name] = np.where(is_constant[:, None], signals[name][rows, sample][:, None], signals[name])
    return replace(traces, signals=signals)


def _missing_values(name: str, traces: Traces) -> dict[str, Floats]:
    """Measure the share of a signal that each episode lacks, and whether any of that lies between its ends."""
    samples = np.arange(len(traces.t))
    is_missing = np.isnan(traces.signals[name]) & (samples < traces.lengths[:, None])
    is_inner = (samples > 0) & (samples < traces.lengths[:, None] - 1)
    return {
        _MISSING + name: is_missing.sum(axis=1) / traces.lengths,
        _GAPS + name: (is_missing & is_inner).any(axis=1) * 1.0,
    }


def gaps_in(diagnostics: Mapping[str, Floats], layout: TraceLayout) -> str | None:
    """Say why there is no verdict, if a spec would pass over samples that nobody said could be missing."""
    for name in layout.signals:
        if name not in layout.occasional and np.any(diagnostics.get(_GAPS + name, ())):
            return (
                f"the simulator gives {name} at only some steps, and a spec cannot be checked at the others. Give it "
                f"at every step, as sim=gym can with sim.signals. If it is given once for a whole episode, or is to be "
                f"checked only where it is given, set "
                f"sim.late_signals=[{name}]. Then use another out."
            )
    return None


def never_given(diagnostics: Mapping[str, Floats], layout: TraceLayout) -> str | None:
    """Say why there is no verdict, if a spec rests on a signal of which a whole run has no value."""
    for name in layout.signals:
        if np.min(diagnostics.get(_MISSING + name, 0)) == 1:
            return f"no episode gave a value of {name}, so the spec that uses it was never checked. Check its spelling."
    return None


def unchecked_parts(controller: str, scores: Scores, specs: Sequence[Spec], layout: TraceLayout) -> Iterator[Caveat]:
    """Count the episodes that could not decide a spec, and say how much of it went unchecked in the others."""
    if DURATION not in scores.diagnostics:
        return
    for column, spec in enumerate(specs):
        of_all = f"of {len(scores)} episodes of {controller}"
        if count := int(scores.diagnostics[_UNDECIDED + spec.name].sum()):
            why = f"they ended before a window of spec {spec.name} opened, or had no value in it"
            yield Caveat(f"{count} {of_all} count as violations, since {why}.", spec.name)
        for name in spec.signals:
            if np.any(scores.diagnostics.get(_GAPS + name, ())):
                share = 100 * (1 - scores.diagnostics[_MISSING + name].mean())
                text = f"{name} has a value at {share:.3g}% of the samples of {controller}"
                yield Caveat(f"{text}, and spec {spec.name} passes over the others.", spec.name)
        if _is_settled_once_met(spec.formula):
            continue
        closes = full_duration(spec.formula, layout.dt)
        could_last = min(closes, duration_of(layout) or closes)  # `check_specs` warns of a spec that looks further
        is_cut_short = scores.diagnostics[DURATION] < could_last - 1e-3 * layout.dt
        opens = least_duration(spec.formula, layout.dt)
        had_nothing = scores.satisfied[:, column] & (scores.diagnostics[DURATION] < opens - 1e-3 * layout.dt)
        if had_nothing.any():
            yield Caveat(
                f"{had_nothing.sum()} {of_all} count as satisfying spec {spec.name} with nothing to check in its "
                f"window that opens at {opens:g} s, since they arrived before that.",
                spec.name,
            )
        is_cut_short &= ~had_nothing
        if count := int((is_cut_short & scores.satisfied[:, column]).sum()):
            text = f"Spec {spec.name} looks {closes:g} s ahead, but {count} {of_all} satisfy it and ended before that."
            yield Caveat(f"{text} The rest is unchecked.", spec.name)


def _is_settled_once_met(formula: Formula) -> bool:
    """Whether it only asks for something to happen in time, so that no later sample could undo that."""
    if not isinstance(formula, Window) or formula.always:
        return False
    return not any(isinstance(node, Window | Until | Step) for node in walk(formula.operand))


def with_starts(scores: Scores, first_samples: Mapping[str, Floats]) -> Scores:
    """Attach each signal's (n,) first samples, so that a region of starts need not read the traces again.

    They are copied, so that a view does not keep whole traces in memory.
    """
    starts = {_START + name: np.array(values, np.float64) for name, values in first_samples.items()}
    return replace(scores, diagnostics=scores.diagnostics | starts)


def starts_of(scores: Scores, signals: Sequence[str]) -> Floats:
    """Give the starts that were attached, as (n, signals)."""
    return np.column_stack([scores.diagnostics[_START + name] for name in signals])


def first_values(traces: Traces, signal: str) -> Floats:
    """Each episode's first value of a signal, or its last if that is the only one, as for a constant."""
    values = traces.signals[signal]
    is_sample = np.arange(len(traces.t)) < traces.lengths[:, None]
    is_lone = (~np.isnan(values) & is_sample).sum(axis=1) == 1
    return np.where(is_lone & np.isnan(values[:, 0]), values[:, -1], values[:, 0])
