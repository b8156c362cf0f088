"""The first method of search, which follows the score alone. It is kept so that the folders it began can resume.

It can miss a way to fail that the score does not lead towards, which `splitting` mends. A stored search resumes only
if this asks for the very same points, so the order of its random draws must not change.
"""

import numpy as np

from ..arrays import Floats, Ints
from .finding import REPEATS, Finding
from .sampler import CHAIN, DEEPEST, FAILURES_KEPT, FIRST_STEP, Asking, Level, Population, Sampler, next_threshold

_PILOTS_SHARE = 0.3
_LEAST_CHAINS = 3
_MOST_PILOT_CHAINS = 50


def search(dimension: int, budget: int, rng: np.random.Generator) -> Asking[Finding]:
    """Subset simulation, with its levels fixed by a pilot. The one margin that it is sent must be the score."""
    sampler = Sampler(dimension, rng)
    levels = yield from _pilot(sampler, _PILOTS_SHARE * budget)
    plain_from = sampler.spent
    per_repeat = (budget - sampler.spent) // REPEATS
    levels = levels[: max(0, (per_repeat // _LEAST_CHAINS - CHAIN) // (CHAIN - 1))]  # as many as it can afford
    chains = per_repeat // (CHAIN + (CHAIN - 1) * len(levels))
    size = chains * CHAIN
    plain = yield from sampler.plain(REPEATS * size)
    repeats = [plain.take(rows) for rows in np.arange(REPEATS * size).reshape(REPEATS, size)]
    weights = np.ones(REPEATS)  # each repeat's estimate of the chance of the current level
    curve = []
    for level in levels:
        kept = [np.flatnonzero(repeat.scores <= level.threshold) for repeat in repeats]
        if not any(rows.size for rows in kept):
            break
        curve.append(_curve(repeats, weights, above=level.threshold))
        weights = weights * [len(rows) / size for rows in kept]
        repeats = yield from _regrow(sampler, repeats, kept, chains, level)
    curve.append(_curve(repeats, weights, above=None))
    last = Population.join(repeats)
    failures = last.take(last.failing) if last.failing.size else sampler.first_failures
    return Finding(
        estimates=weights * [len(repeat.failing) / size for repeat in repeats],
        spent=sampler.spent,
        plain=plain.scores,
        plain_from=plain_from,
        closest=sampler.closest,
        failures=failures.take(rng.permutation(failures.distinct_rows())[:FAILURES_KEPT]),
        curve=np.concatenate(curve[::-1]),
    )


def _pilot(sampler: Sampler, allowed: float) -> Asking[list[Level]]:
    """Choose levels that each keep about one point in CHAIN, until failures are as common as that."""
    chains = min(max(_LEAST_CHAINS, int(allowed / (CHAIN * DEEPEST))), _MOST_PILOT_CHAINS)
    population = yield from sampler.plain(chains * CHAIN)
    levels: list[Level] = []
    step = FIRST_STEP
    while len(levels) < DEEPEST and sampler.spent + chains * CHAIN <= allowed:
        threshold = next_threshold(population.scores)
        if len(population.failing) >= chains / 2 or threshold < 0:
            break
        if threshold == np.inf and not levels:  # every score is the same, so look at more
            population = yield from sampler.plain(chains * CHAIN)
            continue
        level = Level(0, levels.pop().threshold if threshold == np.inf else threshold, step)
        starts = sampler.resample(population, np.flatnonzero(population.within([level])), chains, level.way)
        states, step = yield from sampler.chains(starts, [level], adapts=True)
        population = Population.join(states)
        levels.append(level._replace(step=step))
    return levels


def _regrow(
    sampler: Sampler, repeats: list[Population], kept: list[Ints], chains: int, level: Level
) -> Asking[list[Population]]:
    """Move all repeats in one batch. One that kept nothing stays empty."""
    alive = [index for index, rows in enumerate(kept) if rows.size]
    starts = Population.join([sampler.resample(repeats[index], kept[index], chains, level.way) for index in alive])
    states, _ = yield from sampler.chains(starts, [level], adapts=False)
    grown = [repeat.take(np.arange(0)) for repeat in repeats]
    for place, index in enumerate(alive):
        grown[index] = Population.join([state.take(place * chains + np.arange(chains)) for state in states])
    return grown


def _curve(repeats: list[Population], weights: Floats, above: float | None) -> Floats:
    """The estimated distribution function, at one level's scores that the next level does not cover."""
    scores = np.concatenate([repeat.scores for repeat in repeats])
    mass = np.concatenate([np.full(len(each), w / max(len(each), 1)) for each, w in zip(repeats, weights, strict=True)])
    order = np.argsort(scores)
    points = np.column_stack([scores[order], np.cumsum(mass[order]) / REPEATS])
    return points if above is None else points[points[:, 0] > above]
