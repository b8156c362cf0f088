"""Gaffke's bound on the mean of a bounded variable.

Add the top of the support to the sample and average the n + 1 values with uniform Dirichlet weights. The 1 - delta
quantile of that average is an upper confidence bound, for every n and every distribution (Theorem 1 of Vlassis and
Thomas's 2026 preprint, arXiv 2607.08415). It adapts to the variance, ignores the order, and is Clopper-Pearson on
two-valued data. Each approximation below errs towards a larger bound.
"""

import math

import numpy as np

from ..arrays import Floats, Ints, kernel

_EXACT_VALUES = 256
_TOLERANCE = 1e-4
_MOST_FACTORS = 64
"""A value that repeats more often than this is raised to its power through logarithms."""


@kernel
def log_exceedance(weights: Floats, counts: Ints) -> float:
    """Compute log P(S > 0), where S sums weights[j] * Gamma(counts[j]). It is too high by about 1e-4 at most.

    Inverts the moment generating function along the vertical line through its saddle point. By Poisson summation the
    trapezoid rule can only overestimate, and a bound on the part that is cut off is added.
    """
    largest = max(weights)
    shift = _saddle_point(weights, counts, largest)
    rates = np.empty(len(weights))
    log_mgf = 0.0
    variance = 0.0
    for j in range(len(weights)):
        weight = weights[j] / largest
        rates[j] = weight / (1 - shift * weight)
        log_mgf -= counts[j] * math.log1p(-shift * weight)
        variance += counts[j] * rates[j] ** 2
    step = 2 * math.pi / max((16 - min(log_mgf, 0.0)) / shift, 16 * math.sqrt(variance))
    total = 0.5 / shift
    done = 0
    size = 32
    while True:
        t = np.empty(size)
        for k in range(size):
            t[k] = step * (done + k + 1)
        real, imaginary = _characteristic(rates, counts, t)
        for k in range(size):
            total += (real[k] * shift + imaginary[k] * t[k]) / (shift**2 + t[k] ** 2)
        slope = 0.0  # from here on the modulus falls at least as fast as t ** -slope
        for j in range(len(rates)):
            square = (t[-1] * rates[j]) ** 2
            slope += counts[j] * square / (1 + square)
        rest = math.hypot(real[-1], imaginary[-1]) / (slope * step)
        if rest < _TOLERANCE * total:
            return log_mgf + math.log((total + rest) * step / math.pi)
        done += size
        size = max(32, min(2 * size, 2**20 // len(rates)))


@kernel
def _saddle_point(weights: Floats, counts: Ints, largest: float) -> float:
    """Find the saddle point in (0, 1) by bisection, for weights / largest. Any point is valid; it is the quickest."""
    low = 0.0
    high = 1.0
    while high - low > max(1e-3 * min(high, 1 - low), 1e-12):
        middle = (low + high) / 2
        mean = 0.0
        for j in range(len(weights)):
            mean += counts[j] * weights[j] / (largest - middle * weights[j])
        if mean * middle > 1:
            high = middle
        else:
            low = middle
    return (low + high) / 2


@kernel
def _characteristic(rates: Floats, counts: Ints, t: Floats) -> tuple[Floats, Floats]:
    """Evaluate the characteristic function, the product of (1 - i t rate) ** -count, as real and imaginary parts."""
    real = np.ones(len(t))
    imaginary = np.zeros(len(t))
    for j in range(len(rates)):
        if counts[j] > _MOST_FACTORS:
            for k in range(len(t)):
                x = t[k] * rates[j]
                modulus = math.exp(-0.5 * counts[j] * math.log1p(x * x))
                angle = counts[j] * math.atan(x)
                value = complex(real[k], imaginary[k]) * complex(math.cos(angle), math.sin(angle))
                real[k] = modulus * value.real
                imaginary[k] = modulus * value.imag
            continue
        for _ in range(counts[j]):
            for k in range(len(t)):
                x = t[k] * rates[j]
                scale = 1 / (1 + x * x)
                real[k], imaginary[k] = scale * (real[k] - x * imaginary[k]), scale * (imaginary[k] + x * real[k])
    return real, imaginary


def upper_bound(z: Floats, top: float, delta: float, zeros: int = 0) -> float:
    """Bound the mean from above with probability 1 - delta, for independent costs of at most `top`.

    The sample is `z` and `zeros` more costs of 0.
    """
    from scipy import optimize

    values, counts = np.unique(np.append(z, [top, 0.0] if zeros else top), return_counts=True)
    if zeros:
        counts[np.searchsorted(values, 0.0)] += zeros - 1
    span = top - float(values[0])
    if span == 0:
        return top
    values = (values - top) / span  # in [-1, 0]
    size = int(counts.sum())
    spread = math.sqrt(counts @ (values - counts @ values / size) ** 2) / size
    rounded = len(values) > _EXACT_VALUES
    if rounded:  # up, by about 1% of the interval's half-width
        grid = spread / 16
        values = np.ceil(values / grid) * grid
        firsts = np.flatnonzero(np.diff(values, prepend=-np.inf))
        values, counts = values[firsts], np.add.reduceat(counts, firsts)
    # The average exceeds its own mean with probability at least 1/e (Grunbaum), so the quantile lies above that.
    low = float(values @ counts) / size
    level = math.log(min(delta, 0.3))

    def excess(y: float) -> float:
        return log_exceedance(values - y, counts) - level

    while excess(high := min(low + 3 * spread, low / 8)) > 0:
        low = high
        if low > -1e-12:
            return top
    accuracy = (1e-3 if rounded else 1e-6) * min(spread, -high)
    return min(top, top + span * (float(optimize.brentq(excess, low, high, xtol=accuracy)) + 2 * accuracy))


def lower_bound(z: Floats, bottom: float, delta: float, zeros: int = 0) -> float:
    """Bound the mean from below with probability 1 - delta, for independent costs of at least `bottom`."""
    return -upper_bound(-z, -bottom, delta, zeros)
