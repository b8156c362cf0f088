"""Finished verdicts: of a run or a scoring, a sweep, a search, regions of starts, and one episode.

Judging builds each once, with every number and sentence. The terminal, the pages and MLflow only lay it out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from stlrisk.risk import Bounds
from stlrisk.risk.arrays import Bools, Floats
from stlrisk.risk.region.certify import Region
from stlrisk.risk.stats.decisions import Measure
from stlrisk.risk.stl.diagnosis.explanation import Subformula
from stlrisk.sim.view import Map, Plot

from ..settings.specs import Spec

Certificate = Literal["safe", "unsafe", "undecided"]
Signals = Mapping[str, np.ndarray]
"""One episode's samples, with `t`."""


class Quantity(NamedTuple):
    measure: Measure
    beta: float | None = None

    def __str__(self) -> str:
        name = {"var": "VaR", "cvar": "CVaR"}.get(self.measure, self.measure)
        return name if self.beta is None else f"{name} {self.beta:g}"


@dataclass(frozen=True, kw_only=True)
class ControllerCounts:
    """How many episodes one controller drove, and how many of those crashed."""

    name: str
    episodes: int
    crashes: int
    doubted: int  # other episodes, which may have been failures
    crash_rate: Bounds
    is_withheld: bool  # its episodes are not independent, so no interval holds


@dataclass(frozen=True, kw_only=True)
class Risk:
    """The controllers by one quantity, under one spec."""

    quantity: Quantity
    bounds: Mapping[str, Bounds]  # the tight ones, by controller
    papers_bounds: Mapping[str, Bounds]
    winner: str | None
    comparison: str  # as in "a is least risky" or "undecided"


@dataclass(frozen=True, kw_only=True)
class SpecVerdict:
    """All that is shown of one spec."""

    spec: Spec
    risks: Sequence[Risk]  # the headline first
    certificates: Mapping[str, Certificate]  # by controller
    certified: Mapping[Certificate, str]  # who has each, with their crashes, in words
    answer: str  # the headline's comparison and the certificates, on a line
    warnings: Sequence[str]  # to stand beside the answer
    warnings_on_every_measure: Sequence[str]  # to stand beside all the `risks`

    @property
    def headline(self) -> Risk:
        return self.risks[0]

    @property
    def at_the_first_level(self) -> list[Risk]:
        """The risks at the headline's level, with those that have no level."""
        return [risk for risk in self.risks if risk.quantity.beta in (None, self.headline.quantity.beta)]


@dataclass(frozen=True, eq=False)
class Tables:
    """Each is stored as the CSV file of its name."""

    robustness: pd.DataFrame
    decisions: pd.DataFrame
    risk: pd.DataFrame


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """Which controller is least risky and which are safe, in a run or a scoring."""

    origin: str  # what made the traces, as a phrase
    reading: str  # a sentence with the episodes, their duration and the time step
    delta: float
    headline: Quantity  # by which controllers are certified
    meaning: str  # a sentence on what a certificate means
    pairing: str  # a sentence on paired episodes, or empty
    controllers: Sequence[ControllerCounts]
    can_crash: bool  # false for logs that record no crashes
    specs: Sequence[SpecVerdict]
    is_in_doubt: bool  # whether a doubt withholds some verdict
    notes: Sequence[str]  # worth knowing, but no verdict is the weaker for them
    settings: Mapping[str, Any]  # of the run that drove the traces; empty for logs
    tables: Tables

    @property
    def warnings(self) -> list[str]:
        """Those of every spec, each once."""
        return list(dict.fromkeys(warning for each in self.specs for warning in each.warnings))


@dataclass(frozen=True, kw_only=True, eq=False)
class EpisodeVerdict:
    """Why one episode passed or failed one spec."""

    controller: str
    episode: Any  # its number or label
    spec: Spec
    robustness: float
    sentence: str
    signals: Signals


