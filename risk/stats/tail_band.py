"""A confidence band for the upper tail of a distribution, and the CVaR interval that it gives.

Write the sample as Z = Q(1 - V), with Q the quantile function and V uniform; this holds with ties too. The k-th largest
cost is then Q(1 - V_(k)), and V_(k) has a Beta(k, n - k + 1) law whatever Q is. The band confines the V_(k) of the
tail, giving each the same small chance to escape (Berk-Jones, or equal local levels).
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from ..arrays import Floats, Ints
from .measures import Support

_NEGLIGIBLE = 1e-30
_MOST_RANKS = 500


def _poisson(counts: Ints, mean: float) -> Floats:
    pmf: Floats = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    return pmf


def crossing_probability(n: int, ranks: Ints, limits: Floats, upper: bool) -> float:
    """Compute the chance that some V_(rank) of n is above its limit, or below if not `upper`. Both arrays rise.

    Exact, by the Poisson form of Noe's recursion: follow the count of a Poisson process from limit to limit, and add up
    the paths that cross, each weighted by its chance of ending with n points. Only counts with a chance below 1e-30
    are left out.
    """
    mass = np.ones(1)
    lowest = 0
    previous = 0.0
    crossed = 0.0
    for rank, limit in zip(ranks.tolist(), limits.tolist(), strict=True):
        mean = n * (limit - previous)
        mass = np.convolve(mass, _poisson(np.arange(int(mean + 12 * math.sqrt(mean) + 30)), mean))[: n + 1 - lowest]
        counts = lowest + np.arange(len(mass))
        out = counts < rank if upper else counts >= rank
        crossed += float(mass[out] @ _poisson(n - counts[out], n * (1 - limit)))
        kept = np.flatnonzero(~out & (mass > _NEGLIGIBLE))
        if not kept.size:
            break
        mass = mass[kept[0] : kept[-1] + 1]
        lowest = lowest + int(kept[0])
        previous = limit
    return crossed / float(_poisson(np.array([n]), n)[0])


@lru_cache(maxsize=1024)
def band(n: int, tail: float, delta: float, upper: bool) -> tuple[Ints, Floats]:
    """Choose ranks k, and limits on their V_(k) up to `tail`, that are crossed with probability at most `delta`."""
    deepest = min(n, math.ceil(n * tail + 8 * math.sqrt(n * tail) + 20))
    ranks = np.arange(1, deepest + 1)
    if deepest > _MOST_RANKS:  # V_(k) wanders by about sqrt(k) ranks, so thin them evenly in sqrt(k)
        ranks = np.unique(np.rint(np.linspace(1, math.sqrt(deepest), _MOST_RANKS) ** 2).astype(np.int64))

    def at(level: float) -> tuple[Ints, Floats]:
        limits = (special.betainccinv if upper else special.betaincinv)(ranks, n - ranks + 1, level)
        count = int(np.searchsorted(limits, tail))
        if not upper:
            count += 1
        return ranks[:count], np.minimum(limits[:count], tail)

    # Only a level whose crossing probability has been checked is used. The first is safe by the union bound.
    safe = delta / len(ranks)
    level = delta / min(len(ranks), 25)
    for _ in range(12):
        ratio = crossing_probability(n, *at(level), upper) / delta
        if ratio <= 1 - 1e-6:
            safe = max(safe, level)
            if ratio > 0.95 or level == delta:
                break
        level = min(delta, level * (0.98 / max(ratio, 0.01)) ** 1.1)  # it grows a little slower than the level
    return at(safe)


def upper_bound(z: Floats, beta: float, delta: float, support: Support) -> float:
    """Bound CVaR_beta from above with probability 1 - delta. `z` holds the sorted costs."""
    ranks, limits = band(len(z), 1 - beta, delta, True)
    return _average(limits, np.append(support[1], z[len(z) - ranks]), 1 - beta)


def lower_bound(z: Floats, beta: float, delta: float, support: Support) -> float:
    """Bound CVaR_beta from below with probability 1 - delta. `z` holds the sorted costs."""
    ranks, limits = band(len(z), 1 - beta, delta, False)
    return _average(limits, np.append(z[len(z) - ranks], support[0]), 1 - beta)


def _average(limits: Floats, heights: Floats, tail: float) -> float:
    """Average one edge of the band, a staircase, over the top `tail`. CVaR is that average of Q, so this bounds it."""
    return float(np.clip(np.diff(limits, prepend=0.0, append=tail) @ heights / tail, heights[-1], heights[0]))
