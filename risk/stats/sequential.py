"""Early stopping with the guarantee intact: delta is spent over looks that are planned in advance."""

import math
from dataclasses import dataclass

from ..errors import RiskError
from .bounds import episodes_needed
from .measures import check_level

_GROWTH = 1.5


def _share(look: int) -> float:
    """The part of delta for look 0, 1, 2, ... The series telescopes to 1."""
    return 4 / ((look + 4) * (look + 5))


@dataclass(frozen=True)
class Looks:
    """Looks after `first` episodes and then each time that there are half as many again.

    An interval at `delta_at(n)` on each look holds on all of them together with probability 1 - delta (Boole's
    inequality), so it holds wherever the run stops. A cap between two looks takes the place of the later one.
    """

    first: int
    delta: float

    def __post_init__(self) -> None:
        check_level("delta", self.delta)
        if self.first < 1:
            raise RiskError(f"the first look needs at least one episode, not {self.first}")

    @classmethod
    def for_var(cls, beta: float, delta: float) -> "Looks":
        """The plan whose first look is the earliest that can certify VaR_beta."""
        return cls(episodes_needed(beta, check_level("delta", delta) * _share(0)), delta)

    def sizes(self, cap: int) -> list[int]:
        """The episode count at each look, ending with `cap`."""
        sizes = [self.first]
        while sizes[-1] < cap:
            sizes.append(math.ceil(sizes[-1] * _GROWTH))
        return [*sizes[:-1], cap]

    def delta_at(self, n: int) -> float:
        return self.delta * _share(len(self.sizes(n)) - 1)
