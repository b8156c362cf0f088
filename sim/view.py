"""What a system can add to the reports of its traces. None of it needs a running simulator."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from .arrays import Floats
from .traces import Traces


class Map(NamedTuple):
    """How to draw episodes from above. The signals `x` and `y` are the position in metres, with y to the right of x."""

    course: Floats | None  # (n, 2) points along the path to follow
    offset: str  # the signal with the distance from that path, in metres


class Series(NamedTuple):
    x: Floats
    y: Floats
    style: Literal["line", "dots", "guide"]  # a guide is a limit or an axis
    label: str = ""


class Plot(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: list[Series]


class View:
    """The view of a system that adds nothing. Reports work with it; a system overrides what it knows."""

    key_signals: tuple[str, ...] = ()
    """Shown whenever an episode is, beside the signals of the spec. The first is also quoted at a crash."""
    start_signals: tuple[str, ...] = ()
    """Those whose first samples say where an episode starts, unless the user names others. At most three."""

    @property
    def map(self) -> Map | None:
        return None

    def symptoms(self, traces: Traces) -> dict[str, Floats]:
        """Measure, for each episode, any signs that a controller is not used as its author meant."""
        return {}

    def caveats(self, controller: str, symptoms: Mapping[str, Floats]) -> list[str]:
        """Word the warnings that the `symptoms` of all a controller's episodes call for."""
        return []

    def withheld(self, controller: str, symptoms: Mapping[str, Floats]) -> str | None:
        """Why the `symptoms` of all a controller's episodes leave it without a verdict, if they do."""
        return None

    def crash_margins(self, traces: Traces) -> dict[str, Floats]:
        """How far the episodes stayed from each kind of crash, for a search to follow. Below zero is a crash."""
        return {}

    def corrected(self, traces: Traces) -> Traces:
        """Stored traces with any crashes that the release that wrote them failed to mark."""
        return traces
