"""Works out how a user's logs are sampled, and checks whether the specs' windows fit that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stlrisk.risk.arrays import Bools, Floats
from stlrisk.risk.stl.diagnosis.blind_spots import short_windows
from stlrisk.risk.stl.formula import Interval, Until, Window, walk
from stlrisk.risk.stl.monitoring.horizon import full_duration, least_duration

from ..errors import InputError
from ..settings.config import ScoreConfig
from ..settings.specs import Spec
from ..shared.doubts import Caveat
from ..shared.logs import ASSUMED_SECONDS, Logs, Remarks
from .evidence import span
from .spec_fit import check_length, weak_points

_MOST_JITTER = 0.25  # steps: the width of the band round an even grid in which every timestamp must lie
_GAPS_SAMPLED = 101
_LONG_GAP = 10  # typical steps
_IMPLAUSIBLE_STEP = 5.0  # s
_UNLIKE_STEPS = 500  # times, as between seconds and milliseconds


@dataclass(frozen=True)
class Timing:
    dt: float | None  # None in continuous time
    durations: Floats  # s, of each episode
    step: float  # s, typically
    phrase: str  # the step and the unit, in words


def time_logs(logs: Logs, specs: Sequence[Spec], config: ScoreConfig, remarks: Remarks) -> Timing:
    grid = None if config.time == "continuous" else _even_grid(logs)
    units = "; times were read as " + " and as ".join(dict.fromkeys(remarks.clocks))
    units += "".join(f"; {phrase}" for phrase in dict.fromkeys(remarks.columns))
    if grid:
        dt, jitter = grid
        if jitter > 1e-3 * dt:
            remarks.notes.append(
                f"Timestamps jitter by up to {jitter:.2g} s and were taken as steps of {dt:g} s; "
                "time=continuous uses them exactly."
            )
        steps = np.array([dt])
        timing = Timing(dt, (logs.lengths - 1.0) * np.float64(dt), dt, f"a time step of {dt:g} s{units}")
    elif config.time == "discrete":
        raise InputError("time=discrete, but the logs are not evenly sampled with one step; use time=continuous")
    else:
        steps = _typical_steps(logs)
        _remark_on_irregular(logs, specs, config, steps, remarks)
        phrase = f"a typical time step of {span(steps, '.3g')} s" if steps.size else "no time step"
        timing = Timing(None, logs.times[logs.edges[1:] - 1] / 1e9, _step_to_judge_by(steps), phrase + units)
    if ASSUMED_SECONDS in remarks.clocks and steps.size:
        _doubt_the_unit(specs, steps, remarks)
    return timing


def _even_grid(logs: Logs) -> tuple[float, float] | None:
    """Return the step and the jitter of evenly sampled logs, in seconds. The step is the roundest one that fits.

    A fitted step of 0.0500003 s would lose the last sample of the window [0,5], so the round value matters.
    """
    lengths = logs.lengths
    starts = logs.edges[:-1]
    if lengths.max() == 1:
        return None
    fitted = float(logs.times[logs.edges[1:] - 1].sum(dtype=np.float64) / (lengths - 1).sum()) / 1e9
    residual = np.arange(len(logs.times), dtype=np.float64)
    residual -= np.repeat(starts, lengths)
    residual *= -fitted * 1e9
    residual += logs.times
    jitter = float((np.maximum.reduceat(residual, starts) - np.minimum.reduceat(residual, starts)).max()) / 1e9
    if jitter > _MOST_JITTER * fitted:
        return None
    for digits in range(10):
        for dt in (float(f"{fitted:.{digits}e}"), 1 / float(f"{1 / fitted:.{digits}e}")):
            if abs(dt - fitted) * (lengths.max() - 1) <= 2 * jitter + 1e-9:
                return dt, jitter
    return fitted, jitter


def _typical_steps(logs: Logs) -> Floats:
    """Return the median step in seconds of each episode that has two samples or more."""
    gaps = np.diff(logs.times)
    lengths = logs.lengths
    medians = []
    for length in np.unique(lengths[lengths > 1]).tolist():
        starts = logs.edges[:-1][lengths == length]
        sampled = np.linspace(0, length - 2, min(length - 1, _GAPS_SAMPLED)).astype(np.int64)
        medians.append(np.median(gaps[starts[:, None] + sampled], axis=1))
    return np.asarray(np.concatenate([np.empty(0), *medians]) / 1e9)


def _windows(specs: Sequence[Spec]) -> list[Interval]:
    return [node.interval for spec in specs for node in walk(spec.formula) if isinstance(node, Window | Until)]


def shortest_window(specs: Sequence[Spec]) -> float:
    """Return the length in seconds of the specs' shortest window that is more than an instant."""
    return min((window.high - window.low for window in _windows(specs) if window.high > window.low), default=np.inf)


