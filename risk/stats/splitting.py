"""Estimates a small probability by splitting: subset simulation (Au and Beck 2001), with its levels fixed by a pilot.

A point is a vector of standard normals and a few seeds, and has a score. It fails if that is below zero. Each level
keeps the points that score under a threshold, and regrows the population from them by moves that leave the
distribution of the points unchanged. The product of the shares that are kept estimates the probability.

Thresholds and step sizes that adapt to the same sample would bias that product. So a pilot chooses them, and
independent repeats then use them as they are. Each repeat's product is unbiased, as for any such particle system (Del
Moral 2004; Dau and Chopin 2022 for keeping every state of a chain). The interval is from the repeats' scatter. It is an
estimate and no guarantee: all of them can miss a failure that no lower score leads towards.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats, Ints

REPEATS = 10
LEAST_BUDGET = 200
_CHAIN = 8  # points in a chain; one in this many is kept at each level
_DEEPEST = 13  # levels, which reach about 2e-12
_PILOTS_SHARE = 0.3
_LEAST_CHAINS = 3
_MOST_PILOT_CHAINS = 50  # more would place the levels little better
_WANTED_ACCEPTANCE = 0.39
_FAILURES_KEPT = 500


class Points(NamedTuple):
    normals: Floats  # (n, dimension)
    seeds: Ints  # (n, 2)

    def take(self, rows: Ints | slice) -> "Points":
        return Points(self.normals[rows], self.seeds[rows])


class Level(NamedTuple):
    threshold: float  # scores at or below it are kept
    step: float  # of the moves that regrow the population, from 0 to 1


@dataclass(frozen=True)
class Population:
    points: Points
    scores: Floats

    def take(self, rows: Ints) -> "Population":
        return Population(self.points.take(rows), self.scores[rows])

    @classmethod
    def join(cls, parts: list["Population"]) -> "Population":
        normals = np.concatenate([part.points.normals for part in parts])
        seeds = np.concatenate([part.points.seeds for part in parts])
        return cls(Points(normals, seeds), np.concatenate([part.scores for part in parts]))


@dataclass(frozen=True, kw_only=True)
class Finding:
    estimates: Floats  # of the probability, one for each repeat
    depth: float  # roughly the least probability at which a failure would still have been met
    spent: int  # points scored
    plain: Floats  # the scores of independent points, before any selection
    closest: Population  # the one point with the least score
    failures: Population  # distinct failing points: a biased sample, and at most a few hundred
    curve: Floats  # (n, 2): scores, rising, and the estimated probability of each or less

    def interval(self, delta: float) -> tuple[float, float, float] | None:
        """The estimate and its ends, by Student's t on a log scale. None if no repeat met a failure.

        The repeats are skewed: a few high ones make much of the mean, and ten that lack them also scatter too little.
        So the upper end's variance is raised by their squared coefficient of variation.
        """
        mean = float(self.estimates.mean())
        if mean == 0:
            return None
        variation = self.estimates.std(ddof=1) / mean
        reach = special.stdtrit(len(self.estimates) - 1, 1 - delta / 2) * variation / math.sqrt(len(self.estimates))
        log_upper = math.log(mean) + reach * math.hypot(1, variation)
        return mean, mean * math.exp(-reach), math.exp(min(log_upper, 0.0))


Search = Generator[Points, Floats, Finding]
"""Yields points, is sent their scores, and returns what it found."""


def search(dimension: int, budget: int, rng: np.random.Generator) -> Search:
    """Scores at most `budget` points. Given the same scores, it asks for the same points."""
    return _Splitting(dimension, budget, rng).run()


class _Splitting:
    def __init__(self, dimension: int, budget: int, rng: np.random.Generator) -> None:
        self._dimension = dimension
        self._budget = budget
        self._rng = rng
        self._spent = 0
        self._closest: Population | None = None
        self._failures: list[Population] = []

    def run(self) -> Search:
        levels = yield from self._pilot()
        per_repeat = (self._budget - self._spent) // REPEATS
        levels = levels[: max(0, (per_repeat // _LEAST_CHAINS - _CHAIN) // (_CHAIN - 1))]  # as many as it can afford
        chains = per_repeat // (_CHAIN + (_CHAIN - 1) * len(levels))
        size = chains * _CHAIN
        plain = yield from self._scored(self._fresh(REPEATS * size))
        repeats = [plain.take(rows) for rows in np.arange(REPEATS * size).reshape(REPEATS, size)]
        weights = np.ones(REPEATS)  # each repeat's estimate of the probability of the current level
        curve = []
        for level in levels:
            kept = [np.flatnonzero(repeat.scores <= level.threshold) for repeat in repeats]
            if not any(rows.size for rows in kept):
                break
            curve.append(_curve(repeats, weights, above=level.threshold))
            weights = weights * [len(rows) / size for rows in kept]
            repeats = yield from self._regrow(repeats, kept, chains, level)
        curve.append(_curve(repeats, weights, above=None))
        assert self._closest is not None
        # Repeats that lag behind the pilot's levels have tiny weights, which would claim a depth that none reached.
        reached = max(float(weights.mean()), float(_CHAIN) ** -(len(curve) - 1))
        last = Population.join(repeats)
        return Finding(
            estimates=weights * [np.sum(repeat.scores < 0) / size for repeat in repeats],
            depth=reached / len(last.scores),
            spent=self._spent,
            plain=plain.scores,
            closest=self._closest,
            failures=self._distinct_failures(last),
            curve=np.concatenate(curve[::-1]),
        )

    def _pilot(self) -> Generator[Points, Floats, list[Level]]:
        """Levels that each keep about one point in _CHAIN, until failures are as common as that."""
        allowed = _PILOTS_SHARE * self._budget
        chains = min(max(_LEAST_CHAINS, int(allowed / (_CHAIN * _DEEPEST))), _MOST_PILOT_CHAINS)
        population = yield from self._scored(self._fresh(chains * _CHAIN))
        levels: list[Level] = []
        step = 0.6
        while len(levels) < _DEEPEST and self._spent + chains * _CHAIN <= allowed:
            threshold = _next_threshold(population.scores, chains)
            if np.sum(population.scores < 0) >= chains / 2 or (threshold is not None and threshold < 0):
                break
            if threshold is None and not levels:  # every score is the same, so look at more
                population = yield from self._scored(self._fresh(chains * _CHAIN))
                continue
            level = Level(levels.pop().threshold if threshold is None else threshold, step)
            states = [self._resample(population, np.flatnonzero(population.scores <= level.threshold), chains)]
            for move in range(1, _CHAIN):
                state, accepted = yield from self._move(states[-1], level._replace(step=step))
                step = min(1.0, step * math.exp((accepted - _WANTED_ACCEPTANCE) / math.sqrt(move)))
                states.append(state)
            levels.append(level._replace(step=step))
            population = Population.join(states)
        return levels

    def _regrow(
        self, repeats: list[Population], kept: list[Ints], chains: int, level: Level
    ) -> Generator[Points, Floats, list[Population]]:
        """All repeats move in one batch. One that kept nothing stays empty."""
        alive = [index for index, rows in enumerate(kept) if rows.size]
        states = [Population.join([self._resample(repeats[index], kept[index], chains) for index in alive])]
        for _ in range(1, _CHAIN):
            state, _ = yield from self._move(states[-1], level)
            states.append(state)
        grown = [repeat.take(np.arange(0)) for repeat in repeats]
        for place, index in enumerate(alive):
            grown[index] = Population.join([state.take(place * chains + np.arange(chains)) for state in states])
        return grown

    def _move(self, state: Population, level: Level) -> Generator[Points, Floats, tuple[Population, float]]:
        """A preconditioned Crank-Nicolson step. A seed cannot move a little, so it is redrawn, but seldom."""
        normals, seeds = state.points
        fresh = self._fresh(len(normals))
        is_redrawn = self._rng.random(seeds.shape) < level.step**2
        moved = math.sqrt(1 - level.step**2) * normals + level.step * fresh.normals
        proposal = yield from self._scored(Points(moved, np.where(is_redrawn, fresh.seeds, seeds)))
        is_accepted = proposal.scores <= level.threshold
        rows = np.arange(len(normals)) + len(normals) * is_accepted
        return Population.join([state, proposal]).take(rows), float(is_accepted.mean())

    def _resample(self, population: Population, rows: Ints, count: int) -> Population:
        """Systematic resampling. Each row is taken equally often on average, and each range of scores nearly always."""
        places = (self._rng.random() + np.arange(count)) * len(rows) / count
        by_score = rows[np.argsort(population.scores[rows], kind="stable")]
        return population.take(by_score[places.astype(np.int64)])

    def _fresh(self, count: int) -> Points:
        return Points(self._rng.standard_normal((count, self._dimension)), self._rng.integers(2**53, size=(count, 2)))

    def _scored(self, points: Points) -> Generator[Points, Floats, Population]:
        population = Population(points, (yield points))
        self._spent += len(population.scores)
        least = population.take(np.array([population.scores.argmin()]))
        if self._closest is None or least.scores[0] < self._closest.scores[0]:
            self._closest = least
        if sum(len(part.scores) for part in self._failures) < _FAILURES_KEPT:
            self._failures.append(population.take(np.flatnonzero(population.scores < 0)[:_FAILURES_KEPT]))
        return population

    def _distinct_failures(self, last: Population) -> Population:
        """Those of the repeats' last level, which are the more typical, or else any that were met on the way."""
        failing = last.take(np.flatnonzero(last.scores < 0))
        if not failing.scores.size:
            failing = Population.join(self._failures)
        signature = failing.points.normals.sum(axis=1)
        rows = np.unique(signature, return_index=True)[1]
        return failing.take(self._rng.permutation(rows)[:_FAILURES_KEPT])


def _next_threshold(scores: Floats, count: int) -> float | None:
    """Keeps the `count` least scores and their ties, unless that is all. None if every score is the same."""
    ordered = np.sort(scores)
    if ordered[count - 1] < ordered[-1]:
        return float(ordered[count - 1])
    if ordered[0] == ordered[-1]:
        return None
    return float(np.nextafter(ordered[-1], -np.inf))


def _curve(repeats: list[Population], weights: Floats, above: float | None) -> Floats:
    """The estimated distribution function, at one level's scores that the next level does not cover."""
    scores = np.concatenate([repeat.scores for repeat in repeats])
    mass = np.concatenate(
        [np.full(len(each.scores), w / max(len(each.scores), 1)) for each, w in zip(repeats, weights, strict=True)]
    )
    order = np.argsort(scores)
    points = np.column_stack([scores[order], np.cumsum(mass[order]) / REPEATS])
    return points if above is None else points[points[:, 0] > above]
