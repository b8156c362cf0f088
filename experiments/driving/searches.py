"""Runs the searches of `stlrisk stress` side by side, and drives the failures that they found again."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from stlrisk.risk.rare import plain, single_margin, splitting
from stlrisk.risk.rare.finding import Finding
from stlrisk.risk.rare.sampler import Asking, Points
from stlrisk.sim.simulator import Rollout, Runner
from stlrisk.sim.traces import Traces

from .. import console
from ..shared.blocks import Batch, Block, missing_blocks
from ..shared.scores import Scores
from .backend import Backend, ServerLog
from .jobs import Drive, Lineup, whole

_CHECK_EVERY = 50  # batches
_FULL_JOB = 1000  # episodes; a controller whose jobs are smaller is slow
_WORTH_SHARING = 48  # episodes of a slow controller
_WORTH_A_PROCESS = 10_000_000  # samples in all the searches, since a process takes some seconds to start

Score = Callable[[Traces], Batch]


class Batches(Protocol):
    """Somewhere to keep and find one search's batches, by their numbers. Only those of the same `points` are found."""

    def read(self, number: int, points: Points) -> Batch | None: ...

    def write(self, number: int, points: Points, batch: Batch) -> None: ...

    def read_parts(self, number: int, points: Points) -> dict[Block, Batch]: ...

    def write_part(self, number: int, points: Points, rows: Block, part: Batch) -> None: ...


class SearchStore(ServerLog, Protocol):
    """Somewhere to keep what the searches find."""

    def record(self, name: str, rollout: Rollout) -> None: ...

    def batches(self, controller: int, spec: int) -> Batches: ...

    def keep_points(self, controller: int, spec: int, points: Points) -> Block:
        """Keep the random numbers of a search's examples, and return the block that those are to be."""

    def keep_traces(self, block: Block, traces: Traces, are_failures: bool) -> None: ...


class Search:
    """The search of one controller and spec, both given by their places. It begins after what is stored.

    Whatever it is given is stored at once, so an interruption loses no finished job.
    """

    def __init__(self, controller: int, spec: int, asking: Asking[Finding], stored: Batches) -> None:
        self.controller = controller
        self.spec = spec
        self.finding: Finding | None = None  # once it has ended
        self.points = next(asking)  # of the batch that is due
        self._asking = asking
        self._stored = stored
        self._done: list[Batch] = []
        self._parts: dict[Block, Batch] = {}  # of the batch that is due, by their rows in it
        self._take_stored()

    @property
    def batch_number(self) -> int:
        """Of the batch that is due, from 0."""
        return len(self._done)

    @property
    def scored(self) -> int:
        """How many episodes have been scored."""
        return sum(len(batch.outcomes.scores) for batch in (*self._done, *self._parts.values()))

    def missing(self, size: int) -> Iterator[Block]:
        """The rows of the batch that have yet to be driven, in blocks of at most `size`."""
        return missing_blocks(self.controller, list(self._parts), len(self.points.seeds), size)

    def take(self, rows: Block, part: Batch) -> bool:
        """Store the scores of some rows. Returns whether they were the batch's last, so that the search has gone on."""
        self._parts[rows] = part
        if any(self.missing(len(self.points.seeds))):
            self._stored.write_part(self.batch_number, self.points, rows, part)
            return False
        batch = Batch.join([self._parts[each] for each in sorted(self._parts)])
        self._stored.write(self.batch_number, self.points, batch)
        self._advance(batch)
        self._take_stored()
        return True

    def plain_scores(self, finding: Finding) -> Scores | None:
        """The scores of the plain episodes, as a run would have them, if they were kept."""
        starts = np.cumsum([0, *(len(batch.outcomes.scores) for batch in self._done[:-1])])
        rows = range(finding.plain_from, finding.plain_from + len(finding.plain))
        batches = [batch.scores for batch, start in zip(self._done, starts.tolist(), strict=True) if start in rows]
        kept = [scores for scores in batches if scores is not None]
        return Scores.join(kept) if len(kept) == len(batches) else None

    def _take_stored(self) -> None:
        """Go through the batches that are stored whole, and then take what is stored of the next."""
        while self.finding is None:
            batch = self._stored.read(self.batch_number, self.points)
            if batch is None:
                self._parts = self._stored.read_parts(self.batch_number, self.points)
                return
            self._advance(batch)

    def _advance(self, batch: Batch) -> None:
        self._done.append(batch)
        self._parts = {}
        try:
            self.points = self._asking.send(batch.outcomes)
        except StopIteration as end:
            self.finding = end.value


class Found(NamedTuple):
    """What one search found. The controller and the spec are given by their places."""

    controller: int
    spec: int
    finding: Finding
    plain: Scores | None  # of its plain episodes, if they were kept


@dataclass(frozen=True, eq=False)
class _ScoredPart:
    """Drives some episodes of a batch, and scores them where it drives."""

    drive: Drive
    score: Score
    search: int

    def __str__(self) -> str:
        return f"a batch of the search of {self.drive.controller.name}"

    def __call__(self, runner: Runner[Any]) -> tuple[Rollout, Batch]:
        rollout = self.drive(runner)
        return replace(rollout, traces=None), self.score(whole(rollout))


