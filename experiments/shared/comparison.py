"""A finished comparison of agents' results, as judging hands it to reporting."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from stlrisk.risk import Bounds
from stlrisk.risk.arrays import Floats
from stlrisk.risk.stats.decisions import Measure
from stlrisk.risk.stats.measures import Support

MOST_LISTED = 4
BY_FORFEIT = "[by forfeit]"
"""Marks a win that rests on missing results."""


@dataclass(frozen=True)
class Metric:
    name: str
    label: str
    higher_is_better: bool
    range: Support | None
    is_rate: bool = False  # a drive has it or not, so only its mean is of use
    is_infraction: bool = False

    @property
    def worst(self) -> float:
        low, high = self.range or (-math.inf, math.inf)
        return low if self.higher_is_better else high

    @property
    def support(self) -> Support | None:
        """The range of the cost."""
        return (-self.range[1], -self.range[0]) if self.range and self.higher_is_better else self.range

    def costs(self, values: Floats) -> Floats:
        """Turn values so that lower is better, as the bounds expect."""
        return -values if self.higher_is_better else values

    def in_own_units(self, cost: Bounds) -> Bounds:
        return Bounds(*(0.0 - end for end in reversed(cost))) if self.higher_is_better else cost


class Win(NamedTuple):
    winner: str
    loser: str
    margin: float  # that is proven, in the metric's units; 0 if only the order is
    rests_on_missing: bool  # it would be unproven if what the loser lacks had been the best, and not the worst
    margin_without_forfeit: float  # that is proven even then


class Counts(NamedTuple):
    """How much of one agent there is."""

    units: int  # the independent routes, seeds or groups
    drives: int  # that it should have
    missing: int
    crashed: int


@dataclass(frozen=True)
class MeasureResult:
    """The intervals and the wins by one measure of one metric."""

    measure: Measure
    beta: float | None
    bounds: dict[str, Bounds]  # by agent, in the metric's units
    wins: list[Win]
    withheld: set[frozenset[str]]  # the pairs that get no verdict


@dataclass(frozen=True)
class MetricResult:
    metric: Metric
    best_first: list[str]  # the agents to show
    measures: list[MeasureResult]  # those to show, with the one that leads first


@dataclass(frozen=True, kw_only=True)
class Gap:
    """Two paired agents' values of the first metric, unit by unit."""

    ahead: str  # by its estimate
    behind: str
    units: list[str]
    values: tuple[Floats, Floats]  # of `ahead` and of `behind`
    differences: Floats  # by how much `ahead` is better
    mean_lead: Bounds | None  # None if the metric has no range, or the pair is in doubt


@dataclass(frozen=True, kw_only=True)
class Comparison:
    agents: dict[str, Counts]
    judged: list[str]  # the agents that may get a verdict
    is_withheld: bool  # a doubt leaves no verdict on any pair
    unit: str  # what is taken as independent, in a word
    is_averaged: bool  # some unit has several drives
    results: list[MetricResult]
    gaps: list[Gap]  # those that decide the top of the order
    scope: list[str]  # what the intervals are about, and how the results were read
    warnings: list[str]  # which must stand beside the verdicts
    notes: list[str]
    summary: pd.DataFrame
    decisions: pd.DataFrame
    margins: pd.DataFrame
    digest: str  # of the values that were compared


def a_few_of(items: Iterable[str]) -> str:
    """List the first items, and count the rest."""
    listed = list(items)
    more = f"; and {len(listed) - MOST_LISTED} more" if len(listed) > MOST_LISTED else ""
    return "; ".join(listed[:MOST_LISTED]) + more
