"""Why one episode passed or failed one spec, under the crash rule."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from stlrisk.risk import Explanation, Formula, explain
from stlrisk.risk.stl.diagnosis.explanation import Subformula, subformula_signals
from stlrisk.risk.stl.monitoring.absent import skipping_absent, with_presence
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.view import View

from ..settings.specs import Spec
from .evidence import Evidence
from .scores import absent_in


@dataclass(frozen=True)
class Case:
    controller: str
    episode: Any
    spec: Spec
    robustness: float  # as scored: -inf if the spec reaches a crash
    fetch: Callable[[], Mapping[str, np.ndarray]]  # its signals, with `t`
    dt: float | None  # None in continuous time
    until: UntilKind | None
    view: View

    @cached_property
    def signals(self) -> Mapping[str, np.ndarray]:
        return self.fetch()

    @cached_property
    def crash_time(self) -> float | None:
        crashed = np.flatnonzero(self.signals.get("crashed", ()))
        return float(self.signals["t"][crashed[0]]) if crashed.size else None

    @cached_property
    def _explanation(self) -> Explanation:
        return explain(*self._passing_over_absent, self.dt, self.until, t=self._timestamps)

    @cached_property
    def _passing_over_absent(self) -> tuple[Formula, Mapping[str, np.ndarray]]:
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

    @property
    def decided_at(self) -> float | None:
        return self.crash_time if self._is_decided_by_the_crash else self._explanation.t

    @property
    def moments(self) -> dict[str, float]:
        """The times worth marking, by name."""
        found = {"decided": self.decided_at, "crash": self.crash_time}
        if not self._is_decided_by_the_crash:
            found |= {"set off": self._explanation.trigger_t, "due": self._explanation.deadline}
        return {name: t for name, t in found.items() if t is not None}

    def sentence(self) -> str:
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
        shown = (
            name
            for name in dict.fromkeys([*self.spec.signals, *self.view.key_signals[:1]])
            if name not in ("t", "crashed")
        )
        values = ", ".join(
            f"{name} = {self.signals[name][at]:.3g}" for name in shown if not np.isnan(self.signals[name][at])
        )
        where = f", with {values}" if values else ""
        return f"Violated by a crash at t = {self.crash_time:g} s{where}: a spec that reaches a crash scores -inf."

    def subformulas(self) -> list[Subformula]:
        return subformula_signals(*self._passing_over_absent, self.dt, self.until, t=self._timestamps)


def cases_in(evidence: Evidence) -> Iterator[Case]:
    """Each episode of an analysis under each spec."""

    def signals(name: str, episode: Any) -> Mapping[str, np.ndarray]:
        return evidence.fetch(name, [episode])[episode]

    for name, scores in evidence.analysis.scores.items():
        episodes = scores.episodes.tolist()
        for (row, column), rho in np.ndenumerate(scores.rho):
            fetch = partial(signals, name, episodes[row])
            yield Case(
                name,
                episodes[row],
                evidence.analysis.specs[column],
                float(rho),
                fetch,
                evidence.dt,
                evidence.until,
                evidence.view,
            )
