"""Why one episode passed or failed one spec, under the crash rule."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stlrisk import risk
from stlrisk.risk import Formula
from stlrisk.risk.stl.diagnosis.explanation import subformula_signals
from stlrisk.risk.stl.monitoring.absent import skipping_absent, with_presence
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.view import View

from ..settings.specs import Spec
from ..shared.verdict import EpisodeVerdict, Explanation, Signals
from .scorer import absent_in


@dataclass(frozen=True)
class Case:
    """One episode under one spec. Its signals are read only once they are needed."""

    controller: str
    episode: Any
    spec: Spec
    robustness: float  # as scored: -inf if the spec reaches a crash
    fetch: Callable[[], Signals]  # its signals, with `t`
    dt: float | None  # None in continuous time
    until: UntilKind | None
    view: View

    def verdict(self) -> EpisodeVerdict:
        return EpisodeVerdict(
            controller=self.controller,
            episode=self.episode,
            spec=self.spec,
            robustness=self.robustness,
            sentence=self._sentence(),
            signals=self.signals,
        )

    def explanation(self, origin: str, reading: str, warnings: Sequence[str]) -> Explanation:
        return Explanation(
            verdict=self.verdict(),
            origin=origin,
            reading=reading,
            warnings=warnings,
            moments=self._moments(),
            subformulas=subformula_signals(*self._passing_over_absent, self.dt, self.until, t=self._timestamps),
            is_continuous=self.dt is None,
            key_signals=self.view.key_signals,
            map=self.view.map,
        )

    @cached_property
    def signals(self) -> Signals:
        return self.fetch()

    @cached_property
    def crash_time(self) -> float | None:
        crashed = np.flatnonzero(self.signals.get("crashed", ()))
        return float(self.signals["t"][crashed[0]]) if crashed.size else None

    @cached_property
    def _explanation(self) -> risk.Explanation:
        return risk.explain(*self._passing_over_absent, self.dt, self.until, t=self._timestamps)

    @cached_property
    def _passing_over_absent(self) -> tuple[Formula, Signals]:
        absent = absent_in(self.signals, self.spec.signals)
        return skipping_absent(self.spec.formula, absent).formula, with_presence(self.signals, absent)

    @property
    def _timestamps(self) -> np.ndarray | None:
        return None if self.dt else self.signals["t"]

    @property
    def _is_decided_by_the_crash(self) -> bool:
        return self.crash_time is not None and self.robustness == -math.inf

    @property
    def is_vacuous(self) -> bool:
        return not self._is_decided_by_the_crash and self._explanation.vacuous

    def _moments(self) -> dict[str, float]:
        """The times worth marking, by name."""
        found = {"decided": self.crash_time, "crash": self.crash_time}
        if not self._is_decided_by_the_crash:
            why = self._explanation
            found |= {"decided": why.t, "set off": why.trigger_t, "due": why.deadline}
        return {name: t for name, t in found.items() if t is not None}

    def _sentence(self) -> str:
        if self.crash_time is None and self.robustness == -math.inf < self._explanation.robustness:
            return (
                f"Counted as violated: the episode ended at t = {self.signals['t'][-1]:g} s, for an unknown reason, "
                "with nothing that the spec could check, or in a way that a key calls a crash."
            )
        if self.crash_time is None:
            return self._explanation.sentence
        if not self._is_decided_by_the_crash:
            return f"{self._explanation.sentence} It crashed at t = {self.crash_time:g} s, past the spec's horizon."
        at = np.searchsorted(self.signals["t"], self.crash_time)
        names = [*self.spec.signals, *self.view.key_signals[:1]]
        shown = {name: self.signals[name][at] for name in names if name not in ("t", "crashed")}
        values = ", ".join(f"{name} = {value:.3g}" for name, value in shown.items() if not np.isnan(value))
        where = f", with {values}" if values else ""
        return f"Violated by a crash at t = {self.crash_time:g} s{where}: a spec that reaches a crash scores -inf."


def episode_table(episodes: Iterable[EpisodeVerdict]) -> pd.DataFrame:
    """The table of failures.csv and of replay.csv."""
    rows = [(each.controller, each.spec.name, each.episode, each.robustness, each.sentence) for each in episodes]
    return pd.DataFrame(rows, columns=["controller", "spec", "episode", "robustness", "explanation"])
