"""Estimates a small chance of failure by subset simulation (Au and Beck 2001), along each way to fail.

Each way has a margin. A level keeps the points whose margin is under a threshold, and regrows the population from them
by moves that leave the distribution of the points unchanged. The product of the shares that are kept estimates the
chance of passing the levels.

Thresholds and steps that adapt to the same sample would bias that product. So a pilot chooses them, and independent
repeats use them as they are. Every population of a repeat then gives an unbiased estimate of any integral over its
levels (Del Moral 2004; Dau and Chopin 2022 for keeping every state of a chain).

The populations overlap, and the plain one covers everything. They are combined by the balance heuristic (Veach and
Guibas 1995): each point is shared among all the populations that could have held it, by weights that sum to one. So
no failure counts twice, one that no margin leads to still counts, and a poor margin costs precision but adds no bias.

The interval is from the repeats' scatter. It is an estimate and no guarantee: all of them can miss a failure that is
too rare for the plain points and that no margin leads towards.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .finding import REPEATS, Finding
from .pilot import Route, Survey, survey
from .sampler import CHAIN, FAILURES_KEPT, Asking, Population, Sampler, together

LEAST_BUDGET = 200
_PILOTS_SHARE = 0.4  # at most, so that over half is left for plain points if it finds nothing
_PLAIN_SHARE = 0.25  # at least, of what the pilot leaves
_MOST_IN_A_BATCH = 2000  # plain points; an interruption loses one batch
_NEGLIGIBLE = 0.02  # of the likeliest route's failures
_MOST_LEFT_OUT = 0.1  # of the estimate, or without one of what the plain points can resolve
_CHAINS_WORTH = 2  # about how many independent points a chain is as good as
_DISBELIEF = 0.005  # the chance at which the pilot's plain failures contradict the estimate


class _Effort(NamedTuple):
    route: Route
    chains: int  # in each repeat, at each level


class _Sample(NamedTuple):
    """Points of one population, over all the repeats."""

    population: Population
    repeat: Ints  # that each point belongs to
    mass: Floats  # the chance that each point stands for in its repeat, as if no other population overlapped
    density: float  # roughly, its independent points for each unit of chance. The pilot fixes it.


def search(dimension: int, budget: int, rng: np.random.Generator) -> Asking[Finding]:
    """Estimate the chance of failure from at most `budget` points. Given the same outcomes, it repeats itself."""
    sampler = Sampler(dimension, rng)
    surveyed = yield from survey(sampler, int(_PILOTS_SHARE * budget))
    plain_from = sampler.spent
    per_repeat = (budget - sampler.spent) // REPEATS
    wanted = _worth_following(surveyed.routes)
    efforts = _efforts(wanted, per_repeat)
    size = per_repeat - sum(chains * _cost(route) for route, chains in efforts)
    plain = yield from _plain(sampler, size)
    reached = [effort for effort in efforts if plain.population.within(effort.route.levels[:1]).any()]
    descents = yield from together([_descend(sampler, plain, effort) for effort in reached])
    samples = [_balanced(each, plain, efforts) for each in (plain, *(each for own in descents for each in own))]
    scores = np.concatenate([each.population.scores for each in samples])
    mass = np.concatenate([each.mass for each in samples])
    repeat = np.concatenate([each.repeat for each in samples])
    estimates = np.bincount(repeat, mass * (scores < 0), REPEATS).astype(np.float64)
    order = np.argsort(scores)
    left_out = surveyed.left_out + sum(route.failing_chance for route in wanted[len(efforts) :])
    resolved = float(estimates.mean()) or 1 / budget
    return Finding(
        estimates=estimates,
        spent=sampler.spent,
        plain=plain.population.scores,
        plain_from=plain_from,
        closest=sampler.closest,
        failures=_typical_failures(sampler, samples),
        curve=np.column_stack([scores[order], np.cumsum(mass[order]) / REPEATS]),
        least_variation=_least_variation(efforts),
        is_incomplete=left_out > _MOST_LEFT_OUT * resolved or _is_contradicted(estimates, surveyed),
    )


def _worth_following(routes: Sequence[Route]) -> list[Route]:
    """Pick the routes that hold, or could hold, a fair part of the failures, likeliest first. Empty if none has any."""
    with_levels = [route for route in routes if route.levels]
    leading = [route for route in routes if route.has_arrived] or [each for each in with_levels if each.failing_share]
    if not leading:
        return []
    least = _NEGLIGIBLE * max(route.failing_chance for route in leading)
    useful = [route for route in with_levels if route.failing_chance >= least]
    return sorted(useful, key=lambda route: (not route.failing_share, -route.failing_chance))


def _cost(route: Route) -> int:
    """The points that one chain at each of its levels takes."""
    return (CHAIN - 1) * len(route.levels)


def _efforts(routes: Sequence[Route], per_repeat: int) -> list[_Effort]:
    """Share a repeat's points among as many of the routes as can have a chain each.

    The rest goes by the square root of their chances, since the pilot knows those only roughly.
    """
    plain_share = max(_PLAIN_SHARE, 1 / (1 + sum(len(route.levels) for route in routes)))
    allowed = int((1 - plain_share) * per_repeat)
    costs = np.array([_cost(route) for route in routes])
    costs = costs[np.cumsum(costs) <= allowed]
    routes = routes[: len(costs)]
    shares = np.sqrt([route.failing_chance for route in routes])
    chains = np.ones(len(routes), np.int64)
    while (fits := costs <= allowed - chains @ costs).any():
        chains[np.argmax(fits * shares / chains)] += 1
    return [_Effort(*each) for each in zip(routes, chains.tolist(), strict=True)]


def _least_variation(efforts: Sequence[_Effort]) -> float:
    """The repeats' coefficient of variation, if chains mix well. A level adds about 2 / chains to its square."""
    chances = np.array([route.failing_chance for route, _ in efforts])
    squares = np.array([2 * len(route.levels) / chains for route, chains in efforts])
    return float(np.sqrt(chances**2 @ squares) / chances.sum()) if efforts else 0.0


