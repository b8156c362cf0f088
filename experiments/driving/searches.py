"""Runs the searches of `stlrisk stress` side by side, one batch of each at a time."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from stlrisk.controllers.user.hosts import Driven, Hosts
from stlrisk.risk.arrays import Floats
from stlrisk.risk.stats import splitting
from stlrisk.risk.stats.splitting import Finding, Points
from stlrisk.risk.stl.program import UntilKind
from stlrisk.sim.draws import from_normals, normal_count
from stlrisk.sim.vehicles import Vehicles

from .. import console
from ..judging.scores import score_traces
from ..judging.search_results import Searched
from ..settings.specs import Spec
from ..storage.search_folder import CLOSEST, KEPT, SearchFolder, write_draws
from ..storage.traces import Block, Store, encode
from .backend import Backend
from .jobs import Drive, block_size_for, scenario_for
from .plan import Plan
from .review import not_independent

_TINY = np.finfo(float).tiny
_CHECK_EVERY = 50  # batches
_WORTH_SHARING = 48  # episodes of a camera controller


def drive_of(plan: Plan, block: Block, points: Points, check: bool) -> Drive:
    """The job that drives these points as the block's episodes."""
    source = plan.sources[block.controller]
    draws = from_normals(scenario_for(source, plan.venue.scenario), *points)
    draws = replace(draws, episodes=np.arange(block.start, block.stop))
    timeout = plan.config.controller_timeout
    return Drive(block, source, plan.venue.scenario, plan.config.seed, timeout=timeout, check=check, draws=draws)


@dataclass(frozen=True, eq=False)
class _Scoring:
    """Gives each episode's robustness, but with the sign of its satisfaction where that is zero."""

    drive: Drive
    spec: Spec
    until: UntilKind | None
    search: int

    def __str__(self) -> str:
        return f"a batch of the search of {self.drive.source.name}"

    def __call__(self, vehicles: Vehicles, hosts: Hosts) -> tuple[Floats, str | None]:
        traces, difference = self.drive(vehicles, hosts)
        scores = score_traces([self.spec], traces, self.drive.scenario.dt, self.until)
        rho = scores.rho[:, 0]
        return np.where(scores.satisfied[:, 0], np.maximum(rho, _TINY), np.minimum(rho, -_TINY)), difference


@dataclass
class _Progress:
    controller: int
    spec: int
    search: splitting.Search
    points: Points
    batch: int = 0
    scores: Floats = field(default_factory=lambda: np.empty(0))
    finding: Finding | None = None


class Searcher:
    def __init__(self, plan: Plan, folder: SearchFolder, backend: Backend) -> None:
        self._plan = plan
        self._folder = folder
        self._backend = backend
        self._searches = [
            self._started(controller, spec)
            for spec in range(len(plan.specs))
            for controller in range(len(plan.sources))
        ]

    def _started(self, controller: int, spec: int) -> _Progress:
        """A search depends on the seed and its spec's name, and not on what else is searched."""
        plan = self._plan
        name = hashlib.sha256(plan.specs[spec].name.encode(errors="replace")).digest()
        rng = np.random.default_rng([plan.config.seed, *name[:8]])
        dimension = normal_count(scenario_for(plan.sources[controller], plan.venue.scenario))
        search = splitting.search(dimension, plan.config.episodes, rng)
        return _Progress(controller, spec, search, next(search))

    def run(self) -> list[Searched]:
        with console.progress("budget", self._plan.config.episodes * len(self._searches)) as advance:
            while active := [each for each in self._searches if each.finding is None]:
                unscored = [each for each in active if not self._recall(each)]
                jobs = [job for each in unscored for job in self._jobs(each)]
                self._backend.run(sorted(jobs, key=self._is_quick), self._deliver, self._folder)
                for each in unscored:
                    self._folder.write_batch(each.controller, each.spec, each.batch, each.points, each.scores)
                for each in active:
                    advance(len(each.scores))
                    _advance(each)
                    if each.finding:
                        advance(self._plan.config.episodes - each.finding.spent)
        self._keep_episodes()
        return [self._result(each) for each in self._searches]

    def _is_quick(self, job: _Scoring) -> bool:
        return block_size_for(self._plan.venue, job.drive.source) >= 1000

    def _recall(self, each: _Progress) -> bool:
        stored = self._folder.read_batch(each.controller, each.spec, each.batch, each.points)
        each.scores = np.empty(len(each.points.seeds)) if stored is None else stored
        return stored is not None

    def _jobs(self, each: _Progress) -> Iterator[_Scoring]:
        plan = self._plan
        count = len(each.scores)
        size = block_size_for(plan.venue, plan.sources[each.controller])
        if size < 1000 and count >= _WORTH_SHARING:  # a slow controller's batch is halved at least, for a second core
            size = min(size, -(-count // 2))
        for start in range(0, count, size):
            block = Block(each.controller, start, min(start + size, count))
            check = start == 0 and each.batch % _CHECK_EVERY == 0
            drive = drive_of(plan, block, each.points.take(slice(block.start, block.stop)), check)
            yield _Scoring(
                drive, plan.specs[each.spec], plan.config.until, each.spec * len(plan.sources) + each.controller
            )

    def _deliver(self, job: _Scoring, result: tuple[Floats, str | None]) -> None:
        scores, difference = result
        self._note(job.drive.source.name, difference)
        self._searches[job.search].scores[job.drive.block.start : job.drive.block.stop] = scores

    def _note(self, name: str, difference: str | None) -> None:
        manifest = self._folder.manifest
        if difference and name not in manifest.withheld:
            self._folder.save(replace(manifest, withheld=manifest.withheld | {name: not_independent(difference)}))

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
            write_draws(self._folder.path, block, kept.points)
            job = drive_of(self._plan, block, kept.points, check=True)
            stores[job] = Store(self._folder.path, subfolder="traces" if has_failed else CLOSEST)

        def save(job: Drive, driven: Driven) -> None:
            self._note(job.source.name, driven.difference)
            stores[job].write(job.block, encode(job.source.name, driven.traces, searched=True))

        self._backend.run(list(stores), save, self._folder)

    def _result(self, each: _Progress) -> Searched:
        plan = self._plan
        source = plan.sources[each.controller]
        assert each.finding is not None
        return Searched(
            controller=source.name,
            spec=plan.specs[each.spec],
            scenario=scenario_for(source, plan.venue.scenario),
            finding=each.finding,
            delta=plan.config.risk.delta,
            withheld=self._folder.manifest.withheld.get(source.name),
        )


def _advance(each: _Progress) -> None:
    each.batch += 1
    try:
        each.points = each.search.send(each.scores)
    except StopIteration as end:
        each.finding = end.value
