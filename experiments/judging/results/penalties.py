"""Tells by which rule a leaderboard turned infractions into `score_penalty`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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
class Scoring:
    """What an agent's records show of the rule."""

    rules: tuple[str, ...] = ()  # the known ones that they follow
    penalties: Mapping[tuple[int, ...], float] | None = None  # by the counts of infractions, if those fix them


def scoring_of(records: Sequence[tuple[Mapping[str, int], float]]) -> Scoring:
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
    return Scoring(rules, {counts: each[0] for counts, each in plain.items()} if is_fixed else None)


def difference_in_rules(scorings: Mapping[str, Scoring]) -> str:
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
