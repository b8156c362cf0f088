"""The rules for episodes that end early or lack some values, as when a car arrives, or on a user's own simulator.

None of them lets an episode pass a spec that it had no chance to fail.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stlrisk.risk import future_length
from stlrisk.risk.arrays import Bools, Floats
from stlrisk.risk.stl.formula import Formula, Step, Until, Window, walk
from stlrisk.risk.stl.monitoring.absent import skipping_absent
from stlrisk.risk.stl.monitoring.horizon import full_duration
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.system import Outline
from stlrisk.sim.traces import Ending, Traces

from ..errors import InputError
from ..settings.specs import Spec
from .caveats import Caveat
from .scores import Scores, absent_in
from .spec_fit import check_length, duration_of

DURATION = "duration"
"""The symptom that holds each episode's seconds."""
_UNDECIDED, _MISSING, _GAPS = "undecided: ", "missing: ", "gaps: "  # the others' names, before a spec's or a signal's


def with_undecided_as_worst(
    scores: Scores, specs: Sequence[Spec], traces: Traces, outline: Outline, until: UntilKind | None
) -> Scores:
    """Count an episode as a violation where it cannot decide a spec, and add the symptoms that the warnings need."""
    symptoms: dict[str, Any] = {DURATION: (traces.lengths - 1) * outline.dt}
    undecided = np.zeros(scores.rho.shape, bool)
    for column, spec in enumerate(specs):
        absent = () if outline.is_complete else absent_in(traces.signals, spec.signals)
        unchecked = skipping_absent(spec.formula, absent).unchecked
        undeclared = unchecked - set(outline.occasional)
        had_no_value = (scores.rho[:, column] == np.inf) & bool(undeclared)
        is_within_reach = traces.lengths - 1 <= future_length(spec.formula, outline.dt)
        may_have_crashed = (traces.endings == Ending.UNKNOWN) & is_within_reach
        is_too_short = _too_short(spec, traces, outline, until) & ~scores.crashed
        undecided[:, column] = had_no_value | may_have_crashed | is_too_short
        symptoms[_UNDECIDED + spec.name] = 1.0 * (undecided[:, column] & ~may_have_crashed)
        for name in unchecked:
            symptoms |= _missing_values(name, traces)
    return replace(
        scores,
        rho=np.where(undecided, -np.inf, scores.rho),
        satisfied=scores.satisfied & ~undecided,
        vacuous=scores.vacuous & ~undecided,
        symptoms=scores.symptoms | symptoms,
    )


def _too_short(spec: Spec, traces: Traces, outline: Outline, until: UntilKind | None) -> Bools:
    """Which episodes have a length at which the commands would refuse the spec."""
    refused = []
    for length in set(traces.lengths.tolist()) - {outline.samples}:  # the spec was checked at the full length
        try:
            check_length(spec, (length - 1) * outline.dt, outline.dt, until, "")
        except InputError:
            refused.append(length)
    return np.isin(traces.lengths, refused)


def _missing_values(name: str, traces: Traces) -> dict[str, Floats]:
    """Measure the share of a signal that each episode lacks, and whether any of that lies between its ends."""
    samples = np.arange(len(traces.t))
    is_missing = np.isnan(traces.signals[name]) & (samples < traces.lengths[:, None])
    is_inner = (samples > 0) & (samples < traces.lengths[:, None] - 1)
    return {
        _MISSING + name: is_missing.sum(axis=1) / traces.lengths,
        _GAPS + name: (is_missing & is_inner).any(axis=1) * 1.0,
    }


def gaps_in(symptoms: Mapping[str, Floats], outline: Outline) -> str | None:
    """Say why there is no verdict, if a spec would pass over samples that nobody said could be missing."""
    for name in outline.signals:
        if name not in outline.occasional and np.any(symptoms.get(_GAPS + name, ())):
            return (
                f"the simulator gives {name} at only some steps, and a spec cannot be checked at the others. Give it "
                f"at every step, as sim=gym can with sim.signals, or to check it only where it is given, set "
                f"sim.late_signals=[{name}]. Then use another out."
            )
    return None


def never_given(symptoms: Mapping[str, Floats], outline: Outline) -> str | None:
    """Say why there is no verdict, if a spec rests on a signal of which a whole run has no value."""
    for name in outline.signals:
        if np.min(symptoms.get(_MISSING + name, 0)) == 1:
            return f"no episode gave a value of {name}, so the spec that uses it was never checked. Check its spelling."
    return None


def early_ends(controller: str, scores: Scores, specs: Sequence[Spec], outline: Outline) -> Iterator[Caveat]:
    """Count the episodes that could not decide a spec, and say how much of it went unchecked in the others."""
    if DURATION not in scores.symptoms:
        return
    for column, spec in enumerate(specs):
        of_all = f"of {len(scores)} episodes of {controller}"
        if count := int(scores.symptoms[_UNDECIDED + spec.name].sum()):
            why = f"they ended before a window of spec {spec.name} opened, or had no value in it"
            yield Caveat(f"{count} {of_all} count as violations, since {why}.", spec.name)
        for name in spec.signals:
            if np.any(scores.symptoms.get(_GAPS + name, ())):
                share = 100 * (1 - scores.symptoms[_MISSING + name].mean())
                text = f"{name} has a value at {share:.3g}% of the samples of {controller}"
                yield Caveat(f"{text}, and spec {spec.name} passes over the others.", spec.name)
        if _is_settled_once_met(spec.formula):
            continue
        closes = full_duration(spec.formula, outline.dt)
        could_last = min(closes, duration_of(outline) or closes)  # `check_specs` warns of a spec that looks further
        is_cut_short = scores.symptoms[DURATION] < could_last - 1e-3 * outline.dt
        if count := int((is_cut_short & scores.satisfied[:, column]).sum()):
            text = f"Spec {spec.name} looks {closes:g} s ahead, but {count} {of_all} satisfy it and ended before that."
            yield Caveat(f"{text} The rest is unchecked.", spec.name)


def _is_settled_once_met(formula: Formula) -> bool:
    """Whether it only asks for something to happen in time, so that no later sample could undo that."""
    if not isinstance(formula, Window) or formula.always:
        return False
    return not any(isinstance(node, Window | Until | Step) for node in walk(formula.operand))
