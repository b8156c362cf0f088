"""Runs the searches of `stlrisk stress` side by side. Each goes on as soon as its own batch is scored."""

import hashlib
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stlrisk.risk.rare import plain, single_margin, splitting
from stlrisk.risk.rare.sampler import Points
from stlrisk.sim.simulator import Rollout, Runner, SteeredEpisodes

from ... import console
from ...judging.margins import Batch, margins_of
from ...judging.runs import Judge
from ...judging.scorer import Scorer
from ...judging.search_results import Searched
from ...planning.plan import Plan
from ...storage.run_folder import CLOSEST
from ...storage.search_folder import KEPT, SearchFolder, method_of
from ...storage.traces import Block, encode
from ..backend import Backend
from ..jobs import Drive, whole
from .progress import Progress

_CHECK_EVERY = 50  # batches
_FULL_JOB = 1000  # episodes; a controller whose jobs are smaller is slow
_WORTH_SHARING = 48  # episodes of a slow controller
_WORTH_A_PROCESS = 10_000_000  # samples in all the searches, since a process takes some seconds to start


def drive_of(plan: Plan, block: Block, points: Points, check: bool) -> Drive:
    """The job that drives these points as the block's episodes."""
    episodes = SteeredEpisodes(block.episodes, plan.config.seed, *points)
    return Drive(block, plan.controllers[block.controller], episodes, check)


class _Part(NamedTuple):
    """One job's share of a batch."""

    batch: Batch
    rollout: Rollout  # without its traces


@dataclass(frozen=True, eq=False)
class _Scoring:
    """Drives some episodes of a batch, and scores them where it drives."""

    drive: Drive
    score: Scorer  # for the one spec
    search: int
    with_margins: bool

    def __str__(self) -> str:
        return f"a batch of the search of {self.drive.controller.name}"

    def __call__(self, runner: Runner[Any]) -> _Part:
        rollout = self.drive(runner)
        traces = whole(rollout)
        margins = margins_of(traces, self.score) if self.with_margins else None
        return _Part(Batch.of(self.score(traces), margins), replace(rollout, traces=None))