@dataclass(frozen=True, kw_only=True, eq=False)
class Examples:
    """What a page plots beside a `Verdict`. It is apart from that, since only a page is worth reading traces for."""

    costs: Mapping[str, Mapping[str, Floats]]  # of all the episodes, by spec and controller
    worst: Mapping[str, Sequence[EpisodeVerdict]]  # by spec: a few of each controller, the worst first
    sample: Mapping[str, Sequence[Signals]]  # by controller: its first episodes, first crashes and worst episodes
    most_episodes: int  # of the first ones in the sample
    most_crashes: int
    map: Map | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Explanation:
    """One episode's verdict, with all that it takes to follow it in time."""

    verdict: EpisodeVerdict
    origin: str
    reading: str
    warnings: Sequence[str]
    moments: Mapping[str, float]  # the times worth marking, by name
    subformulas: Sequence[Subformula]
    is_continuous: bool  # whether each sample holds until the next
    key_signals: Sequence[str]  # to show beside the spec's
    map: Map | None


@dataclass(frozen=True, kw_only=True)
class SweptSpec:
    """Where in a sweep each controller is certified safe under one spec."""

    rows: Sequence[tuple[str, str, str, str]]  # the spec, a controller, its safe points and its crashes, in words
    warnings: Sequence[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class SweepVerdict:
    """The certificates of all a sweep's points, which hold together."""

    origin: str
    readings: Sequence[str]
    swept: dict[str, list[str]]  # each key's values, as typed
    failures: dict[str, str]  # the cause, by point
    claims: int  # the statements over which delta is shared
    delta: float
    meaning: str
    specs: Sequence[SweptSpec]
    table: pd.DataFrame  # sweep.csv, which joins the points' risk.csv
    certified: pd.DataFrame  # certified.csv, with a verdict for each point, controller and spec


@dataclass(frozen=True, kw_only=True, eq=False)
class FailureChance:
    """What the search of one controller found under one spec."""

    controller: str
    spec: Spec
    outcome: str  # the estimate in words
    proof: str  # the proven bound in words
    estimate: Bounds | None  # None without a failure, or if it is withheld
    proven: float  # an upper bound, from the plain episodes alone
    closest: float  # the least robustness that was met
    episodes: int
    plain_episodes: int
    curve: Floats | None  # (n, 2): robustness, and the estimated chance of it or less; None if that is in doubt
    noise_plots: Sequence[Plot]  # what the failures' random numbers have in common
    failures: Sequence[EpisodeVerdict]  # those that were kept


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchVerdict:
    """How often each controller seems to fail each spec. None of it is a certificate."""

    origin: str
    reading: str
    delta: float
    chances: Sequence[FailureChance]
    key_signals: Sequence[str]
    warnings: Sequence[str]
    caution: str  # a sentence on how little a search proves
    table: pd.DataFrame  # stress.csv
    failures: pd.DataFrame  # failures.csv

    def by_spec(self) -> list[tuple[Spec, list[FailureChance]]]:
        specs = {each.spec.name: each.spec for each in self.chances}
        return [(spec, [each for each in self.chances if each.spec.name == name]) for name, spec in specs.items()]


@dataclass(frozen=True, eq=False)
class Certified:
    """One controller's region under one spec, with the episodes that it came from."""

    controller: str
    label: str  # its name, with its crashes and early ends
    spec: Spec
    region: Region
    starts: Floats  # (n, signals)
    robustness: Floats
    satisfied: Bools
    is_inside: Bools
    is_cut_down: bool = False  # it would be clearly larger if no doubted episode had failed

    @property
    def failures_inside(self) -> int:
        return int((self.is_inside & ~self.satisfied).sum())


@dataclass(frozen=True, kw_only=True, eq=False)
class RegionVerdict:
    """The starts from which each controller is proved to fail rarely."""

    origin: str
    reading: str
    over: Sequence[str]  # the signals that a start consists of
    max_failure: float
    promise: Sequence[str]  # sentences on what is proved
    controllers: Sequence[str]
    specs: Sequence[Spec]
    found: Sequence[Certified]  # of every controller but those without a verdict
    advice: Mapping[str, Sequence[str]]  # by spec: what it would take to prove more
    warnings: Mapping[str, Sequence[str]]  # by spec
    notes: Sequence[str]
    cells: pd.DataFrame  # region.csv
    shares: pd.DataFrame  # shares.csv

    def of(self, spec: Spec) -> list[Certified]:
        return [each for each in self.found if each.spec is spec]

    @property
    def all_warnings(self) -> list[str]:
        """Those of every spec, each once."""
        return list(dict.fromkeys(line for lines in self.warnings.values() for line in lines))
