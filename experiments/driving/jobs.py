"""Units of work. Each carries all that it needs, so it can run on a worker with no shared disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from stlrisk.risk.arrays import Floats
from stlrisk.sim.errors import ControllerError
from stlrisk.sim.simulator import Candidate, Episodes, Rollout, Runner
from stlrisk.sim.traces import Traces, select

from ..judging.scorer import Scorer, gaps_in
from ..shared.scores import Scores
from ..storage.traces import Block, encode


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


def whole(rollout: Rollout) -> Traces:
    """The traces of a job that is of no use unless it finished."""
    if rollout.failure:
        raise rollout.failure
    assert rollout.traces is not None
    return rollout.traces


class Scored(NamedTuple):
    rollout: Rollout  # without its traces
    scores: Scores | None = None  # of the episodes that finished, if any did
    parquet: bytes = b""


@dataclass(frozen=True, eq=False)
class ScoredDrive:
    """Drives a block, and scores and encodes it in the same place. That leaves the command only the writing."""

    drive: Drive
    score: Scorer
    keep: int | None  # how many of the worst traces to send back; None is all
    cut_off: Floats | None = None  # for each spec, the robustness above which a trace is known not to be among them

    def __str__(self) -> str:
        return str(self.drive)

    def __call__(self, runner: Runner[Any]) -> Scored:
        rollout = self.drive(runner)
        traces = rollout.traces
        if traces is None:
            return Scored(rollout)
        scores = self.score(traces)
        withheld = rollout.withheld or gaps_in(scores.diagnostics, self.score.layout)
        return Scored(replace(rollout, traces=None, withheld=withheld), scores, self._encoded(traces, scores))

    def _encoded(self, traces: Traces, scores: Scores) -> bytes:
        """Make a Parquet file of the traces that may be kept. It is empty if there are none."""
        if self.keep:
            worst = scores.worst_of_each(self.keep)
            wanted = worst.episodes if self.cut_off is None else worst.episodes[(worst.rho <= self.cut_off).any(axis=1)]
            if not len(wanted):
                return b""
            traces = select(traces, wanted.tolist())
        return encode(self.drive.controller.name, traces, self.score.layout)


def is_due_a_check(block: Block, size: int, episodes: int) -> bool:
    """Check the first two blocks, the last, and the 10th, 100th and so on, so that checks cost next to nothing."""
    number = block.start // size
    is_power_of_ten = number == 10 ** (len(str(number)) - 1)
    return number == 0 or is_power_of_ten or block.stop == episodes


def missing_blocks(controller: int, have: Sequence[Block], episodes: int, size: int) -> Iterator[Block]:
    """The gaps in `have` below `episodes`, cut at multiples of `size` so that they do not depend on interruptions."""
    position = 0
    own = sorted(block for block in have if block.controller == controller)
    for _, start, stop in [*own, Block(controller, episodes, episodes)]:
        while position < min(start, episodes):
            end = min(start, episodes, (position // size + 1) * size)
            yield Block(controller, position, end)
            position = end
        position = max(position, stop)
