"""Gaffke's bound on the mean of a bounded variable.

Add the top of the support to the sample and average the n + 1 values with uniform Dirichlet weights. The 1 - delta
quantile of that average is an upper confidence bound, for every n and every distribution (Theorem 1 of Vlassis and
Thomas's 2026 preprint, arXiv 2607.08415). It adapts to the variance, ignores the order, and is Clopper-Pearson on
two-valued data. Each approximation below errs towards a larger bound.
"""

import math

import numpy as np
from scipy import optimize

from ..arrays import Floats, Ints

_EXACT_VALUES = 256
_TOLERANCE = 1e-4


def log_exceedance(weights: Floats, counts: Ints) -> float:
    """log P(S > 0) for S = sum of weights[j] * Gamma(counts[j]), high by about 1e-4 at most.

    Inverts the moment generating function along the vertical line through its saddle point. By Poisson summation the
    trapezoid rule can only overestimate, and a bound on the part that is cut off is added.
    """
    weights = weights / weights.max()
    shift = optimize.brentq(lambda c: counts @ (weights / (1 - c * weights)) - 1 / c, 1e-12, 1 - 1e-12, rtol=1e-6)
    rates = weights / (1 - shift * weights)
    log_mgf = -float(counts @ np.log1p(-shift * weights))
    step = 2 * math.pi / max((16 - min(log_mgf, 0)) / shift, 16 * math.sqrt(counts @ rates**2))
    total = 0.5 / shift
    done = 0
    size = 32
    while True:
        t = step * np.arange(done + 1, done + size + 1)
        x = t[:, None] * rates
        modulus = np.exp(-0.5 * (np.log1p(x * x) @ counts))
        total += float((modulus * np.exp(1j * (np.arctan(x) @ counts)) / (shift + 1j * t)).real.sum())
        # From here on the modulus falls at least as fast as t ** -slope.
        slope = float(counts @ (x[-1] ** 2 / (1 + x[-1] ** 2)))
        rest = float(modulus[-1]) / (slope * step)
        if rest < _TOLERANCE * total:
            return log_mgf + math.log((total + rest) * step / math.pi)
        done = done + size
        size = max(32, min(2 * size, 2**20 // len(rates)))


def upper_bound(z: Floats, top: float, delta: float) -> float:
    """A number that is at least the mean with probability 1 - delta, for independent costs of at most `top`."""
    span = top - float(z.min())
    if span == 0:
        return top
    gaps = np.append((z - top) / span, 0.0)  # in [-1, 0]
    spread = float(gaps.std()) / math.sqrt(len(gaps))
    values, counts = np.unique(gaps, return_counts=True)
    rounded = len(values) > _EXACT_VALUES
    if rounded:  # up, by about 1% of the interval's half-width
        grid = spread / 16
        values, counts = np.unique(np.ceil(gaps / grid) * grid, return_counts=True)
    # The average exceeds its own mean with probability at least 1/e (Grunbaum), so the quantile lies above that.
    low = float(values @ counts) / len(gaps)
    level = math.log(min(delta, 0.3))

    def excess(y: float) -> float:
        return log_exceedance(values - y, counts) - level

    while excess(high := min(low + 3 * spread, low / 8)) > 0:
        low = high
        if low > -1e-12:
            return top
    accuracy = (1e-3 if rounded else 1e-6) * min(spread, -high)
    return min(top, top + span * (float(optimize.brentq(excess, low, high, xtol=accuracy)) + 2 * accuracy))