def _step_to_judge_by(steps: Floats) -> float:
    """Return the median of the episodes' steps, or the longest if it is so long that it may be in another unit."""
    if not steps.size:
        return 0.0
    typical = float(np.median(steps))
    return float(steps.max()) if steps.max() > _LONG_GAP * typical else typical


def _remark_on_irregular(
    logs: Logs, specs: Sequence[Spec], config: ScoreConfig, steps: Floats, remarks: Remarks
) -> None:
    if config.time == "auto":
        has_until = any(isinstance(node, Until) for spec in specs for node in walk(spec.formula))
        closed = " and until is closed" if has_until else ""
        remarks.notes.append(
            f"Sampling is irregular, so time is continuous: each value holds until the next sample{closed}."
        )
    gaps = np.diff(logs.times)
    if steps.size and (longest := gaps.max() / 1e9) > _LONG_GAP * np.median(steps):
        where = logs.origin(int(gaps.argmax()) + 1)
        remarks.warnings.append(f"No sample for {longest:g} s before {where}; that time is unseen.")
    if logs.was_sorted:
        remarks.warnings.append(
            "Rows were out of time order, and are unevenly spaced once sorted, as two drives would be. If they are "
            "several, set columns.episode=NAME; if not, sort_rows=true."
        )


def _doubt_the_unit(specs: Sequence[Spec], steps: Floats, remarks: Remarks) -> None:
    """Check the guess that times are seconds. If they are in a smaller unit, a window keeps only its first sample."""
    step = _step_to_judge_by(steps)
    for spec in specs:
        if window := next(iter(short_windows(spec.formula, step)), None):
            raise InputError(
                f"the logs do not give their time unit. In seconds their step would be {step:g} s, longer than the "
                f"window [{window.low:g},{window.high:g}] of spec {spec.name!r}. Set time_unit=ms, us or ns, or "
                "time_unit=s if that is right"
            )
    is_timed = any(window.low > 0 or window.high < np.inf for window in _windows(specs))
    is_timed = is_timed or any("t" in spec.signals for spec in specs)
    if is_timed and (step >= _IMPLAUSIBLE_STEP or step >= _UNLIKE_STEPS * steps.min()):
        remarks.warnings.append(
            f"Times were assumed to be seconds, which makes the step {span(steps, '.3g')} s; set time_unit to confirm "
            "or correct that."
        )


def spec_caveats(
    logs: Logs, specs: Sequence[Spec], timing: Timing, config: ScoreConfig, shortest: int | None
) -> list[Caveat]:
    """Check that the episodes are long enough for the specs. `shortest` is the shortest that must be, if any."""
    duration = float(timing.durations.max() if shortest is None else timing.durations[shortest])
    caveats = []
    for spec in specs:
        if config.new_episode == "every_row" and not full_duration(spec.formula, 1.0):
            continue  # one sample is all that there is, and no window asks for more
        if shortest is not None:
            caveats += check_length(spec, duration, timing.dt, config.until, logs.describe(shortest))
        caveats += weak_points(spec, duration, timing.step)
    return caveats


def arrival_caveats(specs: Sequence[Spec], timing: Timing, arrived: Bools, satisfied: Bools) -> Iterator[Caveat]:
    """Count the episodes that satisfy a spec but arrived before one of its windows opened, or before it closed."""
    slack = 1e-3 * timing.dt if timing.dt else 1e-9
    for column, spec in enumerate(specs):
        opens = least_duration(spec.formula, timing.dt or 0.0)
        closes = full_duration(spec.formula, timing.dt or 0.0)
        passed = timing.durations[arrived & satisfied[:, column]]
        unchecked = np.count_nonzero(passed < opens - slack)
        if unchecked:
            yield Caveat(
                f"{unchecked} of {len(arrived)} episodes count as satisfying spec {spec.name} with nothing to check in "
                f"its window that opens at {opens:g} s, since they arrived before that.",
                spec.name,
            )
        if cut_short := np.count_nonzero(passed < closes - slack) - unchecked:
            yield Caveat(
                f"Spec {spec.name} looks {closes:g} s ahead, but {cut_short} of {len(arrived)} episodes satisfy it and "
                "arrived before that, so the rest is unchecked.",
                spec.name,
            )
