"""Drives the episodes that a run lacks, until it may stop."""

import heapq
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, NamedTuple, Protocol

from stlrisk.sim.simulator import Candidate, Rollout, Runner
from stlrisk.sim.traces import Traces

from .. import console
from ..shared.blocks import Block, missing_blocks
from ..shared.scores import Scores
from .backend import Backend, ServerLog
from .jobs import Drive, Lineup

_EARLY = 10  # episodes

Pack = Callable[[Traces, Scores], bytes]


class RunLog(ServerLog, Protocol):
    """Somewhere to record what the jobs find beside their traces."""

    def record(self, name: str, rollout: Rollout) -> None: ...

    def is_withheld(self, name: str) -> bool:
        """Whether it is already known that the controller gets no verdict."""


class Blocks(Protocol):
    """Somewhere to keep and find a run's blocks."""

    def held(self) -> list[Block]: ...

    def borrow(self, controller: int, episodes: int) -> int:
        """Take from other runs whichever of the first `episodes` they have and this one lacks, and count those."""

    def packer(self, controller: int) -> Pack:
        """A function that can be sent with a job, and turns its traces into what `keep` takes."""

    def keep(self, block: Block, scores: Scores, packed: bytes) -> None: ...

    def scores(self, controller: int) -> Scores:
        """Those of its episodes 0, 1, 2, ... up to the first that is missing."""


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How a run is scored, and when it stops."""

    score: Callable[[Traces], Scores]  # it is sent with each job
    objection: Callable[[Scores], str | None]  # why a block shows that its controller can get no verdict
    early_objection: Callable[[str, Scores], str | None]  # the same for a first few episodes, unless later ones differ
    looks: Sequence[int]  # the counts of episodes at which it may stop, of which the last is the most
    settled: Callable[[dict[str, Scores]], Collection[str]]  # the controllers that need no more episodes
    require_room: Callable[[int, list[int]], None]  # refuses to bring these controllers to so many episodes


class _Scored(NamedTuple):
    rollout: Rollout  # without its traces
    scores: Scores | None = None  # of the episodes that finished, if any did
    packed: bytes = b""


@dataclass(frozen=True, eq=False)
class _ScoredDrive:
    """Drives a block, and scores and packs it in the same place. That leaves the command only the writing."""

    drive: Drive
    score: Callable[[Traces], Scores]
    pack: Pack

    def __str__(self) -> str:
        return str(self.drive)

    def __call__(self, runner: Runner[Any]) -> _Scored:
        rollout = self.drive(runner)
        if rollout.traces is None:
            return _Scored(rollout)
        scores = self.score(rollout.traces)
        return _Scored(replace(rollout, traces=None), scores, self.pack(rollout.traces, scores))


class Collector:
    """Gets a run's episodes. Each block is kept as it ends, so an interruption loses none."""

    def __init__(self, lineup: Lineup, rules: Rules, backend: Backend, blocks: Blocks, log: RunLog) -> None:
        self._lineup = lineup
        self._rules = rules
        self._backend = backend
        self._blocks = blocks
        self._log = log
        self._names = [controller.name for controller in lineup.controllers]
        self._looked_at_early: set[str] = set()

    def collect(self) -> dict[str, Scores]:
        """Get episodes until the run may stop, and return every controller's scores."""
        active = list(range(len(self._names)))
        scores: dict[str, Scores] = {}
        with console.progress("episodes", self._lineup.episodes * len(active)) as self._advance:
            self._advance(sum(len(block.episodes) for block in self._blocks.held()))
            for n in self._rules.looks:
                self._fill(active, n)
                # Each look uses the first n episodes alone, so a resumed run decides the same.
                scores |= {self._names[index]: self._blocks.scores(index)[:n] for index in active}
                settled = self._rules.settled(scores)
                active = [index for index in active if self._names[index] not in settled]
                if not active:
                    break
        return scores

    def _fill(self, controllers: list[int], n: int) -> None:
        """Bring these controllers to `n` episodes."""
        for controller in controllers:
            self._advance(self._blocks.borrow(controller, n))
        held = self._blocks.held()
        unfinished = [controller for controller in controllers if any(missing_blocks(controller, held, n, size=n))]
        if unfinished:
            self._rules.require_room(n, unfinished)
            queues = [self._jobs(controller, held, n) for controller in unfinished]
            jobs = heapq.merge(*queues, key=lambda job: job.drive.block.start)
            self._backend.run(filter(self._is_worth_driving, jobs), self._deliver, self._log)

    def _jobs(self, controller: int, held: list[Block], n: int) -> Iterator[_ScoredDrive]:
        size = self._backend.simulator.batch_size(self._lineup.controllers[controller])
        for block in missing_blocks(controller, held, n, size):
            drive = self._lineup.seeded(block, check=_is_due_a_check(block, size, n))
            yield _ScoredDrive(drive, self._rules.score, self._blocks.packer(controller))

    def _is_worth_driving(self, job: _ScoredDrive) -> bool:
        """A server's time is dear, so there a controller that will get no verdict has one block, for its estimates."""
        if not self._backend.has_servers or job.drive.block.start == 0:
            return True
        return not self._log.is_withheld(job.drive.controller.name)

    def _deliver(self, job: _ScoredDrive, result: _Scored) -> None:
        rollout, scores, packed = result
        name = job.drive.controller.name
        if scores and not rollout.withheld:
            rollout = replace(rollout, withheld=self._rules.objection(scores))
        self._log.record(name, rollout)
        if scores:
            block = job.drive.block
            self._blocks.keep(block._replace(stop=block.start + len(scores)), scores, packed)
            self._advance(len(scores))
            self._look_early(name, block.controller)
        if rollout.failure:
            raise rollout.failure

    def _look_early(self, name: str, controller: int) -> None:
        """Say early if the episodes so far would get no verdict, so that the user can stop an expensive run."""
        if name in self._looked_at_early or len(so_far := self._blocks.scores(controller)) < _EARLY:
            return
        self._looked_at_early.add(name)
        reason = self._rules.early_objection(name, so_far)
        if reason and not self._log.is_withheld(name):
            console.note(f"Unless later episodes differ, {name} will get no verdict: {reason}")


def _is_due_a_check(block: Block, size: int, episodes: int) -> bool:
    """Check the first two blocks, the last, and the 10th, 100th and so on, so that checks cost next to nothing."""
    number = block.start // size
    is_power_of_ten = number == 10 ** (len(str(number)) - 1)
    return number == 0 or is_power_of_ten or block.stop == episodes


def drives_differently(backend: Backend, seed: int, controller: Candidate, stored: Traces) -> str | None:
    """Drive some stored episodes again, and say how the controller now departs from them, if it does."""
    difference: str | None = backend.run_one(methodcaller("drives_differently", controller, stored, seed))
    return difference
