"""What a search learns from a batch of episodes: which failed, and how near each came to every way of failing."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from stlrisk.risk import future_length, robustness
from stlrisk.risk.arrays import Floats
from stlrisk.risk.rare.sampler import Outcomes
from stlrisk.risk.rare.ways import ways_to_fail
from stlrisk.risk.stl.monitoring.absent import skipping_absent
from stlrisk.sim.traces import Traces

from ..settings.specs import Spec
from ..shared.blocks import Batch
from .scorer import Scorer, by_length

_TINY = np.finfo(float).tiny
_ways_to_fail = lru_cache(ways_to_fail)


def score_batch(score: Scorer, follows_each_way: bool, traces: Traces) -> Batch:
    """Score by robustness, with the sign of satisfaction at zero. Unless `follows_each_way`, that is the one margin."""
    scores = score(traces)
    rho = scores.rho[:, 0]
    signed = np.where(scores.satisfied[:, 0], np.maximum(rho, _TINY), np.minimum(rho, -_TINY))
    margins = margins_of(traces, score) if follows_each_way else signed[:, None]
    return Batch(Outcomes(signed, margins), scores)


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
