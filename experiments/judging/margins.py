"""What a search learns from a batch of episodes: which failed, and how near each came to every way of failing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stlrisk.risk import Formula, future_length, robustness
from stlrisk.risk.arrays import Floats
from stlrisk.risk.rare.sampler import Outcomes
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import Traces

from ..settings.specs import Spec
from .scores import Scores

_TINY = np.finfo(float).tiny


class Batch(NamedTuple):
    outcomes: Outcomes
    scores: Scores | None  # as a run has them; the first method of search did not keep these

    @classmethod
    def of(cls, scores: Scores, margins: Floats | None) -> "Batch":
        """Score by robustness, with the sign of satisfaction at zero. Without `margins`, that is the only margin."""
        rho = scores.rho[:, 0]
        signed = np.where(scores.satisfied[:, 0], np.maximum(rho, _TINY), np.minimum(rho, -_TINY))
        return cls(Outcomes(signed, signed[:, None] if margins is None else margins), scores)


def within_horizon(traces: Traces, spec: Spec, dt: float) -> Traces:
    """The samples that the spec can reach. A crash after them does not fail it, so a search must not pursue one."""
    reached = slice(int(min(future_length(spec.formula, dt) + 1, len(traces.t))))
    signals = {name: values[:, reached] for name, values in traces.signals.items()}
    lengths = np.minimum(traces.lengths, reached.stop)
    return Traces(traces.episodes, traces.t[reached], signals, traces.crashed[:, reached], lengths=lengths)


def margins_of(
    ways: Sequence[Formula], crashes: Mapping[str, Floats], traces: Traces, dt: float, until: UntilKind | None
) -> Floats:
    """(episodes, margins): the robustness of each way in which the formula can fail, then each margin to a crash."""
    signals = {**traces.signals, "t": np.broadcast_to(traces.t, traces.crashed.shape), "crashed": traces.crashed * 1.0}
    return np.column_stack([*(robustness(way, signals, dt, until) for way in ways), *crashes.values()])
