"""What a search found, and the bounds on the chance of failure that follow from it."""

import math
from dataclasses import dataclass

from scipy import special

from ..arrays import Floats
from ..stats.bounds import Bounds, satisfaction_bounds
from .sampler import Population

REPEATS = 10


@dataclass(frozen=True, kw_only=True)
class Finding:
    estimates: Floats  # of the chance of failure, one for each repeat
    spent: int  # points scored
    plain: Floats  # the scores of independent points, whose number was fixed before any of them was drawn
    plain_from: int  # how many points were scored before those
    closest: Population  # the one point with the least score
    failures: Population  # distinct failing points: a biased sample, and at most a few hundred
    curve: Floats  # (n, 2): scores, rising, and the estimated chance of each or less
    least_variation: float = 0.0  # the estimates' coefficient of variation is taken to be no less
    is_incomplete: bool = False  # whether the estimates are known to leave out a way to fail that could matter

    def proven(self, delta: float) -> Bounds:
        """Bound the chance of failure from the plain points alone, by the exact interval of Clopper and Pearson."""
        return satisfaction_bounds(self.plain < 0, delta)

    def interval(self, delta: float) -> Bounds | None:
        """The estimated chance of failure, nowhere above the proven upper bound. None if no repeat met a failure.

        The ends are Student's t on a log scale. The repeats are skewed: a few high ones make much of the mean, and ten
        that lack them also scatter too little. So the upper end's variance is raised by their squared coefficient of
        variation.
        """
        mean = float(self.estimates.mean())
        if mean == 0:
            return None
        proven = self.proven(delta)
        if self.plain_from + len(self.plain) == self.spent:  # the repeats are only the plain points
            return proven
        variation = max(self.estimates.std(ddof=1) / mean, self.least_variation)
        reach = special.stdtrit(len(self.estimates) - 1, 1 - delta / 2) * variation / math.sqrt(len(self.estimates))
        upper = math.exp(min(math.log(mean) + reach * math.hypot(1, variation), 0.0))
        if self.is_incomplete or upper < proven.lower:
            upper = proven.upper
        return Bounds(*(min(value, proven.upper) for value in (mean * math.exp(-reach), mean, upper)))
