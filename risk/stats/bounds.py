"""Confidence intervals for risk, from independent and identically distributed costs."""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..arrays import Floats
from ..errors import RiskError, suggestion
from . import gaffke, paper_bounds, tail_band, tail_mean
from .measures import Distribution, Support, check_level, check_range, check_sample, rank
from .ranks import order_ranks

Method = Literal["tight", "paper", "band"]
MIN_DELTA = 1e-15


class Bounds(NamedTuple):
    """An estimate, and the ends of its confidence interval.

    >>> lower, estimate, upper = Bounds(-0.9, -0.8, -0.7)
    """

    lower: float
    estimate: float
    upper: float


def _check_arguments(delta: float, method: Method = "tight") -> None:
    if check_level("delta", delta) < MIN_DELTA:
        raise RiskError(f"delta {delta:g} is too small to compute with; use {MIN_DELTA:g} or more")
    if method not in get_args(Method):
        raise RiskError(f"unknown method {method!r}. {suggestion(str(method), get_args(Method))}")


def _sorted_within(z: ArrayLike, support: Support | None) -> tuple[Floats, Support]:
    if support is None:
        raise RiskError("this bound needs support=(low, high), the range of the cost, chosen before seeing the data")
    support = check_range("support", support)
    return np.sort(check_sample(z, support)), support


def var_bounds(
    z: ArrayLike, beta: float, delta: float, support: Support | None = None, method: Method = "tight"
) -> Bounds:
    """An interval that holds VaR_beta with probability at least 1 - delta.

    `tight` takes order statistics, by the binomial law of the count below a quantile; it is valid with ties. `paper`
    uses the DKW inequality. A side that needs more episodes is infinite, or the end of `support` if given.

    Args:
        z: (N,) costs of independent episodes.
        beta: the risk level, such as 0.85.
        delta: the probability that the interval misses.
        support: (low, high), the range of the cost, if it has one.
        method: "tight" or "paper".

    >>> var_bounds(np.arange(1.0, 101), beta=0.85, delta=0.01)
    Bounds(lower=75.0, estimate=85.0, upper=94.0)
    """
    _check_arguments(delta, method)
    beta = check_level("beta", beta)
    if support is None:
        sample, support = np.sort(check_sample(z)), (-math.inf, math.inf)
    else:
        sample, support = _sorted_within(z, support)
    n = len(sample)
    low, high = (paper_bounds.var_ranks if method == "paper" else order_ranks)(n, beta, delta)
    lower = float(sample[low - 1]) if low >= 1 else support[0]
    upper = float(sample[high - 1]) if high <= n else support[1]
    return Bounds(lower, float(sample[rank(beta, n) - 1]), upper)


def cvar_bounds(
    z: ArrayLike, beta: float, delta: float, support: Support | None = None, method: Method = "tight"
) -> Bounds:
    """An interval for CVaR_beta of a cost within `support`.

    `tight` and `band` hold at 1 - delta. `tight` is Gaffke's bound on Rockafellar and Uryasev's form of CVaR, valid by
    the Vlassis-Thomas theorem and Berger and Boos's lemma. `band` integrates a Berk-Jones band whose level comes from
    Noe's recursion; `tight` takes its upper end from that when N, beta and delta leave few episodes in the tail.
    `paper` is Wang and Gao's inequality as the paper prints it: each side holds at 1 - delta, and it may leave the
    support.

    The arguments are those of `var_bounds`, but `support` is required, and must be chosen before the data are seen.

    >>> bounds = cvar_bounds(np.linspace(0, 1, 1000), beta=0.8, delta=0.01, support=(0, 2))
    >>> bounds.lower < 0.9 < bounds.upper < 1
    True
    """
    _check_arguments(delta, method)
    sample, support = _sorted_within(z, support)
    estimate = Distribution.of(sample).cvar(beta)
    if method == "paper":
        lower, upper = paper_bounds.cvar_interval(estimate, len(sample), beta, delta, support)
    else:
        beta = float(beta)
        each_side = float(delta) / 2
        if method == "band":
            lower = tail_band.lower_bound(sample, beta, each_side, support)
        else:
            lower = tail_mean.lower_bound(sample, estimate, beta, each_side, support)
        if method == "band" or not tail_mean.suits_the_upper_end(len(sample), beta, each_side):
            upper = tail_band.upper_bound(sample, beta, each_side, support)
        else:
            upper = tail_mean.upper_bound(sample, estimate, beta, each_side, support)
    return Bounds(min(lower, estimate), estimate, max(upper, estimate))


