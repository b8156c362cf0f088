"""The paper's risk measures, on a cost with finitely many values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, real_array
from ..errors import RiskError

Support = tuple[float, float]  # the lowest and the highest value that a cost can take


def check_level(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise RiskError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def check_range(name: str, bounds: ArrayLike) -> Support:
    ends = real_array(bounds, name)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise RiskError(f"{name} must be two finite numbers, low then high, not {ends.tolist()}")
    return float(ends[0]), float(ends[1])


def check_sample(z: ArrayLike, support: Support | None = None) -> Floats:
    """Return the costs as a vector in their given order, refusing NaN and any cost outside `support`."""
    sample = real_array(z, "the costs")
    if sample.ndim != 1 or not sample.size:
        raise RiskError(f"the costs must be a vector with one value per episode, not shape {sample.shape}")
    if np.isnan(sample).any():
        raise RiskError(f"cost {int(np.isnan(sample).argmax())} is NaN; dropping it would bias the risk, so repair it")
    if support is not None and (sample.min() < support[0] or sample.max() > support[1]):
        raise RiskError(
            f"the costs span [{sample.min():g}, {sample.max():g}], outside the support {list(support)}; "
            "clip them, and note that the support is the range of the cost, not of robustness"
        )
    return sample


def check_probabilities(what: str, probabilities: ArrayLike, size: int) -> Floats:
    weights = real_array(probabilities, what)
    if weights.shape != (size,) or not (weights >= 0).all() or abs(weights.sum() - 1) > 1e-6:
        raise RiskError(f"{what} must be {size} numbers, none negative, that sum to 1")
    return weights / float(weights.sum())


def rank(level: float, n: int) -> int:
    """Find the rank of a quantile among n values: the least k with k / n >= level, allowing for rounding error."""
    return math.ceil(level * n * (1 - 1e-14))


def cost(rho: ArrayLike, clip: Support | None = None, function: Callable[[Floats], ArrayLike] | None = None) -> Floats:
    """The cost C(-rho) of robustness clipped to `clip`. The paper's corollary needs `function` to be increasing.

    `rho` has any shape, which the costs keep. With `clip` = (low, high), they lie in (-high, -low). `function` is C,
    applied to an array of costs. Lower is better, and without `function`, below zero is safe.

    >>> cost([3.0, 0.5, -np.inf], clip=(-1, 2)).tolist()
    [-2.0, -0.5, 1.0]
    """
    robustness = real_array(rho, "robustness")
    z = 0.0 - (robustness if clip is None else np.clip(robustness, *check_range("clip", clip)))
    if function is None:
        return z
    scaled = real_array(function(z), "the cost function's result")
    ordered = scaled.ravel()[np.argsort(z, axis=None)] if scaled.shape == z.shape else None
    if ordered is None or np.isnan(ordered).any() or (ordered[1:] < ordered[:-1]).any():
        raise RiskError("the cost function must give one number per value and be increasing; this one is not")
    return scaled


@dataclass(frozen=True, eq=False)
class Distribution:
    """A probability mass function: rising distinct `values`, with positive `probabilities`. Build one with `of`.

    >>> law = Distribution.of([-1, 0, 4], weights=[0.5, 0.25, 0.25])
    >>> law.var(0.75), law.cvar(0.5), law.mean(), law.cdf(0)
    (0.0, 2.0, 0.5, 0.75)
    """

    values: Floats
    probabilities: Floats

    @classmethod
    def of(cls, z: ArrayLike, weights: ArrayLike | None = None) -> "Distribution":
        """The distribution that gives each cost its weight, or equal weights."""
        sample = check_sample(z)
        if weights is None:
            values, counts = np.unique(sample, return_counts=True)
            return cls(values, counts / len(sample))
        values, index = np.unique(sample, return_inverse=True)
        mass = np.bincount(index, check_probabilities("the weights", weights, len(sample))).astype(np.float64)
        return cls(values[mass > 0], mass[mass > 0])

    def cdf(self, z: float) -> float:
        return float(self.probabilities[self.values <= z].sum())

    def _exceedance(self) -> Floats:
        """P(Z > value) for each value, summed from the top so that a thin tail keeps its digits."""
        return np.append(np.cumsum(self.probabilities[:0:-1])[::-1], 0.0)

    def var(self, beta: float) -> float:
        """Value-at-risk: inf {a : F(a) >= beta}."""
        tail = 1 - check_level("beta", beta)
        return float(self.values[np.argmax(self._exceedance() <= tail * (1 + 1e-10))])

    def cvar(self, beta: float) -> float:
        """Conditional value-at-risk: inf over a of a + E[Z - a]+ / (1 - beta), the mean of the worst 1 - beta."""
        tail = 1 - check_level("beta", beta)
        share = np.clip(tail - self._exceedance(), 0, self.probabilities)
        return _average(self.values[share > 0], share[share > 0])

    def mean(self) -> float:
        return _average(self.values, self.probabilities)


def _average(values: Floats, weights: Floats) -> float:
    if values[-1] == math.inf:
        return math.inf
    return float(np.clip(np.average(values, weights=weights), values[0], values[-1]))
