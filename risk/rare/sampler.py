"""The random points of a search, and the moves that regrow a population of them.

A point is a vector of standard normals and a few seeds, which together fix an episode. A search simulates nothing: it
is a generator that yields points and is sent their outcomes, so its caller can batch, share and store the work.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ..arrays import Bools, Floats, Ints

CHAIN = 8
"""Points in a chain. About one in this many is kept at each level."""
DEEPEST = 13
"""The most levels that a search goes down."""
FAILURES_KEPT = 500
FIRST_STEP = 0.6
_WANTED_ACCEPTANCE = 0.39


class Points(NamedTuple):
    normals: Floats  # (n, dimension)
    seeds: Ints  # (n, 2)

    def take(self, rows: Ints | slice) -> "Points":
        return Points(self.normals[rows], self.seeds[rows])

    @classmethod
    def join(cls, parts: Sequence["Points"]) -> "Points":
        return cls(np.concatenate([part.normals for part in parts]), np.concatenate([part.seeds for part in parts]))


class Outcomes(NamedTuple):
    scores: Floats  # (n,): a point fails if its score is below zero, and nothing else makes it fail
    margins: Floats  # (n, ways): how far it is from failing in each way, in any units. These only guide the search.


T = TypeVar("T")
Asking = Generator[Points, Outcomes, T]
"""Yields points, is sent their outcomes, and returns a T."""


class Level(NamedTuple):
    way: int  # the column of the margins that it selects by
    threshold: float  # margins at or below it are kept
    step: float  # of the moves that regrow the population, from 0 to 1


@dataclass(frozen=True)
class Population:
    points: Points
    scores: Floats
    margins: Floats

    def __len__(self) -> int:
        return len(self.scores)

    def take(self, rows: Ints | slice) -> "Population":
        return Population(self.points.take(rows), self.scores[rows], self.margins[rows])

    @classmethod
    def join(cls, parts: Sequence["Population"]) -> "Population":
        scores = np.concatenate([part.scores for part in parts])
        margins = np.concatenate([part.margins for part in parts])
        return cls(Points.join([part.points for part in parts]), scores, margins)

    @property
    def failing(self) -> Ints:
        return np.flatnonzero(self.scores < 0)

    def distinct_rows(self) -> Ints:
        """Find one row for each different point. A chain repeats its point whenever a move is refused."""
        return np.unique(self.points.normals.sum(axis=1), return_index=True)[1]

    def within(self, levels: Sequence[Level]) -> Bools:
        """Which points pass every one of the levels."""
        margins = self.margins[:, [level.way for level in levels]]
        return np.asarray((margins <= [level.threshold for level in levels]).all(axis=1))


class Sampler:
    """Draws and moves points, and remembers how many were scored, the closest one, and the first that failed."""

    closest: Population  # the point with the least score so far

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self._dimension = dimension
        self.rng = rng
        self.spent = 0
        self._failures: list[Population] = []

    @property
    def first_failures(self) -> Population:
        return Population.join(self._failures)

    def plain(self, count: int) -> Asking[Population]:
        """Draw and score independent points."""
        return self._scored(self._fresh(count))

    def resample(self, population: Population, rows: Ints, count: int, way: int) -> Population:
        """Resample systematically: each row equally often on average, and each range of margins nearly always."""
        places = (self.rng.random() + np.arange(count)) * len(rows) / count
        by_margin = rows[np.argsort(population.margins[rows, way], kind="stable")]
        return population.take(by_margin[places.astype(np.int64)])

    def chains(self, starts: Population, levels: list[Level], adapts: bool) -> Asking[tuple[list[Population], float]]:
        """Run a Markov chain from each start, from the last level's step. Returns its states, and its last step."""
        states = [starts]
        step = levels[-1].step
        for move in range(1, CHAIN):
            state, accepted = yield from self._move(states[-1], levels, step)
            states.append(state)
            if adapts:
                step = min(1.0, step * math.exp((accepted - _WANTED_ACCEPTANCE) / math.sqrt(move)))
        return states, step

    def _move(self, state: Population, levels: Sequence[Level], step: float) -> Asking[tuple[Population, float]]:
        """Take a preconditioned Crank-Nicolson step within the levels. Also returns the share that was accepted.

        It leaves the distribution of the points unchanged. A seed cannot move a little, so it is redrawn, but seldom.
        """
        normals, seeds = state.points
        fresh = self._fresh(len(state))
        is_redrawn = self.rng.random(seeds.shape) < step**2
        moved = math.sqrt(1 - step**2) * normals + step * fresh.normals
        proposal = yield from self._scored(Points(moved, np.where(is_redrawn, fresh.seeds, seeds)))
        is_accepted = proposal.within(levels)
        rows = np.arange(len(state)) + len(state) * is_accepted
        return Population.join([state, proposal]).take(rows), float(is_accepted.mean())

    def _fresh(self, count: int) -> Points:
        return Points(self.rng.standard_normal((count, self._dimension)), self.rng.integers(2**53, size=(count, 2)))

    def _scored(self, points: Points) -> Asking[Population]:
        outcomes = yield points
        population = Population(points, *outcomes)
        if not self.spent or population.scores.min() < self.closest.scores[0]:
            self.closest = population.take(np.array([population.scores.argmin()]))
        self.spent += len(population)
        if sum(map(len, self._failures)) < FAILURES_KEPT:
            self._failures.append(population.take(population.failing[:FAILURES_KEPT]))
        return population


def together(tasks: Sequence[Asking[T]]) -> Asking[list[T]]:
    """Run the tasks side by side, with their points in one batch, since many small batches are slow to simulate."""
    results: dict[int, T] = {}
    asked = {index: next(task) for index, task in enumerate(tasks)}
    while asked:
        scores, margins = yield Points.join(list(asked.values()))
        start = 0
        for index, points in list(asked.items()):
            rows = slice(start, start + len(points.seeds))
            start = rows.stop
            try:
                asked[index] = tasks[index].send(Outcomes(scores[rows], margins[rows]))
            except StopIteration as end:
                results[index] = end.value
                del asked[index]
    return [results[index] for index in range(len(tasks))]


def next_threshold(margins: Floats) -> float:
    """A threshold that keeps the least margins, one in CHAIN, and their ties, but never all. Infinite if all tie."""
    ordered = np.sort(margins)
    last_kept = ordered[len(ordered) // CHAIN - 1]
    if last_kept < ordered[-1]:
        return float(last_kept)
    return math.inf if ordered[0] == ordered[-1] else float(np.nextafter(ordered[-1], -np.inf))
