"""One agent's results as any file gives them, and what reading found that bears on the verdict."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from stlrisk.risk.arrays import Bools, Floats

from .doubts import Doubt
from .logs import Remarks

RETURN = "return"
"""The metric of what Stable-Baselines3 writes."""
Penalty = tuple[dict[str, int], float]
"""A drive's count of each kind of infraction, and the `score_penalty` that it got."""


@dataclass(kw_only=True)
class Agent:
    """The drives of one agent. Each array and list has an entry for each drive."""

    name: str
    values: dict[str, Floats]  # by metric; NaN counts as the worst
    crashed: Bools
    absent: Bools  # the drive is listed, without a result
    routes: list[str] | None = None  # None if nothing labels the drives
    groups: list[str] | None = None  # the values of the key `group`
    repetitions: list[int] | None = None  # each drive's number on its route, if the files give one
    unused: dict[str, np.ndarray] = field(default_factory=dict)  # the text of a table's other columns, by name
    unit: str = "episode"  # what `routes` labels, in a word
    is_leaderboard: bool = False
    checkpoint_of: str | None = None  # the training, if this is one of its many, from which the best may be picked
    is_training: bool = False  # its policy changed from drive to drive
    stated_routes: int = 0  # how many there should be, by its own files
    stated_repetitions: int | None = None
    stated_means: dict[str, float] = field(default_factory=dict)  # by metric
    lengths: dict[str, list[float]] = field(default_factory=dict)  # each route's, by all its records
    penalties: list[Penalty] = field(default_factory=list)  # of a leaderboard's records
    has_unfinished_part: bool = False  # beside other parts, which may have driven what it lacks

    def only(self, keep: Bools) -> "Agent":
        """Keep some of the drives."""
        return replace(
            self,
            values={name: each[keep] for name, each in self.values.items()},
            crashed=self.crashed[keep],
            absent=self.absent[keep],
            routes=self.routes and list(compress(self.routes, keep)),
            groups=self.groups and list(compress(self.groups, keep)),
            repetitions=self.repetitions and list(compress(self.repetitions, keep)),
            unused={name: each[keep] for name, each in self.unused.items()},
        )


@dataclass
class Findings(Remarks):
    """Remarks, and the doubts that reading has raised."""

    doubts: list[Doubt] = field(default_factory=list)
