"""Weighs the evidence against a comparison, and words each doubt with the key that settles it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import combinations

import numpy as np

from stlrisk.risk.arrays import Floats

from ...settings.config import CompareConfig
from ...shared.agents import Agent
from ...shared.comparison import MOST_LISTED, Metric
from ...shared.doubts import Doubt
from .groupings import carrying_the_gap, explains_metric, possible_groupings
from .metrics import SCORES
from .outcomes import Ending, bad_endings
from .samples import AlignedSamples, Sample, share_routes

_SAME_LENGTH = 1.1  # the most by which two records of one route may differ, as a ratio

# Copies
_FEWEST_VALUES = 10  # that do not all repeat equally often by chance
_FEWEST_UNITS = 5
_FINE = 5  # significant digits, in which two episodes do not agree by chance

# The rules by which a leaderboard turns infractions into `score_penalty`
_COEFFICIENTS = {  # a factor in leaderboards 1 and 2.0, and a term in 2.1
    "collisions_pedestrian": (0.5, 1.0),
    "collisions_vehicle": (0.6, 0.7),
    "collisions_layout": (0.65, 0.6),
    "red_light": (0.7, 0.4),
    "scenario_timeouts": (0.7, 0.4),
    "yield_emergency_vehicle_infractions": (0.7, 0.4),
    "stop_infraction": (0.8, 0.25),
}
_BY_DEGREE = ("min_speed_infractions", "outside_route_lanes")  # whose penalty no count gives
_PRODUCT = "multiplies penalties, as leaderboard 2.0 does"
_SUM = "takes 1 / (1 + their sum), as leaderboard 2.1 does"
_ROUNDING = 1e-5


@dataclass(frozen=True)
class _Scoring:
    """What an agent's records show of the rule that gave their `score_penalty`."""

    rules: tuple[str, ...] = ()  # the known ones that they follow
    penalties: Mapping[tuple[int, ...], float] | None = None  # by the counts of infractions, if those fix them


