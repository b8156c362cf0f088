"""What to drive, and the job that drives it. A job carries all that it needs, so a worker needs no shared disk."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from stlrisk.risk.rare.sampler import Points
from stlrisk.sim.errors import ControllerError
from stlrisk.sim.simulator import Candidate, Episodes, Rollout, Runner, SeededEpisodes, SteeredEpisodes
from stlrisk.sim.traces import Traces

from ..shared.blocks import Block


@dataclass(frozen=True, eq=False)
class Drive:
    """Drives one block."""

    block: Block
    controller: Candidate
    episodes: Episodes
    check: bool  # whether to test that the episodes are independent

    def __str__(self) -> str:
        first, last = self.block.start, self.block.stop - 1
        which = f"episode {first}" if first == last else f"episodes {first} to {last}"
        return f"{which} of {self.controller.name}"

    def __call__(self, runner: Runner[Any]) -> Rollout:
        """Drive the episodes. An error comes back in the rollout, beside any episodes that finished."""
        try:
            rollout = runner.roll_out(self.controller, self.episodes, self.check)
        except ControllerError as error:
            rollout = Rollout(None, failure=error)
        if rollout.failure:
            rollout.failure.controller = self.controller.name
        return rollout


@dataclass(frozen=True)
class Lineup:
    """The controllers that a command drives. A block names one by its place among them."""

    controllers: Sequence[Candidate]
    seed: int
    episodes: int  # the most for each controller in a run, or for each search

    def seeded(self, block: Block, check: bool) -> Drive:
        """The job that drives a block of a run."""
        return Drive(block, self.controllers[block.controller], SeededEpisodes(block.episodes, self.seed), check)

    def steered(self, block: Block, points: Points, check: bool) -> Drive:
        """The job that drives a search's points as the block's episodes."""
        episodes = SteeredEpisodes(block.episodes, self.seed, *points)
        return Drive(block, self.controllers[block.controller], episodes, check)


def whole(rollout: Rollout) -> Traces:
    """The traces of a job that is of no use unless it finished."""
    if rollout.failure:
        raise rollout.failure
    assert rollout.traces is not None
    return rollout.traces