def mean_bounds(z: ArrayLike, delta: float, support: Support | None = None, method: Method = "tight") -> Bounds:
    """An interval that holds the mean of a cost within `support` with probability at least 1 - delta.

    `tight` is Gaffke's interval, valid by the Vlassis-Thomas theorem. `paper` is Hoeffding's. The arguments are
    those of `cvar_bounds`, without `beta`.

    >>> [round(end, 2) for end in mean_bounds(np.linspace(0, 1, 1000), delta=0.01, support=(0, 1))]
    [0.48, 0.5, 0.52]
    """
    _check_arguments(delta, method)
    sample, support = _sorted_within(z, support)
    estimate = float(np.clip(sample.mean(), sample[0], sample[-1]))
    if method == "paper":
        lower, upper = paper_bounds.mean_interval(sample, delta, support)
    else:
        lower = gaffke.lower_bound(sample, support[0], delta / 2)
        upper = gaffke.upper_bound(sample, support[1], delta / 2)
    return Bounds(min(lower, estimate), estimate, max(upper, estimate))


def satisfaction_bounds(satisfied: ArrayLike, delta: float) -> Bounds:
    """The satisfaction rate, with the exact binomial interval of Clopper and Pearson at 1 - delta.

    `satisfied` is (N,): True or False for each independent episode.

    >>> [round(end, 3) for end in satisfaction_bounds([True] * 100, delta=0.01)]
    [0.948, 1.0, 1.0]
    """
    _check_arguments(delta)
    outcomes = check_sample(satisfied)
    if not np.isin(outcomes, (0, 1)).all():
        raise RiskError("satisfaction must be True or False for each episode; get it from satisfies()")
    n = len(outcomes)
    k = int(outcomes.sum())
    lower = float(special.betaincinv(k, n - k + 1, delta / 2)) if k else 0.0
    upper = float(special.betainccinv(k + 1, n - k, delta / 2)) if k < n else 1.0
    return Bounds(lower, k / n, upper)


def risk_bounds(z: ArrayLike, measure: Callable[[Distribution], float], delta: float, support: Support) -> Bounds:
    """An interval at 1 - delta for your own monotone risk measure, a function of the cost's `Distribution`.

    By the DKW inequality the true distribution lies, in stochastic order, between the two made by moving a margin of
    probability to either end of the support. A monotone measure keeps that order.

    `measure` must never fall when costs rise. The other arguments are those of `cvar_bounds`.

    >>> bounds = risk_bounds(np.linspace(0, 1, 1000), lambda law: law.var(0.5), delta=0.01, support=(0, 1))
    >>> [round(end, 2) for end in bounds]
    [0.45, 0.5, 0.55]
    """
    _check_arguments(delta)
    sample, support = _sorted_within(z, support)
    n = len(sample)
    margin = min(paper_bounds.dkw_margin(n, delta), 1.0)
    kept = np.diff(np.maximum(np.arange(n + 1) / n - margin, 0.0))
    best = Distribution.of(np.append(sample, support[0]), np.append(kept[::-1], margin))
    worst = Distribution.of(np.append(sample, support[1]), np.append(kept, margin))
    lower, estimate, upper = (float(measure(d)) for d in (best, Distribution.of(sample), worst))
    slack = 1e-9 * (1 + abs(estimate))
    if not lower - slack <= estimate <= upper + slack:
        raise RiskError("the risk measure fell when costs rose, so it is not monotone and has no guarantee")
    return Bounds(lower, estimate, upper)


def episodes_needed(beta: float, delta: float, method: Method = "tight", violations: int = 0) -> int:
    """The fewest episodes whose upper bound on VaR_beta is finite, and lies below the worst `violations` of them.

    So that many episodes may fail, with the spec still certified. The other arguments are those of `var_bounds`.

    >>> episodes_needed(beta=0.95, delta=0.01)
    104
    """
    _check_arguments(delta, method)
    check_level("beta", beta)
    if not isinstance(violations, int | np.integer) or violations < 0:
        raise RiskError(f"violations must be a whole number, 0 or more, not {violations!r}")

    def enough(n: int) -> bool:
        if method == "paper":
            return paper_bounds.var_ranks(n, beta, delta)[1] <= n - violations
        return bool(special.betainc(n - violations, violations + 1, beta) <= delta / 2)

    high = violations + 1
    while not enough(high):
        high *= 2
    return bisect_left(range(high + 1), True, lo=violations + 1, key=enough)