def _plain(sampler: Sampler, size: int) -> Asking[_Sample]:
    """Draw `size` independent points for each repeat."""
    count = REPEATS * size
    parts = []
    for start in range(0, count, _MOST_IN_A_BATCH):
        parts.append((yield from sampler.plain(min(_MOST_IN_A_BATCH, count - start))))
    return _Sample(Population.join(parts), np.arange(count) // size, np.full(count, 1 / size), size)


def _densities(effort: _Effort) -> list[float]:
    return [_CHAINS_WORTH * effort.chains / chance for chance in effort.route.chances]


def _descend(sampler: Sampler, plain: _Sample, effort: _Effort) -> Asking[list[_Sample]]:
    """Grow the population at each of a route's levels. All repeats move in one batch; one that keeps nothing ends."""
    route, chains = effort
    samples = [plain]
    for depth, density in enumerate(_densities(effort), start=1):
        above, levels = samples[-1], route.levels[:depth]
        passes = above.population.within(levels)
        alive = np.unique(above.repeat[passes])
        if not alive.size:
            break
        kept = [np.flatnonzero(passes & (above.repeat == repeat)) for repeat in alive]
        starts = Population.join([sampler.resample(above.population, rows, chains, levels[-1].way) for rows in kept])
        states, _ = yield from sampler.chains(starts, list(levels), adapts=False)
        repeat = np.tile(np.repeat(alive, chains), CHAIN)
        chances = np.bincount(above.repeat, above.mass * passes, REPEATS)
        samples.append(_Sample(Population.join(states), repeat, chances[repeat] / (chains * CHAIN), density))
    return samples[1:]


def _balanced(sample: _Sample, plain: _Sample, efforts: Sequence[_Effort]) -> _Sample:
    """Apply the balance heuristic: share each point's mass among all the populations that could have held it."""
    total = np.full(len(sample.population), float(plain.density))
    for effort in efforts:
        for depth, density in enumerate(_densities(effort), start=1):
            total += density * sample.population.within(effort.route.levels[:depth])
    return sample._replace(mass=sample.mass * sample.density / total)


def _typical_failures(sampler: Sampler, samples: Sequence[_Sample]) -> Population:
    """Pick distinct failures, in a random order that favours each by its mass. If the repeats met none, the pilot's."""
    failures = Population.join([each.population.take(each.population.failing) for each in samples])
    mass = np.concatenate([each.mass[each.population.failing] for each in samples])
    if not len(failures):
        failures = sampler.first_failures
        mass = np.ones(len(failures))
    order = np.argsort(sampler.rng.exponential(size=len(mass)) / mass)
    failures = failures.take(order)
    return failures.take(np.sort(failures.distinct_rows())[:FAILURES_KEPT])


def _is_contradicted(estimates: Floats, surveyed: Survey) -> bool:
    """Whether the pilot's plain points failed far more often than the estimates allow, by Markov's inequality."""
    expected = float(estimates.mean()) * len(surveyed.first)
    return 0 < expected < _DISBELIEF * len(surveyed.first.failing)
