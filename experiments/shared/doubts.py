"""The rule for episodes that may have been failures: a verdict must survive its worst reading.

Every source of episodes states what it suspects as `Doubt`s. A verdict is judged once with the episodes as they stand,
and once with the doubted ones as the worst, for the controller that is to be certified or to win. It is given only if
both agree. Risk measures never fall as costs rise, so it then holds whichever of those episodes really failed.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stlrisk.risk.arrays import Bools

Wins = frozenset[tuple[str, str]]
"""Each pair of a winner and the controller that it beats."""


@dataclass(frozen=True)
class Caveat:
    """What weakens a verdict without withholding it, and so must stand beside it."""

    text: str
    spec: str | None = None  # the only one that it bears on, if it has one


@dataclass(frozen=True, eq=False)
class Doubt:
    """Evidence about some episodes, which only the user can settle. It never changes a table of bounds."""

    cause: str  # a sentence on what was seen, with the count
    remedy: str  # a sentence with the key that settles it
    # By controller, which of its episodes may have been failures. None if the episodes may not be independent or
    # comparable at all, which no reading makes up for.
    episodes: Mapping[str, Bools] | None = None
    spec: str | None = None  # the only one that it bears on, if it has one

    def marks(self, name: str) -> bool:
        """Whether it bears on any episode of this controller."""
        return self.episodes is None or (name in self.episodes and bool(self.episodes[name].any()))


def withhold_everything(doubts: Iterable[Doubt]) -> bool:
    return any(doubt.episodes is None for doubt in doubts)


def doubted_episodes(doubts: Iterable[Doubt], name: str, count: int) -> Bools:
    """Mark those of a controller's `count` episodes that any doubt says may have been failures."""
    marked = np.zeros(count, bool)
    for doubt in doubts:
        if doubt.episodes and name in doubt.episodes:
            marked |= doubt.episodes[name]
    return marked


def surviving_wins(wins: Wins, doubts: Sequence[Doubt], wins_at_its_worst: Callable[[str], Wins]) -> Wins:
    """Keep the wins that hold with the winner's doubted episodes as the worst, and everyone else's as they stand."""
    if withhold_everything(doubts):
        return frozenset()
    doubted_winners = {winner for winner, _ in wins if any(doubt.marks(winner) for doubt in doubts)}
    at_worst = {winner: wins_at_its_worst(winner) for winner in doubted_winners}
    return frozenset(win for win in wins if win[0] not in at_worst or win in at_worst[win[0]])


def doubt_lines(doubts: Iterable[Doubt], lost_a_verdict: Iterable[str], has_verdicts: bool = True) -> list[str]:
    """Word each doubt. It asks for its key only if it bears on a controller whose verdict did not survive.

    Where no reading `has_verdicts`, as with very few episodes, the key is merely mentioned.
    """
    losers = list(lost_a_verdict)
    lines = []
    for doubt in doubts:
        if doubt.episodes is None or any(map(doubt.marks, losers)):
            lines.append(f"No verdict: {doubt.cause} {doubt.remedy}")
        elif has_verdicts:
            lines.append(f"Note: {doubt.cause} The verdicts here allow for those being failures.")
        else:
            lines.append(f"Note: {doubt.cause} {doubt.remedy}")
    return lines
