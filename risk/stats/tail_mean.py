"""Bounds on CVaR from Gaffke's bound on a mean. docs/guarantees.md has the proof.

By Rockafellar and Uryasev's theorem, g(t) = t + E(Z - t)+ / (1 - beta) is at least CVaR, and equals it at t = VaR. A
quantile is a fixed number, so Gaffke's bound on g holds there, and since it is unknown each end takes the worst case
over t. That is sought on a grid, and what may lie between two points is added as slack, so it holds for any grid.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats
from . import gaffke
from .measures import Support
from .ranks import order_ranks

_FOR_THE_RANGE = 0.1
"""The share of the upper end's delta that confines t (Berger and Boos)."""
_FOR_THE_SLACK = 0.01
"""The share of either end's delta that limits the slope between two points of the grid."""
_TOLERANCE = 0.01
"""The grid is refined until its slack is this part of the distance from the estimate to the bound."""
_MOST_SPLITS = 40
_LEAN = 0.4
"""How far above VaR the upper end looks for t, in half-widths of VaR's interval. The bound on g is least above VaR."""
_ENOUGH_IN_THE_TAIL = 12
"""The least n (1 - beta) / log(1 / delta) for `upper_bound`. Below it, so many t are plausible that a band wins."""


class _Cell(NamedTuple):
    """An interval of t between two points of the grid."""

    left: float
    right: float
    value: float  # the bound's distance from the estimate, at one end
    slack: float  # how much greater that distance can be inside

    @property
    def ceiling(self) -> float:
        return self.value + self.slack


def suits_the_upper_end(n: int, beta: float, delta: float) -> bool:
    """Whether to prefer `upper_bound` to `tail_band`'s. This must not depend on the data, or neither would hold."""
    return n * (1 - beta) >= _ENOUGH_IN_THE_TAIL * math.log(1 / delta)


def upper_bound(
    z: Floats, cvar: float, beta: float, delta: float, support: Support, splits: int = _MOST_SPLITS
) -> float:
    """Bound CVaR_beta from above with probability 1 - delta. `z` is sorted, and `cvar` is its estimate."""
    bottom, top = support
    relative_reach = -float(special.ndtri(delta)) * math.sqrt(beta / (len(z) * (1 - beta)))
    leaning_beta = 1 - (1 - beta) * math.exp(-_LEAN * relative_reach)
    low_rank, high_rank = order_ranks(len(z), leaning_beta, _FOR_THE_RANGE * delta)
    if high_rank > len(z):
        return top
    level = (1 - _FOR_THE_RANGE - _FOR_THE_SLACK) * delta

    @cache
    def above_estimate(t: float) -> float:
        excess = _excess(z, t)
        return t + gaffke.upper_bound(excess, top - t, level, len(z) - len(excess)) / (1 - beta) - cvar

    def cell(left: float, right: float) -> _Cell:
        return _Cell(left, right, above_estimate(left), (right - left) * _steepest(z, right, beta, delta))

    plausible = [float(z[low_rank - 1]) if low_rank else bottom, float(z[high_rank - 1])]
    return min(cvar + _greatest(plausible, cell, splits), top)


def lower_bound(
    z: Floats, cvar: float, beta: float, delta: float, support: Support, splits: int = _MOST_SPLITS
) -> float:
    """Bound CVaR_beta from below with probability 1 - delta. `z` is sorted, and `cvar` is its estimate."""
    bottom = support[0]
    level = (1 - _FOR_THE_SLACK) * delta

    @cache
    def below_estimate(t: float) -> float:
        excess = _excess(z, t)
        return cvar - t - gaffke.lower_bound(excess, 0.0, level, len(z) - len(excess)) / (1 - beta)

    def cell(left: float, right: float) -> _Cell:
        return _Cell(left, right, below_estimate(right), (right - left) * _steepest(z, right, beta, delta))

    # Up to the first rank there is no slack. Beyond the estimate, t alone is higher than the estimate.
    ranks = np.clip(order_ranks(len(z), beta, 2 * _FOR_THE_SLACK * delta), 1, len(z))
    grid = [bottom, *np.minimum(z[ranks - 1], cvar).tolist(), cvar]
    return max(cvar - _greatest(grid, cell, splits), bottom)


def _excess(z: Floats, t: float) -> Floats:
    """Compute z - t for each of the sorted costs that is above t."""
    return z[np.searchsorted(z, t, side="right") :] - t


def _steepest(z: Floats, right: float, beta: float, delta: float) -> float:
    """Bound the slope, left of `right`, of g with the costs averaged by Gaffke's random Dirichlet weights.

    Its slope at t is 1 - W / (1 - beta), where W is the weight on the costs above t. The k costs from `right` on have a
    weight of Beta(k, n + 1 - k).
    """
    k = len(z) - int(np.searchsorted(z, right))
    least_weight = float(special.betaincinv(k, len(z) + 1 - k, _FOR_THE_SLACK * delta)) if k else 0.0
    return max(0.0, 1 - least_weight / (1 - beta))


def _greatest(grid: list[float], cell: Callable[[float, float], _Cell], splits: int) -> float:
    """Bound the greatest value along `grid` from above, halving the cell with the highest ceiling `splits` times."""
    cells = [cell(left, right) for left, right in pairwise(grid)]
    for _ in range(splits):
        worst = max(cells, key=lambda each: each.ceiling)
        attained = max(each.value for each in cells)
        if worst.ceiling <= (1 + _TOLERANCE) * attained:
            break
        middle = (worst.left + worst.right) / 2
        cells.remove(worst)
        cells += [cell(worst.left, middle), cell(middle, worst.right)]
    return max(each.ceiling for each in cells)
