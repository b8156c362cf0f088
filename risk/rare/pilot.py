"""The first part of a search, which finds the ways to fail that matter and fixes the levels that lead to each.

All ways go down together, a level at a time, so the likeliest failures are met first whatever their margins' units.
A way stops when failures are common in it, or when it is already rarer than the failures that another has found.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .sampler import CHAIN, DEEPEST, FIRST_STEP, Asking, Level, Population, Sampler, next_threshold, together

_FIRST_SHARE = 0.15  # of the pilot's budget, for the plain points that all ways start from
_MOST_FIRST = 1000
_LEAST_CHAINS = 4
_MOST_CHAINS = 50  # more would place the levels little better
_LEAST_LEVELS = 3  # that the budget must allow for each way that is followed
_PLANNED_LEVELS = 7  # deeper ones get fewer and fewer chains
_COMMON = 1 / 16  # the share of failures at which a route has arrived
_LEAST_FAILURES = 3  # distinct ones, since a chain that stands still repeats one lucky failure
_MOST_STALLS = 2


@dataclass(frozen=True)
class Route:
    """The levels that lead towards some ways to fail. Ways share one for as long as they select the same points."""

    ways: tuple[int, ...]
    levels: tuple[Level, ...]
    chances: tuple[float, ...]  # estimated, of passing the first level, the first two, and so on
    population: Population  # of points that pass them all
    stalls: int = 0  # how often all their margins were the same

    @property
    def chance(self) -> float:
        return self.chances[-1] if self.chances else 1.0

    @property
    def failing_share(self) -> float:
        return len(self.population.failing) / len(self.population)

    @property
    def failing_chance(self) -> float:
        """The estimated chance of failing along this route, with half a failure added for what it may have missed."""
        return self.chance * (self.failing_share + 0.5 / len(self.population))

    @property
    def has_arrived(self) -> bool:
        """Whether failures are common enough among its points to be counted."""
        failures = self.population.take(self.population.failing)
        return self.failing_share >= _COMMON and len(failures.distinct_rows()) >= _LEAST_FAILURES


class Survey(NamedTuple):
    routes: list[Route]
    first: Population  # the plain points that it started from
    left_out: float  # roughly the chance of failing along the routes that it could not afford to follow further


def survey(sampler: Sampler, allowed: int) -> Asking[Survey]:
    """Follow every way to fail, scoring at most `allowed` points."""
    first = yield from sampler.plain(min(max(int(_FIRST_SHARE * allowed), _LEAST_CHAINS * CHAIN), _MOST_FIRST))
    active = [Route(tuple(range(first.margins.shape[1])), (), (), first)]
    ended: list[Route] = []
    left_out = 0.0
    for depth in range(DEEPEST):
        found = sum(each.chance * each.failing_share for each in (*ended, *active) if each.has_arrived)
        ended += [route for route in active if _is_done(route, found)]
        active = [route for route in active if not _is_done(route, found)]
        forks = sorted((fork for route in active for fork in _forks(route)), key=_distance)
        affordable = (allowed - sampler.spent) // (CHAIN - 1)  # chains, over all the levels to come
        most = affordable // (_LEAST_CHAINS * max(_LEAST_LEVELS - depth, 1))
        left_out += sum(fork.failing_chance for fork in forks[most:] if not fork.stalls)
        forks = forks[:most]
        if not forks:
            break
        chains = affordable // (len(forks) * max(_PLANNED_LEVELS - depth, 3))
        chains = min(max(chains, _LEAST_CHAINS), _MOST_CHAINS)
        active = yield from together([_deepened(sampler, fork, chains) for fork in forks])
    return Survey([*ended, *active], first, left_out)


def _is_done(route: Route, found: float) -> bool:
    """Whether to stop following a route. `found` is the chance of the failures that routes have arrived at."""
    return route.has_arrived or route.chance <= found or route.stalls > _MOST_STALLS


def _forks(route: Route) -> list[Route]:
    """Split a route, grouping its ways by the points that their next levels would keep."""
    groups: dict[bytes, list[int]] = {}
    for way in route.ways:
        margins = route.population.margins[:, way]
        kept = margins <= next_threshold(margins)
        groups.setdefault(kept.tobytes(), []).append(way)
    return [replace(route, ways=tuple(ways)) for ways in groups.values()]


def _distance(route: Route) -> float:
    """How far the route is from failing, in units of its margins' own spread."""
    margins = np.sort(route.population.margins[:, route.ways], axis=0)
    least, middle = margins[0], margins[len(margins) // 2]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(least / (middle - least), nan=math.inf).min())


def _deepened(sampler: Sampler, route: Route, chains: int) -> Asking[Route]:
    """Add a level to the route. If its margins are all the same, only move its points, to look at others."""
    way = route.ways[0]
    threshold = next_threshold(route.population.margins[:, way])
    level = Level(way, threshold, route.levels[-1].step if route.levels else FIRST_STEP)
    kept = np.flatnonzero(route.population.within([level]))
    starts = sampler.resample(route.population, kept, chains, way)
    states, step = yield from sampler.chains(starts, [*route.levels, level], adapts=True)
    population = Population.join(states)
    if len(kept) == len(route.population):
        return replace(route, population=population, stalls=route.stalls + 1)
    chance = route.chance * len(kept) / len(route.population)
    levels = (*route.levels, level._replace(step=step))
    return replace(route, levels=levels, chances=(*route.chances, chance), population=population)
