"""Scores a simulator's traces, under every rule that applies to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.simulator import TraceLayout
from stlrisk.sim.traces import Traces
from stlrisk.sim.view import View

from ..settings.specs import Spec
from ..shared.scores import Scores
from .partial_traces import with_constants_held, with_undecided_as_worst
from .scores import absent_in, score_traces
from .unused_signals import UNUSED, in_brief


@dataclass(frozen=True)
class Scorer:
    """It can be sent to a worker. The scores that it gives include the symptoms that warnings are worded from."""

    specs: Sequence[Spec]
    until: UntilKind | None
    layout: TraceLayout
    view: View

    def __call__(self, traces: Traces) -> Scores:
        symptoms = self.view.symptoms(traces) | self._about_the_end(traces)
        traces = self.completed(traces)
        scores = score_traces(self.specs, traces, self.layout.dt, self.until, self.absent(traces))
        scores = replace(scores, symptoms=symptoms)
        if not self.layout.ends_early:
            return scores
        return with_undecided_as_worst(scores, self.specs, traces, self.layout, self.until)

    def completed(self, traces: Traces) -> Traces:
        """The traces as the specs are to see them."""
        return with_constants_held(traces, self.specs, self.layout) if self.absent(traces) else traces

    def _about_the_end(self, traces: Traces) -> dict[str, np.ndarray]:
        if self.view.ends == "certain":
            return {}
        used = {name for spec in self.specs for name in spec.signals}
        unused = {name: values for name, values in self.view.possible_flags(traces).items() if name not in used}
        return {UNUSED: in_brief(traces, unused, self.layout.truth_values)}

    def absent(self, traces: Traces) -> tuple[str, ...]:
        """The specs' signals that lack some values. For a simulator whose traces are complete, NaN is an error."""
        used = (name for spec in self.specs for name in spec.signals)
        return absent_in(traces.signals, used) if self.layout.ends_early and not self.layout.is_complete else ()