class Searcher:
    def __init__(self, plan: Plan, folder: SearchFolder, backend: Backend) -> None:
        self._plan = plan
        self._folder = folder
        self._backend = backend
        self._follows_each_way = method_of(folder.manifest) > 1
        self._waiting: dict[int, deque[_Scoring]] = {}  # by search, the one that has waited longest first
        self._running: Counter[int] = Counter()
        self._searches = [
            self._started(controller, spec)
            for spec in range(len(plan.specs))
            for controller in range(len(plan.controllers))
        ]

    def _started(self, controller: int, spec: int) -> Progress:
        """A search depends on the seed and its spec's name, and not on what else is searched."""
        plan = self._plan
        name = hashlib.sha256(plan.specs[spec].name.encode(errors="replace")).digest()
        rng = np.random.default_rng([plan.config.seed, *name[:8]])
        dimension = plan.simulator.noise_size(plan.controllers[controller])
        method = splitting.search if self._follows_each_way else single_margin.search
        if not dimension:
            method = plain.search
        return Progress(controller, spec, method(dimension, plan.config.episodes, rng), self._folder)

    def run(self) -> list[Searched]:
        budget = self._plan.config.episodes * len(self._searches)
        with console.progress("budget", budget) as count:
            for search, each in enumerate(self._searches):
                count(self._spent(each))
                self._queue_batch(search)
            deliver = partial(self._deliver, count=count)
            self._backend.run_as_they_come(self._next_job, deliver, self._folder, self._gains_from_processes())
        self._keep_episodes()
        return [self._result(each) for each in self._searches]

    def _spent(self, each: Progress) -> int:
        """Count what is gone of a search's budget, for the progress bar."""
        return self._plan.config.episodes if each.finding else each.scored

    def _queue_batch(self, search: int) -> None:
        each = self._searches[search]
        if each.finding is None:
            self._waiting[search] = deque(self._jobs(search))

    def _next_job(self) -> _Scoring | None:
        if not self._waiting:
            return None
        search = min(self._waiting, key=lambda each: (self._running[each], not self._is_slow(self._searches[each])))
        self._running[search] += 1
        job = self._waiting[search].popleft()
        if not self._waiting[search]:
            del self._waiting[search]
        return job

    def _deliver(self, job: _Scoring, part: _Part, count: Callable[[int], None]) -> None:
        """Store a job's part of a batch. After the last part, queue the search's next batch."""
        self._running[job.search] -= 1
        self._folder.record(job.drive.controller.name, part.rollout)
        each = self._searches[job.search]
        before = self._spent(each)
        if each.take(job.drive.block, part.batch):
            self._queue_batch(job.search)
        count(self._spent(each) - before)

    def _jobs(self, search: int) -> Iterator[_Scoring]:
        plan = self._plan
        each = self._searches[search]
        scorer = plan.scorer([plan.specs[each.spec]])
        for block in each.missing(self._job_size(each)):
            check = block.start == 0 and each.batch_number % _CHECK_EVERY == 0
            drive = drive_of(plan, block, each.points.take(slice(block.start, block.stop)), check)
            yield _Scoring(drive, scorer, search, self._follows_each_way)

    def _is_slow(self, each: Progress) -> bool:
        return self._plan.simulator.batch_size(self._plan.controllers[each.controller]) < _FULL_JOB

    def _job_size(self, each: Progress) -> int:
        """Choose the episodes in a job. A slow controller's batch is halved at least, for a second core.

        Each half pays for the episode loop, so a built-in controller's is left whole while other searches can use that
        core. Its results do not depend on its batch. The last digits of a user's may, so theirs is always cut alike.
        """
        controller = self._plan.controllers[each.controller]
        count = len(each.points.seeds)
        size = self._plan.simulator.batch_size(controller)
        has_company = any(other.finding is None for other in self._searches if other is not each)
        if not self._is_slow(each) or count < _WORTH_SHARING or (controller.is_built_in and has_company):
            return size
        return min(size, -(-count // 2))

    def _gains_from_processes(self) -> bool:
        """Whether the search is long, and its jobs would otherwise compute in this process's threads."""
        plan = self._plan
        config = plan.config
        samples = config.episodes * len(self._searches) * (plan.simulator.layout.samples or 0)
        return samples >= _WORTH_A_PROCESS and all(map(plan.simulator.is_quick, plan.controllers))

    def _keep_episodes(self) -> None:
        """Drives some of each search's failures again for their traces, or else its closest episode."""
        stores = {}
        for each in self._searches:
            assert each.finding is not None
            has_failed = bool(each.finding.failures.scores.size)
            kept = each.finding.failures if has_failed else each.finding.closest
            rows = np.arange(min(KEPT, len(kept.scores)))
            kept = kept.take(rows[np.argsort(kept.scores[rows], kind="stable")])
            block = Block(each.controller, each.spec * KEPT, each.spec * KEPT + len(rows))
            self._folder.write_draws(block, kept.points)
            job = drive_of(self._plan, block, kept.points, check=True)
            stores[job] = self._folder.store("traces" if has_failed else CLOSEST)

        def save(job: Drive, rollout: Rollout) -> None:
            self._folder.record(job.controller.name, rollout)
            stores[job].write(job.block, encode(job.controller.name, whole(rollout), stores[job].layout, searched=True))

        self._backend.run(list(stores), save, self._folder)

    def _result(self, each: Progress) -> Searched:
        plan = self._plan
        controller = plan.controllers[each.controller]
        assert each.finding is not None
        points = each.finding.failures.points
        failures = SteeredEpisodes(range(len(points.seeds)), plan.config.seed, *points)
        sample = each.plain_scores(each.finding)
        judge = Judge(self._folder, [plan.specs[each.spec]], plan.config)
        objection = judge.objection(controller.name, sample) if sample else None
        return Searched(
            controller=controller.name,
            spec=plan.specs[each.spec],
            noise_plots=plan.simulator.noise_plots(controller, failures) if failures.numbers else [],
            finding=each.finding,
            plain=sample,
            is_steered=plan.simulator.noise_size(controller) > 0,
            delta=plan.config.risk.delta,
            withheld=self._folder.manifest.controllers.withheld.get(controller.name) or objection,
        )
