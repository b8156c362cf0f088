"""What weakens a verdict, and so must stand beside it."""

from collections.abc import Iterator
from dataclasses import dataclass

from .scores import Scores

_MOST_AT_FULL_LOCK = 0.2


@dataclass(frozen=True)
class Caveat:
    text: str
    spec: str | None = None  # the only one that it bears on, if it has one


def symptoms(name: str, scores: Scores) -> Iterator[Caveat]:
    """Signs that a controller does not follow our conventions, so that its scores are not what its author means."""
    if turned := int(scores.turned_round.sum()):
        yield Caveat(
            f"{name} turned round and faced the wrong way in {turned} of {len(scores)} episodes. Check its sign: "
            "steering, c_e and theta_e are all positive to the right."
        )
    share = scores.at_full_lock.mean()
    if share > _MOST_AT_FULL_LOCK and turned < len(scores) / 2:  # a wrong sign saturates too
        yield Caveat(
            f"{name} steered at full lock on {share:.0%} of its steps. It may return degrees, where radians are "
            "needed, or have too high a gain."
        )
