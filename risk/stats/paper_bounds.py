"""The paper's intervals for VaR, CVaR and the mean, exactly as printed."""

import math

from ..arrays import Floats
from .measures import Support, rank


def dkw_margin(n: int, delta: float) -> float:
    """With probability 1 - delta the empirical CDF is within this of the true one (Dvoretzky-Kiefer-Wolfowitz)."""
    return math.sqrt(math.log(2 / delta) / (2 * n))


def var_ranks(n: int, beta: float, delta: float) -> tuple[int, int]:
    """The paper's VaR proposition, by the DKW inequality: the ranks of the lower and the upper bound."""
    margin = dkw_margin(n, delta)
    return rank(beta - margin, n), rank(beta + margin, n)


def cvar_interval(estimate: float, n: int, beta: float, delta: float, support: Support) -> tuple[float, float]:
    """The paper's CVaR proposition (Wang and Gao 2010, Theorem 3.1). Each side alone holds at 1 - delta."""
    scale = math.sqrt(math.log(3 / delta) / (n * (1 - beta))) * (support[1] - support[0])
    return estimate - math.sqrt(11) * scale, estimate + math.sqrt(5) * scale


def mean_interval(z: Floats, delta: float, support: Support) -> tuple[float, float]:
    """The paper's mean proposition, by Hoeffding's inequality."""
    margin = dkw_margin(len(z), delta) * (support[1] - support[0])
    return float(z.mean()) - margin, float(z.mean()) + margin