@dataclass
class ComparisonChecks:
    """What speaks against the verdicts on some results: against all, or against those on one pair of agents."""

    aligned: AlignedSamples
    metrics: Sequence[Metric]
    config: CompareConfig
    _carrying: dict[tuple[str, str, str], list[str]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def general(self) -> list[Doubt]:
        routes = list(self._other_routes())[:1] if self.config.paired is None else []
        related_rows = list(self._copies()) or list(self._groupings())
        return [*routes, *self._varying_counts(), *related_rows, *self._bad_endings()]

    def incomparable(self, a: str, b: str, metric: Metric, is_tail: bool) -> Doubt | None:
        """Say why these two agents' values do not measure the same thing, if they do not."""
        is_scored = metric.name == "score_composed" and "score_penalty" not in self.config.ignore
        if is_scored and (cause := _difference_in_rules({a: self._scorings[a], b: self._scorings[b]})):
            return Doubt(
                f"The driving scores follow different rules: {cause}.",
                f"Score them by one rule; to compare them as they stand, set {self._ignoring(['score_penalty'])}.",
            )
        if is_tail and not self.aligned.has_equal_counts(a, b):
            fewest = min(int(each.counts.min()) for each in self.aligned.samples.values())
            fewest = 1 if self.config.group and self.aligned.is_common else fewest
            return Doubt(
                f"The worst {self.aligned.units} are not compared between agents with different numbers of drives on "
                "each, since averaging thins a tail.",
                f"To compare them on equally many, set first_drives={fewest}.",
            )
        return None

    def dependence(self, winner: str, loser: str, metric: Metric) -> Doubt | None:
        """Say why a gap may be the luck of a few groups of rows, if it may."""
        own, other = self.aligned.samples[winner].agent, self.aligned.samples[loser].agent
        possible = dict.fromkeys([*self._possible[winner], *self._possible[loser]])
        key = winner, loser, metric.name
        if key not in self._carrying:
            self._carrying[key] = list(carrying_the_gap(own, other, possible, metric, self.config.risk.delta))
        columns = self._carrying[key]
        if not columns:
            return None
        cause = f"A gap changes so much with {_quoted(columns)} that it may be the luck of the values that were tried."
        return Doubt(cause, self._grouping_remedy(columns))

    @property
    def _agents(self) -> list[Agent]:
        return [sample.agent for sample in self.aligned.samples.values()]

    @cached_property
    def _scorings(self) -> dict[str, _Scoring]:
        return {agent.name: _scoring_of(agent.penalties) for agent in self._agents}

    @cached_property
    def _possible(self) -> dict[str, list[str]]:
        is_declared = self.config.group or self.config.columns.get("episode", "") is None
        possible = {} if is_declared else possible_groupings(self._agents, self.metrics[0])
        outcomes = {column for column in self._endings if _have_a_common_value(self._agents, column)}
        return defaultdict(list, {name: [c for c in own if c not in outcomes] for name, own in possible.items()})

    def _ignoring(self, columns: Sequence[str]) -> str:
        return self.config.extended("ignore", *columns)

    def _grouping_remedy(self, columns: Sequence[str]) -> str:
        return (
            f"If rows that share a value are related, as the drives of one route, log or training are, set "
            f"'group={columns[0]}'; if the verdict is to be about just these conditions, set {self._ignoring(columns)}."
        )

    def _groupings(self) -> Iterator[Doubt]:
        columns = [
            column
            for agent in self._agents
            for column in self._possible[agent.name]
            if any(explains_metric(agent, column, metric) for metric in self.metrics)
        ]
        if columns := list(dict.fromkeys(columns)):
            cause = (
                f"Values of {_quoted(columns)} recur and all but fix the result, so the rows may not be independent "
                "and the intervals may be too narrow."
            )
            yield Doubt(cause, self._grouping_remedy(columns))

    def _copies(self) -> Iterator[Doubt]:
        samples = {} if self.config.copies else self.aligned.samples
        if copied := [name for name, sample in samples.items() if _has_copies(sample, self.metrics[0])]:
            cause = f"Results of {_listed(copied)} stand there several times, as if episodes were copied or repeated."
            yield Doubt(cause, "Remove the copies; if they are separate episodes, set copies=independent.")

    @cached_property
    def _endings(self) -> dict[str, Ending]:
        """The leaderboard's scores allow for failures already, so they need no check."""
        columns = self.config.columns
        if columns.get("crashed", "") is None:
            return {}
        endings: dict[str, Ending] = {}
        for metric in (each for each in self.metrics if each.name not in SCORES.keys() - {"success"}):
            for ending in bad_endings(self._agents, metric, look_for_crashes="crashed" not in columns):
                known = endings.get(ending.column, ending)
                endings[ending.column] = ending._replace(rows=ending.rows | known.rows)
        return endings

    def _bad_endings(self) -> Iterator[Doubt]:
        endings = self._endings
        if not endings:
            return
        rows = np.any([ending.rows for ending in endings.values()], axis=0)
        edges = np.cumsum([len(agent.crashed) for agent in self._agents])[:-1]
        episodes = dict(zip(self.aligned.samples, np.split(rows, edges), strict=True))
        counts = [f"{own.sum()} of {name}'s {len(own)}" for name, own in episodes.items() if own.any()]
        marks = [mark for ending in endings.values() for mark in ending.marks]
        yield Doubt(
            f"By the unused {_quoted(list(endings))}, {_listed(counts)} rows may have ended badly, yet count with "
            "their values.",
            f"To count them as the worst, set {self.config.extended('crash_if', *marks)}; to take them as they stand, "
            f"set {self._ignoring(list(endings))}.",
            episodes,
        )

    def _varying_counts(self) -> Iterator[Doubt]:
        """A route's average is biased if its results chose how often to drive it.

        Counts that all agents share are a plan. So is a count that some agent usually has: what falls short is missing.
        """
        held = {name: sample.held for name, sample in self.aligned.samples.items()}
        planned = self.config.repetitions or max(sample.usual_drives for sample in self.aligned.samples.values())
        for name, sample in self.aligned.samples.items():
            own = held[name]
            is_filled_up = len({sample.due[cell] for cell in own}) == 1 and max(own.values()) <= planned
            if len(set(own.values())) < 2 or is_filled_up:
                continue
            shared = [(other[cell], own[cell]) for peer, other in held.items() if peer != name for cell in own & other]
            if not shared or any(theirs != ours for theirs, ours in shared):
                fewest, most = min(own.values()), max(own.values())
                unit = sample.agent.unit
                yield Doubt(
                    f"{name} drove some {unit}s {most} times and others {fewest}. If the results chose which to drive "
                    "again, their averages are biased.",
                    f"To count each {unit}'s first drives only, in the order of the rows, set first_drives={fewest}.",
                )
                return

    def _other_routes(self) -> Iterator[Doubt]:
        """Look for signs that the results come from different benchmarks, or that some were left out."""
        lengths: dict[str, list[float]] = defaultdict(list)
        for agent in self._agents:
            for route, own in agent.lengths.items():
                lengths[route] += own
        compared = [route for route, each in lengths.items() if len(each) > 1]
        unlike = [route for route in compared if max(lengths[route]) > _SAME_LENGTH * min(lengths[route])]
        labelled = [agent for agent in self._agents if agent.routes]
        strangers = [] if _are_own_draws(labelled) else combinations(labelled, 2)
        for a, b in (pair for pair in strangers if not share_routes(*pair)):
            shared = len(set(a.routes or ()) & set(b.routes or ()))
            how_many = f"only {shared} {a.unit}(s)" if shared else f"no {a.unit}"
            yield Doubt(
                f"{a.name} and {b.name} have {how_many} in common, so they may come from different benchmarks.",
                "If they are parts of one agent, give their folder; if each drew its own at random from the same "
                "source, set paired=false.",
            )
        if 4 * len(unlike) > len(compared):
            cause = (
                f"{len(unlike)} route(s) have records of different lengths, as {unlike[0]} has "
                f"{min(lengths[unlike[0]]):.0f} m and {max(lengths[unlike[0]]):.0f} m, so the files may come from "
                "different sets of routes."
            )
            yield Doubt(cause, "Compare results of one set; if equal labels do mean one route, set paired=true.")
        judged = [each for each in self.aligned.samples.values() if not each.agent.checkpoint_of]
        sizes = {each.agent.name: each.drives for each in judged if not each.agent.is_training}
        if not self.aligned.is_common and len(set(sizes.values())) > 1:
            fewest, most = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
            cause = f"{fewest} has {sizes[fewest]} episodes and {most} has {sizes[most]}, so some may be left out."
            remedy = "If so, set `routes` to the number that each should have; if none are, set paired=false."
            yield Doubt(cause, remedy)


def _are_own_draws(agents: Sequence[Agent]) -> bool:
    """Whether the labels name no routes: they are seeds that no agents share, or they count the rows of a table."""
    holders = Counter(route for agent in agents for route in set(agent.routes or ()))
    if not holders or max(holders.values()) > 1:
        return False
    numbers = [int(label) for label in holders if label.isdecimal()]
    is_counter = len(numbers) == len(holders) and max(numbers) - min(numbers) < len(numbers)
    return all(agent.unit == "seed" or (agent.unit == "episode" and is_counter) for agent in agents)


def _have_a_common_value(agents: Sequence[Agent], column: str) -> bool:
    return bool(set.intersection(*(set(agent.unused.get(column, ())) for agent in agents)))


def _listed(items: Sequence[str]) -> str:
    """List the first items within a sentence, as in "a, b and 3 more"."""
    shown = list(items[:MOST_LISTED])
    if len(items) > MOST_LISTED:
        shown.append(f"{len(items) - MOST_LISTED} more")
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else shown[0]


def _quoted(columns: Sequence[str]) -> str:
    return f"column{'s' * (len(columns) > 1)} {_listed([repr(column) for column in columns])}"


def _has_copies(sample: Sample, metric: Metric) -> bool:
    """Whether some results are one episode several times. Only the metric counts, as a clock tells copies apart."""
    agent = sample.agent
    if agent.is_leaderboard or agent.groups or agent.checkpoint_of:
        return False
    is_whole = sample.filled[metric.name] == 0
    values = sample.values[metric.name][is_whole]
    if len(values) < _FEWEST_UNITS:
        return False
    distinct, counts = np.unique(values, return_counts=True)
    is_single = sample.drives == len(sample.units)
    if agent.unit != "route" and is_single and len(counts) >= _FEWEST_VALUES and np.gcd.reduce(counts) > 1:
        return True
    is_inside = np.isfinite(distinct) & ~np.isin(distinct, metric.range or ())
    if len(distinct) == 1 and is_inside[0]:  # a limit or a fixed reward is a round number
        return _digits(distinct[0]) > 2 if is_single else _is_fine(distinct[0])
    recurring = np.flatnonzero(is_inside & (counts > 1))
    copies = sum(counts[index] - 1 for index in recurring if _is_fine(distinct[index]))
    return 3 * copies >= len(values) and not _are_steps(distinct[is_inside])


def _digits(value: float) -> int:
    """Count the significant digits, up to those of single precision."""
    return len(f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0"))


def _is_fine(value: float) -> bool:
    """Whether it has many digits, and is no simple fraction such as 66.667."""
    if _digits(value) < _FINE:
        return False
    last_place = 10.0 ** (np.floor(np.log10(abs(value))) + 1 - _digits(value))
    simplest = Fraction(value).limit_denominator(max(1, int(0.25 / np.sqrt(last_place))))
    return bool(abs(value - simplest) > last_place / 2)


def _are_steps(distinct: Floats) -> bool:
    """Whether the values lie on an even grid, as a reward that is counted in steps does."""
    gaps = np.diff(distinct)
    if len(gaps) < 3:
        return False
    steps = gaps / gaps.min()
    return bool(np.median(steps) < 10 and np.allclose(steps, steps.round(), rtol=0, atol=0.01))


def _scoring_of(records: Sequence[tuple[Mapping[str, int], float]]) -> _Scoring:
    """Read the rule from each record's counts of infractions and its penalty."""
    matches = {_PRODUCT: 0, _SUM: 0}
    plain: dict[tuple[int, ...], list[float]] = {}
    for infractions, penalty in records:
        counts = tuple(infractions.get(kind, 0) for kind in _COEFFICIENTS)
        if not any(counts) or math.isnan(penalty):
            continue
        pairs = list(zip(counts, _COEFFICIENTS.values(), strict=True))
        product = math.prod(factor**count for count, (factor, _) in pairs)
        matches[_PRODUCT] += abs(penalty - product) < _ROUNDING
        matches[_SUM] += abs(penalty - 1 / (1 + sum(count * term for count, (_, term) in pairs))) < _ROUNDING
        if not any(infractions.get(kind) for kind in _BY_DEGREE):
            plain.setdefault(counts, []).append(penalty)
    rules = tuple(rule for rule, count in matches.items() if count > sum(map(len, plain.values())) / 10)
    is_fixed = len(plain) > 1 and all(max(each) - min(each) < _ROUNDING for each in plain.values())
    return _Scoring(rules, {counts: each[0] for counts, each in plain.items()} if is_fixed else None)


def _difference_in_rules(scorings: Mapping[str, _Scoring]) -> str:
    """Say how the rules of two agents differ. Empty if nothing shows that they do."""
    (a, own), (b, other) = scorings.items()
    followers = {rule: name for name, scoring in scorings.items() for rule in scoring.rules}
    if len(followers) > 1:
        return f"{followers[_PRODUCT]} {_PRODUCT}, and {followers[_SUM]} {_SUM}"
    for counts, penalty in (own.penalties or {}).items():
        theirs = (other.penalties or {}).get(counts, penalty)
        if abs(theirs - penalty) > 100 * _ROUNDING:
            return f"for the same infractions, {a} has a score_penalty of {penalty:.3g} and {b} of {theirs:.3g}"
    return ""
