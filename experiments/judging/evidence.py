"""An analysis, with what a reader needs to know about its traces."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from stlrisk.risk.arrays import Floats
from stlrisk.risk.stl.monitoring.program import UntilKind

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
    course: Floats | None = None  # (n, 2) points along it
    settings: dict[str, Any] | None = None  # of the run that drove the traces; None for logs
    can_crash: bool = True
    papers: tuple[str, ...] = ()  # the built-in controllers, if the scenario is the paper's


def span(values: Collection[float], form: str = "g") -> str:
    """ "3", or "2 to 5"."""
    return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))


def reading(counts: Collection[int], durations: Collection[float], step: str) -> str:
    """What every result says of its traces. `counts` has each controller's episodes."""
    each = f" for each of {len(counts)} controllers" if len(counts) > 1 else ""
    noun = "episode" if max(counts) == 1 else "episodes"
    return f"Read {span(counts, 'd')} {noun}{each}, lasting {span(durations)} s, with {step}."
