"""Compares two VaRs on paired episodes. docs/guarantees.md has the proof.

If A's VaR is not below B's, then P(A < t) <= beta <= P(B <= t) at t = B's VaR, which lies between the lower end of B's
interval and the upper end of A's. So A wins if McNemar's exact test rejects that at every t between those ends.
"""

import numpy as np
from scipy import special

from ..arrays import Floats
from .ranks import order_ranks

_FOR_THE_INTERVALS = 0.5
"""The intervals' share of delta. Less gains little on close pairs, and costs episodes where intervals would decide."""


def share_for_intervals(n: int, beta: float, delta: float) -> float:
    """The part of each system's `delta` that goes to its interval, and not to McNemar's tests.

    It is all of it for so few episodes that the interval would otherwise have no upper end. This cannot depend on the
    data, or the guarantee would not hold.
    """
    _, high_rank = order_ranks(n, beta, _FOR_THE_INTERVALS * delta)
    return _FOR_THE_INTERVALS if high_rank <= n else 1.0


def largest_p_value(a: Floats, b: Floats, low: float, high: float) -> float:
    """Find the largest p-value of McNemar's one-sided test of P(A < t) <= P(B <= t), for t from `low` to `high`.

    Between two costs the evidence for A is no weaker than at either, so only the costs and the two ends are tried.
    """
    costs = np.concatenate([a, b])
    t = np.append(costs[(low < costs) & (costs < high)], [low, high])
    a_is_lower = a < b

    def below(values: Floats, or_equal: bool = False) -> Floats:
        return np.searchsorted(np.sort(values), t, side="right" if or_equal else "left").astype(np.float64)

    for_a = below(a[a_is_lower]) - below(b[a_is_lower], or_equal=True)  # a < t < b
    for_b = below(b[~a_is_lower], or_equal=True) - below(a[~a_is_lower])  # b <= t <= a
    if not for_a.all():
        return 1.0
    # betainc(k, m + 1, 1/2) is P(Binomial(k + m, 1/2) >= k).
    return float(special.betainc(for_a, for_b + 1, 0.5).max())
