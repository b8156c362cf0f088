"""The pieces in which episodes are driven and stored: a run's blocks, and a search's batches."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stlrisk.risk.rare.sampler import Outcomes

from .scores import Scores


class Block(NamedTuple):
    """The episodes from `start` up to `stop` of one controller."""

    controller: int  # its place in the run's list, so that users' names never become file names
    start: int
    stop: int

    @property
    def episodes(self) -> range:
        return range(self.start, self.stop)

    @property
    def stem(self) -> str:
        return f"c{self.controller:03d}-{self.start:08d}-{self.stop:08d}"

    def holds_any(self, episodes: Collection[int]) -> bool:
        return any(self.start <= episode < self.stop for episode in episodes)


def missing_blocks(controller: int, have: Collection[Block], episodes: int, size: int) -> Iterator[Block]:
    """The gaps in `have` below `episodes`, cut at multiples of `size` so that they do not depend on interruptions."""
    position = 0
    own = sorted(block for block in have if block.controller == controller)
    for _, start, stop in [*own, Block(controller, episodes, episodes)]:
        while position < min(start, episodes):
            end = min(start, episodes, (position // size + 1) * size)
            yield Block(controller, position, end)
            position = end
        position = max(position, stop)


class Batch(NamedTuple):
    """What a search learns from some episodes."""

    outcomes: Outcomes
    scores: Scores | None  # as a run has them; the first method of search did not keep these

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        outcomes = Outcomes(*map(np.concatenate, zip(*(part.outcomes for part in parts), strict=True)))
        scores = [part.scores for part in parts if part.scores is not None]
        return cls(outcomes, Scores.join(scores) if len(scores) == len(parts) else None)

    def columns(self) -> dict[str, Any]:
        """The batch as a folder stores it."""
        scores = self.scores.columns() if self.scores else {}
        return {"signed": self.outcomes.scores, "margins": self.outcomes.margins} | scores

    @classmethod
    def from_columns(cls, columns: dict[str, Any]) -> "Batch":
        signed = columns.pop("signed")
        margins = columns.pop("margins", signed[:, None])
        return cls(Outcomes(signed, margins), Scores.from_columns(columns) if columns else None)
