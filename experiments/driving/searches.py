"""Runs the searches of `stlrisk stress` side by side, one batch of each at a time."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from stlrisk.risk.arrays import Floats
from stlrisk.risk.rare import plain, single_margin, splitting
from stlrisk.risk.rare.finding import Finding
from stlrisk.risk.rare.sampler import Asking, Points
from stlrisk.sim.system import Rollout, Runner, SteeredEpisodes

from .. import console
from ..judging.margins import Batch, margins_of
from ..judging.runs import Judge
from ..judging.scorer import Scorer
from ..judging.scores import Scores
from ..judging.search_results import Searched
from ..planning.plan import Plan
from ..storage.run_folder import CLOSEST
from ..storage.search_folder import KEPT, SearchFolder, method_of
from ..storage.traces import Block, encode
from .backend import Backend
from .jobs import Drive, whole

_CHECK_EVERY = 50  # batches
_WORTH_SHARING = 48  # episodes of a camera controller


def drive_of(plan: Plan, block: Block, points: Points, check: bool) -> Drive:
    """The job that drives these points as the block's episodes."""
    episodes = SteeredEpisodes(block.episodes, plan.config.seed, *points)
    return Drive(block, plan.controllers[block.controller], episodes, check)


class _Part(NamedTuple):
    """One job's share of a batch."""

    scores: Scores
    margins: Floats | None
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
        return _Part(self.score(traces), margins, replace(rollout, traces=None))


@dataclass
class _Progress:
    controller: int
    spec: int
    search: Asking[Finding]
    points: Points  # of the batch that is due
    parts: dict[int, _Part] = field(default_factory=dict)  # of that batch, by their first rows
    done: list[Batch] = field(default_factory=list)
    finding: Finding | None = None

    def joined_parts(self) -> Batch:
        parts = [self.parts.pop(start) for start in sorted(self.parts)]
        margins = [part.margins for part in parts if part.margins is not None]
        return Batch.of(Scores.join([part.scores for part in parts]), np.concatenate(margins) if margins else None)

    def advance(self, batch: Batch) -> None:
        self.done.append(batch)
        try:
            self.points = self.search.send(batch.outcomes)
        except StopIteration as end:
            self.finding = end.value

    def plain_scores(self, finding: Finding) -> Scores | None:
        """The scores of the plain episodes, as a run would have them, if they were kept."""
        starts = np.cumsum([0, *(len(batch.outcomes.scores) for batch in self.done[:-1])])
        rows = range(finding.plain_from, finding.plain_from + len(finding.plain))
        batches = [batch.scores for batch, start in zip(self.done, starts.tolist(), strict=True) if start in rows]
        kept = [scores for scores in batches if scores is not None]
        return Scores.join(kept) if len(kept) == len(batches) else None


class Searcher:
    def __init__(self, plan: Plan, folder: SearchFolder, backend: Backend) -> None:
        self._plan = plan
        self._folder = folder
        self._backend = backend
        self._follows_each_way = method_of(folder.manifest) > 1
        self._searches = [
            self._started(controller, spec)
            for spec in range(len(plan.specs))
            for controller in range(len(plan.controllers))
        ]

    def _started(self, controller: int, spec: int) -> _Progress:
        """A search depends on the seed and its spec's name, and not on what else is searched."""
        plan = self._plan
        name = hashlib.sha256(plan.specs[spec].name.encode(errors="replace")).digest()
        rng = np.random.default_rng([plan.config.seed, *name[:8]])
        dimension = plan.system.noise_size(plan.controllers[controller])
        method = splitting.search if self._follows_each_way else single_margin.search
        if not dimension:
            method = plain.search
        search = method(dimension, plan.config.episodes, rng)
        return _Progress(controller, spec, search, next(search))

    def run(self) -> list[Searched]:
        with console.progress("budget", self._plan.config.episodes * len(self._searches)) as advance:
            while active := [each for each in self._searches if each.finding is None]:
                stored = [self._stored(each) for each in active]
                unscored = [each for each, batch in zip(active, stored, strict=True) if batch is None]
                jobs = [job for each in unscored for job in self._jobs(each)]
                self._backend.run(sorted(jobs, key=self._is_quick), self._deliver, self._folder)
                for each, batch in zip(active, stored, strict=True):
                    advance(len(each.points.seeds))
                    each.advance(batch or self._saved(each))
                    if each.finding:
                        advance(self._plan.config.episodes - each.finding.spent)
        self._keep_episodes()
        return [self._result(each) for each in self._searches]

    def _is_quick(self, job: _Scoring) -> bool:
        return self._plan.system.batch_size(job.drive.controller) >= 1000

    def _stored(self, each: _Progress) -> Batch | None:
        columns = self._folder.read_batch(each.controller, each.spec, len(each.done), each.points)
        return None if columns is None else Batch.from_columns(columns)

    def _saved(self, each: _Progress) -> Batch:
        """Store the batch that has just been driven."""
        batch = each.joined_parts()
        self._folder.write_batch(each.controller, each.spec, len(each.done), each.points, batch.columns())
        return batch

    def _jobs(self, each: _Progress) -> Iterator[_Scoring]:
        plan = self._plan
        count = len(each.points.seeds)
        size = plan.system.batch_size(plan.controllers[each.controller])
        if size < 1000 and count >= _WORTH_SHARING:  # a slow controller's batch is halved at least, for a second core
            size = min(size, -(-count // 2))
        for start in range(0, count, size):
            block = Block(each.controller, start, min(start + size, count))
            check = start == 0 and len(each.done) % _CHECK_EVERY == 0
            drive = drive_of(plan, block, each.points.take(slice(block.start, block.stop)), check)
            search = each.spec * len(plan.controllers) + each.controller
            yield _Scoring(drive, plan.scorer([plan.specs[each.spec]]), search, self._follows_each_way)

    def _deliver(self, job: _Scoring, part: _Part) -> None:
        self._folder.record(job.drive.controller.name, part.rollout)
        self._searches[job.search].parts[job.drive.block.start] = part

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
            stores[job].write(
                job.block, encode(job.controller.name, whole(rollout), stores[job].outline, searched=True)
            )

        self._backend.run(list(stores), save, self._folder)

    def _result(self, each: _Progress) -> Searched:
        plan = self._plan
        controller = plan.controllers[each.controller]
        assert each.finding is not None
        points = each.finding.failures.points
        failures = SteeredEpisodes(range(len(points.seeds)), plan.config.seed, *points)
        sample = each.plain_scores(each.finding)
        if sample:
            judge = Judge(self._folder, [plan.specs[each.spec]], plan.config.risk, plan.config.until)
            self._folder.withhold(controller.name, judge.objection(controller.name, sample))
        return Searched(
            controller=controller.name,
            spec=plan.specs[each.spec],
            noise_plots=plan.system.noise_plots(controller, failures) if failures.numbers else [],
            finding=each.finding,
            plain=sample,
            is_steered=plan.system.noise_size(controller) > 0,
            delta=plan.config.risk.delta,
            withheld=self._folder.manifest.controllers.withheld.get(controller.name),
        )
