"""An analysis, with what a reader needs to know about its traces."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.view import View

from .analysis import Analysis

Fetch = Callable[[str, Collection[Any]], dict[Any, dict[str, np.ndarray]]]
"""From a controller's name and some of its episodes to the signals of those that are at hand."""


@dataclass(frozen=True, kw_only=True)
class Evidence:
    analysis: Analysis
    origin: str  # what made the traces, as a phrase
    reading: str  # a sentence with the episodes, their duration, the time step and its unit
    notes: list[str]  # worth knowing, but no verdict is the weaker for them
    fetch: Fetch
    dt: float | None  # None in continuous time
    until: UntilKind | None
    view: View = field(default_factory=View)
    settings: dict[str, Any] | None = None  # of the run that drove the traces; None for logs
    can_crash: bool = True


def span(values: Collection[float], form: str = "g") -> str:
    """Word the range of some values, as in "3" or "2 to 5"."""
    return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))


def reading(counts: Collection[int], durations: Collection[float], step: str) -> str:
    """Word how many episodes were read, and how long. `counts` has each controller's number."""
    each = f" for each of {len(counts)} controllers" if len(counts) > 1 else ""
    noun = "episode" if max(counts) == 1 else "episodes"
    return f"Read {span(counts, 'd')} {noun}{each}, lasting {span(durations)} s, with {step}."
