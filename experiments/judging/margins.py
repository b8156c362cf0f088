"""What a search learns from a batch of episodes: which failed, and how near each came to every way of failing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stlrisk.risk import future_length, robustness
from stlrisk.risk.arrays import Floats
from stlrisk.risk.rare.sampler import Outcomes
from stlrisk.risk.rare.ways import ways_to_fail
from stlrisk.risk.stl.monitoring.absent import skipping_absent
from stlrisk.sim.traces import Traces

from ..settings.specs import Spec
from ..shared.scores import Scores
from .scorer import Scorer, by_length

_TINY = np.finfo(float).tiny
_ways_to_fail = lru_cache(ways_to_fail)


class Batch(NamedTuple):
    outcomes: Outcomes
    scores: Scores | None  # as a run has them; the first method of search did not keep these

    @classmethod
    def of(cls, scores: Scores, margins: Floats | None) -> "Batch":
        """Score by robustness, with the sign of satisfaction at zero. Without `margins`, that is the only margin."""
        rho = scores.rho[:, 0]
        signed = np.where(scores.satisfied[:, 0], np.maximum(rho, _TINY), np.minimum(rho, -_TINY))
        return cls(Outcomes(signed, signed[:, None] if margins is None else margins), scores)

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        outcomes = Outcomes(*map(np.concatenate, zip(*(part.outcomes for part in parts), strict=True)))
        scores = [part.scores for part in parts if part.scores is not None]
        return cls(outcomes, Scores.join(scores) if len(scores) == len(parts) else None)

    def columns(self) -> dict[str, Any]:
        """The batch as a folder stores it."""
        scores = self.scores.columns() if self.scores else {}
        return {"signed": self.outcomes.scores, "margins": self.outcomes.margins} | scores

    @classmethod
    def from_columns(cls, columns: dict[str, Any]) -> "Batch":
        signed = columns.pop("signed")
        margins = columns.pop("margins", signed[:, None])
        return cls(Outcomes(signed, margins), Scores.from_columns(columns) if columns else None)


def margins_of(traces: Traces, score: Scorer) -> Floats:
    """(episodes, margins): the robustness of each way in which the one spec can fail, then each margin to a crash."""
    (spec,) = score.specs
    dt = score.layout.dt
    traces = score.completed(traces)
    absent = score.absent(traces)
    ways = [skipping_absent(way, absent).formula for way in _ways_to_fail(spec.formula)]
    margins = np.empty((len(traces.episodes), len(ways)))
    for rows, signals in by_length(traces, absent):
        for column, way in enumerate(ways):
            margins[rows, column] = robustness(way, signals, dt, score.until)
    crashes = score.view.crash_margins(_within_horizon(traces, spec, dt))
    return np.column_stack([margins, *crashes.values()])


def _within_horizon(traces: Traces, spec: Spec, dt: float) -> Traces:
    """The samples that the spec can reach. A crash after them does not fail it, so a search must not pursue one."""
    reached = slice(int(min(future_length(spec.formula, dt) + 1, len(traces.t))))
    signals = {name: values[:, reached] for name, values in traces.signals.items()}
    lengths = np.minimum(traces.lengths, reached.stop)
    return replace(traces, t=traces.t[reached], signals=signals, crashed=traces.crashed[:, reached], lengths=lengths)
