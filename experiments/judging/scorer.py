"""Scores a system's traces, under every rule that applies to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.system import Outline
from stlrisk.sim.traces import Traces
from stlrisk.sim.view import View

from ..settings.specs import Spec
from .partial_traces import with_undecided_as_worst
from .scores import Scores, absent_in, score_traces


@dataclass(frozen=True)
class Scorer:
    """It can be sent to a worker. The scores that it gives include the symptoms that warnings are worded from."""

    specs: Sequence[Spec]
    until: UntilKind | None
    outline: Outline
    view: View

    def __call__(self, traces: Traces) -> Scores:
        scores = score_traces(self.specs, traces, self.outline.dt, self.until, self.absent(traces))
        scores = replace(scores, symptoms=self.view.symptoms(traces))
        if not self.outline.ends_early:
            return scores
        return with_undecided_as_worst(scores, self.specs, traces, self.outline, self.until)

    def absent(self, traces: Traces) -> tuple[str, ...]:
        """The specs' signals that lack some values. For a system whose traces are complete, NaN is an error."""
        used = (name for spec in self.specs for name in spec.signals)
        return absent_in(traces.signals, used) if self.outline.ends_early and not self.outline.is_complete else ()
