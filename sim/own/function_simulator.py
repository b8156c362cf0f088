"""`sim=function`: any function that runs an episode and returns its signals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..arrays import Bools, Floats
from ..errors import SimError, require
from ..services.signals import spelled
from ..simulator import TraceLayout
from ..traces import Ending
from .candidates import OwnController, name_in
from .episodes import Episode
from .files import names_code, without_folder
from .own_simulator import OwnSimulator

_TIME = spelled("t")
_SLACK = 0.05  # of a step, by which `duration` may pass the last sample's time
_MOST_JITTER = 0.25  # steps: the width of the band round an even grid in which every time must lie, as in logs


@dataclass(frozen=True, kw_only=True)
class FunctionSimulator(OwnSimulator):
    rollout: str | None = None
    duration: float | None = None
    timeout: float = 3600.0

    _NAME = "function"
    _SERVICE = "function_service:FunctionService"

    def __post_init__(self) -> None:
        super().__post_init__()
        is_function = names_code(self.rollout)
        require(is_function, "sim.rollout", self.rollout or "empty", "FILE.py:NAME, a function of (controller, seed)")
        require(self.duration is None or 0 < self.duration < math.inf, "sim.duration", self.duration, "above 0")
        is_known = self.crashed != "terminated" or self.duration is not None
        require(is_known, "sim.duration", "empty", "the seconds of a whole episode, to use sim.crashed=terminated")
        require(_TIME not in self.drop, "sim.drop", self.drop, "without the time")

    @property
    def _references(self) -> dict[str, str]:
        return {"rollout": str(self.rollout)}

    @property
    def _not_signals(self) -> set[str]:
        return super()._not_signals | {_TIME}

    def _find_controller(self, entry: str) -> OwnController:
        return name_in(entry)

    def _layout_from(
        self, facts: Mapping[str, Any], episodes: Sequence[Episode], signals: tuple[str, ...]
    ) -> TraceLayout:
        longest = max(episodes, key=lambda episode: episode.length, default=None)
        dt = self.dt or _step_of(longest)
        for episode in episodes:
            self._check_times(episode, dt)
        return TraceLayout(
            name=self._NAME,
            origin=f"the function {without_folder(self.rollout)}",
            signals=signals,
            dt=dt,
            samples=math.ceil(self.duration / dt - _SLACK) + 1 if self.duration else None,
            ends_early=True,
            learned={
                "longest": longest.length if longest else 0,
                "has_flag": any(self._crash_signal in episode.signals for episode in episodes),
            },
        )

    def _interpret(self, episode: Episode) -> Episode:
        if episode.is_lost:
            return episode
        self._check_times(episode, self.layout.dt)
        return replace(super()._interpret(episode), ending=self._ending(episode))

    def _ending(self, episode: Episode) -> Ending:
        if episode.ending == Ending.CRASHED:
            return Ending.CRASHED
        samples = self.layout.samples
        if samples and episode.length >= samples:
            return Ending.TIME_UP
        if self.crashed == "terminated":
            return Ending.CRASHED
        is_given = ~np.isnan(episode.values(self._crash_signal or ""))
        if is_given[-1] or (self.crashed and not is_given.any()):
            return Ending.ARRIVED
        # Without a duration, an episode of another length shows that it, or the others, may have ended early.
        is_whole = samples is None and episode.length == self.layout.learned.get("longest")
        return Ending.TIME_UP if is_whole and not self.layout.learned.get("has_flag") else Ending.UNKNOWN

    def _check_times(self, episode: Episode, dt: float) -> None:
        """Refuse samples that are not `dt` apart. Time counts from the first, whatever the simulator's clock said."""
        which = f"episode {episode.request.number}, with seed {episode.request.seed},"
        if _TIME not in episode.signals:
            if self.dt is None:
                raise SimError(f"{which} has no t; return the time of each sample in seconds, or set sim.dt")
            return
        t = episode.signals[_TIME]
        is_off = _off_the_grid(t, dt)
        if is_off.any():
            sample = int(is_off.argmax())
            raise SimError(
                f"{which} has sample {sample} at {t[sample] - t[0]:g} s from its start, but steps of {dt:g} s put it "
                f"at {sample * dt:g} s. All episodes need one even step: resample them in your function, or, if t is "
                "only a jittery clock, leave it out and set sim.dt"
            )


def _off_the_grid(t: Floats, dt: float) -> Bools:
    """Mark the samples from the first on that neither jitter nor rounding can have moved so far from an even grid."""
    errors = t - dt * np.arange(len(t))
    width = np.maximum.accumulate(errors) - np.minimum.accumulate(errors)
    units = (unit for unit in 10.0 ** -np.arange(7) if np.allclose(t / unit, np.rint(t / unit), rtol=0, atol=1e-4))
    last_decimal = next(units, 0.0)
    rounding = last_decimal if last_decimal <= 0.7 * dt and len(t) >= 10 else 0.0
    return np.asarray(~(width <= max(_MOST_JITTER * dt, 0.999 * rounding)))


def _step_of(episode: Episode | None) -> float:
    """The step of an episode's `t`, as a simple fraction of a second if it is close to one."""
    if episode is None or _TIME not in episode.signals or episode.length < 2:
        raise SimError("the first episode has no t with two samples; return the time of each in seconds, or set sim.dt")
    t = episode.signals[_TIME]
    step = float(t[-1] - t[0]) / (len(t) - 1)
    if not 0 < step < math.inf or not (np.diff(t) > 0).all():
        raise SimError("t must be given at every sample, and must rise from each to the next")
    jitter = float(np.ptp(t - step * np.arange(len(t))))
    tolerance = max(1e-4 * step, min(jitter, step) / (len(t) - 1))
    rates = (1 / float(f"{1 / step:.{digits}e}") for digits in (0, 1))
    fractions = (float(Fraction(step).limit_denominator(most)) for most in (100, 1000))
    simple = (*(rates if jitter > 1e-3 * step else ()), *fractions)
    return next((near for near in simple if abs(near - step) <= tolerance), float(f"{step:.9g}"))
