"""What a simulator can add to the reports of its traces. None of it needs a running simulator."""

from collections.abc import Collection, Mapping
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
    """The view of a simulator that adds nothing. Reports work with it; a simulator overrides what it knows."""

    key_signals: tuple[str, ...] = ()
    """Shown whenever an episode is, beside the signals of the spec. The first is also quoted at a crash."""
    start_signals: tuple[str, ...] = ()
    """Those whose first samples say where an episode starts, unless the user names others. At most three."""

    ends: Literal["certain", "declared", "claimed", "by length"] = "certain"
    """How far to trust that an episode which is not marked as a crash was no failure.

    If that is certain, nothing is looked into. If the user has declared it, only a word for a crash raises a doubt.
    Otherwise early ends and flags do too. An unknown ending is a doubt by itself, unless only its length made it so.
    """

    @property
    def map(self) -> Map | None:
        return None

    def diagnostics(self, traces: Traces) -> dict[str, Floats]:
        """Measure, for each episode, any signs that a controller is not used as its author meant."""
        return {}

    def caveats(self, controller: str, diagnostics: Mapping[str, Floats]) -> list[str]:
        """Word the warnings that the `diagnostics` of all a controller's episodes call for."""
        return []

    def are_copies(self, diagnostics: Mapping[str, Floats], used: Collection[str], flawed: Collection[str]) -> bool:
        """Whether the `diagnostics` of all a controller's episodes show that they are one episode many times.

        The specs have `used` some signals. The `flawed` ones do not repeat, and so cannot tell episodes apart.
        """
        return False

    def possible_flags(self, traces: Traces) -> dict[str, Floats]:
        """The signals that might mark a failure which the simulator does not call a crash."""
        return {}

    def crash_margins(self, traces: Traces) -> dict[str, Floats]:
        """How far the episodes stayed from each kind of crash, for a search to follow. Below zero is a crash."""
        return {}

    def corrected(self, traces: Traces) -> Traces:
        """Stored traces with any crashes that the release that wrote them failed to mark."""
        return traces
