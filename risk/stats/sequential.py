"""Early stopping that keeps the guarantee. A look is a check of the results so far, and each spends part of delta."""

import math
from dataclasses import dataclass

from ..errors import RiskError
from .bounds import episodes_needed
from .measures import check_level

_GROWTH = 1.5
_LAST_FULL_LOOK = 40
"""Even with a first look at one episode, this look comes after ten million."""
_KEPT_BY_LATER_LOOKS = 0.1
_FOR_UNPLANNED_SIZES = 0.08
"""The share of delta for counts between looks. The looks after `_LAST_FULL_LOOK` pay it, with 0.9 of their 4 / 45."""


def _share(look: int) -> float:
    """The part of delta for look 0, 1, 2, ... The series telescopes to 1."""
    return 4 / ((look + 4) * (look + 5))


@dataclass(frozen=True)
class Looks:
    """A plan for looking at the results after `first` episodes, and then each time that there are half as many again.

    `delta_at` sums to at most `delta` over every possible episode count. By Boole's inequality, intervals at those
    levels hold all together, so one holds wherever the run stops and however it is extended.

    Args:
        first: the episodes at the first look.
        delta: the probability that any interval misses.
        cap: an episode count that was chosen before any data were seen. It takes the place, and the share of delta, of
            the next planned look. Any other count between two looks gets only a sliver, and so a wider interval.

    >>> looks = Looks.for_var(beta=0.85, delta=0.01)
    >>> looks.sizes(200), looks.delta_at(43)
    ([43, 65, 98, 147, 200], 0.002)
    """

    first: int
    delta: float
    cap: int | None = None

    def __post_init__(self) -> None:
        check_level("delta", self.delta)
        if self.first < 1:
            raise RiskError(f"the first look needs at least one episode, not {self.first}")

    @classmethod
    def for_var(cls, beta: float, delta: float, cap: int | None = None) -> "Looks":
        """The plan whose first look is the earliest that can certify VaR_beta."""
        return cls(episodes_needed(beta, check_level("delta", delta) * _share(0)), delta, cap)

    def sizes(self, cap: int) -> list[int]:
        """The episode count at each look, ending with `cap`."""
        planned = (self._capped(size) for size in self._grid(cap))
        return [*(size for size in planned if size < cap), cap]

    def next_planned(self, n: int) -> int:
        """Find the first look with `n` episodes or more. Counts between looks get far less of delta."""
        return next(size for size in map(self._capped, self._grid(2 * max(n, self.first))) if size >= n)

    def delta_at(self, n: int) -> float:
        """The delta to use on the first `n` episodes."""
        *earlier, size = self._grid(n)
        look = len(earlier)
        share = _share(look)
        if n != self._capped(size):
            share *= _FOR_UNPLANNED_SIZES / (size - max(earlier, default=0))
        elif look > _LAST_FULL_LOOK:
            share *= _KEPT_BY_LATER_LOOKS
        return self.delta * share

    def _grid(self, n: int) -> list[int]:
        """List the episode counts of the looks, ignoring the cap, up to the first that reaches `n`."""
        sizes = [self.first]
        while sizes[-1] < n:
            sizes.append(math.ceil(sizes[-1] * _GROWTH))
        return sizes

    def _capped(self, size: int) -> int:
        """Give the cap in place of the first look that reaches it, and any other look's count as it is."""
        return self.cap if self.cap and size == self._grid(self.cap)[-1] else size
