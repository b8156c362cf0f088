"""Which order statistics enclose a quantile, by the binomial law of the count below it. This holds with ties."""

from bisect import bisect_left
from functools import lru_cache

from scipy import special


@lru_cache(maxsize=4096)
def order_ranks(n: int, beta: float, delta: float) -> tuple[int, int]:
    """Find the ranks, from 1, of the two among n sorted values that enclose the beta quantile most closely.

    Each is on its side of the quantile with probability 1 - delta / 2. They are 0 and n + 1 where no rank will do.
    """
    ranks = range(1, n + 1)
    # betainc(k, n - k + 1, beta) is P(Binomial(n, beta) >= k).
    low = bisect_left(ranks, True, key=lambda k: bool(special.betaincc(k, n - k + 1, beta) > delta / 2))
    return low, 1 + bisect_left(ranks, True, key=lambda k: bool(special.betainc(k, n - k + 1, beta) <= delta / 2))
