"""Whether traces of a given length and step can say anything about a spec, and what they leave unchecked."""

from collections.abc import Sequence

import numpy as np

from stlrisk.risk.arrays import Bools, Floats
from stlrisk.risk.stl.diagnosis.blind_spots import blind_spots, short_windows
from stlrisk.risk.stl.formula import Until, Window, walk
from stlrisk.risk.stl.monitoring import discrete
from stlrisk.risk.stl.monitoring.horizon import full_duration, horizon, least_duration
from stlrisk.risk.stl.monitoring.monitor import compile_discrete
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.simulator import TraceLayout

from ..errors import InputError
from ..settings.specs import Spec, check_signals
from ..shared.doubts import Caveat


def check_specs(specs: Sequence[Spec], layout: TraceLayout, until: UntilKind | None) -> list[Caveat]:
    """Refuse specs that a simulator's traces cannot decide, and say what they leave unchecked of the others."""
    check_signals(specs, _signals_for(specs, layout))
    what = f"each episode ({layout.duration_key})" if layout.duration_key else "each episode"
    caveats = []
    for spec in specs:
        # Episodes of unknown length are taken to be long enough. Each is judged again when it is scored.
        duration = duration_of(layout) or 2 * full_duration(spec.formula, layout.dt) + 100 * layout.dt
        caveats += check_length(spec, duration, layout.dt, until, what)
        caveats += weak_points(spec, duration, layout.dt)
    return caveats


def _signals_for(specs: Sequence[Spec], layout: TraceLayout) -> list[str]:
    """List the signals that the specs can use. An older spec may have taken a later signal's name for itself."""
    lacking = set(layout.later_signals) - set(layout.signals)
    for spec in specs:
        if missing := [name for name in spec.signals if name in lacking]:
            raise InputError(
                f"spec {spec.name!r} uses {missing[0]}, but this folder was begun before traces held that signal; "
                "drive the episodes again in another out"
            )
    taken = {name for spec in specs for name in spec.names}
    used = {name for spec in specs for name in spec.signals}
    hidden = (taken - used) & set(layout.later_signals)
    return [name for name in (*layout.signals, "t", "crashed") if name not in hidden]


def duration_of(layout: TraceLayout) -> float | None:
    """Seconds from the first sample to the last, in an episode that runs until its time is up, if that is known."""
    return None if layout.samples is None else (layout.samples - 1) * layout.dt


def check_length(spec: Spec, duration: float, dt: float | None, until: UntilKind | None, what: str) -> list[Caveat]:
    """Refuse a trace that cannot say anything about `spec`, and warn of one that cuts a bounded window short.

    `dt` is None in continuous time.
    """
    needed = least_duration(spec.formula, dt or 0.0)
    full = full_duration(spec.formula, dt or 0.0)
    slack = 1e-3 * dt if dt else 1e-9
    if duration < needed - slack:
        raise InputError(
            f"{what} lasts {duration:g} s, too short for spec {spec.name!r}, which has a window that opens at "
            f"{needed:g} s; use longer traces or another spec"
        )
    if duration == 0 and horizon(spec.formula) > 0:
        raise InputError(f"{what} is a single sample, too short for spec {spec.name!r}; complete it or remove it")
    if dt:
        _check_windows_hold_samples(spec, dt)
        blind = compile_discrete(spec.formula, dt, until, "blind")
        samples = round(duration / dt) + 1
        check_informative(spec, discrete.evaluate(blind, [], (1, samples), 1), duration, what)
    if duration < full - slack:
        text = f"Spec {spec.name} looks {full:g} s ahead, but {what} lasts {duration:g} s, so the rest is unchecked."
        return [Caveat(text, spec.name)]
    return []


def too_short(spec: Spec, durations: Floats, dt: float | None, until: UntilKind | None) -> Bools:
    """Mark the durations at which `check_length` would refuse the spec."""
    refused = []
    for duration in np.unique(durations).tolist():
        try:
            check_length(spec, duration, dt, until, "")
        except InputError:
            refused.append(duration)
    return np.isin(durations, refused)


def weak_points(spec: Spec, duration: float, step: float) -> list[Caveat]:
    """Where the spec checks less than it seems to, on samples that are typically `step` seconds apart."""
    phrases = blind_spots(spec.formula, duration, step)
    phrases += [
        f"has the window [{window.low:g},{window.high:g}], which is shorter than the time step of {step:g} s, so it "
        "sees no change in the signals"
        for window in short_windows(spec.formula, step)
    ]
    return [Caveat(f"Spec {spec.name} {phrase}.", spec.name) for phrase in phrases]


def _check_windows_hold_samples(spec: Spec, dt: float) -> None:
    for node in walk(spec.formula):
        if isinstance(node, Window | Until):
            first, last = node.interval.samples(dt)
            if first > last:
                problem = f"has a window with no sample in it at a step of {dt:g} s"
                raise InputError(f"spec {spec.name!r} {problem}; widen it")


def check_informative(spec: Spec, blind: Floats, duration: float, what: str) -> None:
    """`blind` is the robustness with every predicate at zero: infinite only if empty windows decide it."""
    if np.isinf(blind).any():
        raise InputError(
            f"spec {spec.name!r} is {'true' if blind.max() > 0 else 'false'} whatever the signals are, since one of "
            f"its windows falls outside the trace ({what} lasts {duration:g} s); bound the outer window, as in G[0,5], "
            "or use longer traces"
        )
