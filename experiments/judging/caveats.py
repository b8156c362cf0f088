"""What weakens a verdict, and so must stand beside it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from .scores import Scores

_MOST_AT_FULL_LOCK = 0.2


@dataclass(frozen=True)
class Caveat:
    text: str
    spec: str | None = None  # the only one that it bears on, if it has one


@dataclass(frozen=True)
class Doubt:
    """Evidence that an assumption of the bounds fails, which only the user can settle.

    While an analysis has one, its bounds are still computed, but nothing is certified and no comparison is decided.
    """

    cause: str  # a sentence on what was seen
    remedy: str  # a sentence with the keys that settle it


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


def vacuity(spec: str, column: int, everyone: Mapping[str, Scores]) -> Iterator[Caveat]:
    """One line for all the controllers that satisfied a spec only in episodes in which no premise of it held."""
    names_by_count: dict[str, list[str]] = {}
    for name, scores in everyone.items():
        satisfied = int(scores.satisfied[:, column].sum())
        if satisfied and scores.vacuous[:, column].sum() == satisfied:
            names_by_count.setdefault(f"{satisfied} of {len(scores)} episodes", []).append(name)
    if names_by_count:
        found = "; ".join(f"{', '.join(names)} ({count})" for count, names in names_by_count.items())
        yield Caveat(
            f"Spec {spec} held only where its premise never did, so what follows the -> was never shown to hold: "
            f"{found}.",
            spec,
        )