class Searcher:
    """Runs a search for each spec and controller. Each goes on as soon as its own batch is scored.

    Args:
        scorers: by each spec's name, the function that scores its batches. It is sent with each job.
        follows_each_way: whether those give a margin for each way to fail, and not the spec's robustness alone.
    """

    def __init__(
        self, lineup: Lineup, scorers: Mapping[str, Score], follows_each_way: bool, backend: Backend, store: SearchStore
    ) -> None:
        self._lineup = lineup
        self._scorers = list(scorers.values())
        self._method = splitting.search if follows_each_way else single_margin.search
        self._backend = backend
        self._simulator = backend.simulator
        self._store = store
        self._searches = [
            Search(controller, spec, self._asking(controller, name), store.batches(controller, spec))
            for spec, name in enumerate(scorers)
            for controller in range(len(lineup.controllers))
        ]
        self._waiting: dict[int, deque[_ScoredPart]] = {}  # by search, the one that has waited longest first
        self._running = [0] * len(self._searches)  # each one's jobs

    def _asking(self, controller: int, spec_name: str) -> Asking[Finding]:
        """A search depends on the seed and its spec's name, and not on what else is searched."""
        name = hashlib.sha256(spec_name.encode(errors="replace")).digest()
        rng = np.random.default_rng([self._lineup.seed, *name[:8]])
        dimension = self._simulator.noise_size(self._lineup.controllers[controller])
        method = self._method if dimension else plain.search
        return method(dimension, self._lineup.episodes, rng)

    def run(self, most_examples: int) -> list[Found]:
        """Spend the budgets. Then keep the traces of some of each search's failures, or else of its closest episode."""
        with console.progress("budget", self._lineup.episodes * len(self._searches)) as self._advance:
            for index, search in enumerate(self._searches):
                self._advance(self._spent(search))
                self._queue_batch(index)
            self._backend.run_as_they_come(self._next_job, self._deliver, self._store, self._gains_from_processes())
        results = []
        for search in self._searches:
            assert search.finding is not None
            results.append(Found(search.controller, search.spec, search.finding, search.plain_scores(search.finding)))
        self._keep_examples(results, most_examples)
        return results

    def _spent(self, search: Search) -> int:
        """Count what is gone of a search's budget, for the progress bar."""
        return self._lineup.episodes if search.finding else search.scored

    def _queue_batch(self, index: int) -> None:
        search = self._searches[index]
        if search.finding is not None:
            return
        self._waiting[index] = deque()
        for block in search.missing(self._job_size(search)):
            check = block.start == 0 and search.batch_number % _CHECK_EVERY == 0
            drive = self._lineup.steered(block, search.points.take(slice(block.start, block.stop)), check)
            self._waiting[index].append(_ScoredPart(drive, self._scorers[search.spec], index))

    def _next_job(self) -> _ScoredPart | None:
        if not self._waiting:
            return None
        index = min(self._waiting, key=self._turn)
        self._running[index] += 1
        job = self._waiting[index].popleft()
        if not self._waiting[index]:
            del self._waiting[index]
        return job

    def _turn(self, index: int) -> tuple[int, bool]:
        """The search with the fewest jobs running goes first, and among those a slow one, which the rest wait for."""
        return self._running[index], not self._is_slow(self._searches[index])

    def _deliver(self, job: _ScoredPart, result: tuple[Rollout, Batch]) -> None:
        """Store a job's part of a batch. After the last part, queue the search's next batch."""
        rollout, part = result
        self._running[job.search] -= 1
        self._store.record(job.drive.controller.name, rollout)
        search = self._searches[job.search]
        before = self._spent(search)
        if search.take(job.drive.block, part):
            self._queue_batch(job.search)
        self._advance(self._spent(search) - before)

    def _is_slow(self, search: Search) -> bool:
        return self._simulator.batch_size(self._lineup.controllers[search.controller]) < _FULL_JOB

    def _job_size(self, search: Search) -> int:
        """Choose the episodes in a job. A slow controller's batch is halved at least, for a second core.

        Each half pays for the episode loop, so a built-in controller's is left whole while other searches can use that
        core. Its results do not depend on its batch. The last digits of a user's may, so theirs is always cut alike.
        """
        controller = self._lineup.controllers[search.controller]
        count = len(search.points.seeds)
        size = self._simulator.batch_size(controller)
        has_company = any(other.finding is None for other in self._searches if other is not search)
        if not self._is_slow(search) or count < _WORTH_SHARING or (controller.is_built_in and has_company):
            return size
        return min(size, -(-count // 2))

    def _gains_from_processes(self) -> bool:
        """Whether the searches are long, and compute in this process.

        Their batches are small, so most of their time goes to Python, which runs one thread of a process at a time.
        """
        samples = self._lineup.episodes * len(self._searches) * (self._simulator.layout.samples or 0)
        return samples >= _WORTH_A_PROCESS and all(map(self._simulator.is_quick, self._lineup.controllers))

    def _keep_examples(self, results: Sequence[Found], most: int) -> None:
        are_failures = {}
        for controller, spec, finding, _ in results:
            has_failed = bool(finding.failures.scores.size)
            examples = finding.failures if has_failed else finding.closest
            worst_first = np.argsort(examples.scores[:most], kind="stable")
            points = examples.take(worst_first).points
            block = self._store.keep_points(controller, spec, points)
            are_failures[self._lineup.steered(block, points, check=True)] = has_failed

        def keep(job: Drive, rollout: Rollout) -> None:
            self._store.record(job.controller.name, rollout)
            self._store.keep_traces(job.block, whole(rollout), are_failures[job])

        self._backend.run(are_failures, keep, self._store)


def drive_again(lineup: Lineup, failures: Mapping[Block, Points], backend: Backend, store: SearchStore) -> None:
    """Drive failures that a search found, perhaps on another simulator. Each is kept as it ends."""
    with console.progress("failures", len(failures)) as advance:

        def keep(job: Drive, rollout: Rollout) -> None:
            store.record(job.controller.name, rollout)
            store.keep_traces(job.block, whole(rollout), are_failures=True)
            advance(1)

        if failures:
            backend.run([lineup.steered(block, points, check=False) for block, points in failures.items()], keep, store)
