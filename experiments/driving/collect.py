"""Gets a run's episodes: from its folder, from a sibling's, or by driving, and stops when it may."""

from collections.abc import Sequence
from pathlib import Path

from stlrisk.controllers.loading import load
from stlrisk.sim.controller import image_size

from ..judging.analysis import Analysis, certificate
from ..judging.scores import Scores, score_traces
from ..report import terminal
from ..storage.folder import Folder
from ..storage.traces import Block, Store
from .backend import Backend
from .jobs import Drive, ScoredDrive, block_size, missing_blocks
from .plan import Plan


class Collector:
    def __init__(self, plan: Plan, folder: Folder, backend: Backend, donors: Sequence[tuple[Plan, Path]]) -> None:
        """`donors` are runs with the same `episodes_identity`."""
        self._plan, self._folder, self._backend = plan, folder, backend
        self._donors = [(donor, Store(path)) for donor, path in donors if donor.config.keep_traces is None]
        self._store, self._names = Store(folder.path), [source.name for source in plan.sources]
        self._scores: dict[Block, Scores] = {}
        self._worst: dict[int, Scores] = {}

    def collect(self) -> tuple[dict[str, Scores], list[str]]:
        """Every controller's scores, and how early stopping ended."""
        plan, config = self._plan, self._plan.config
        for block in self._store.blocks(scored=True):
            self._remember(block, self._store.read_scores(block))
        for block in self._store.blocks():
            if not config.keep_traces:
                self._score_stored(block)
            elif block not in self._scores:  # its worst traces alone cannot give its scores
                self._store.discard(block)
        active, endings = list(self._names), []
        scores: dict[str, Scores] = {}
        with terminal.progress("episodes", config.episodes * len(active)) as advance:
            self._advance = advance
            advance(sum(map(len, self._scores.values())))
            for n in plan.looks.sizes(config.episodes) if plan.looks else [config.episodes]:
                self._fill([self._names.index(name) for name in active], n)
                scores |= {name: self._joined(self._names.index(name))[:n] for name in active}
                for name, ending in self._decide(scores, active, n).items():
                    active.remove(name)
                    endings.append(f"{name} {ending} after {n} episodes.")
                if not active:
                    break
        if plan.looks:
            endings += [f"{name} is undecided at the cap of {config.episodes} episodes." for name in active]
        if config.keep_traces:
            for block in self._store.blocks():
                self._prune(block)
        spec, quantity = plan.target
        return scores, [f"stop={config.stop} on {spec.name}, {quantity}: {ending}" for ending in endings]

    def _decide(self, scores: dict[str, Scores], active: list[str], n: int) -> dict[str, str]:
        """Who stops at this look. It uses the first n episodes alone, so a resumed run decides the same."""
        plan = self._plan
        analysis = Analysis(plan.specs, scores, plan.config.risk, paired=True, looks=plan.looks)
        if plan.config.stop == "safe":
            found = {name: certificate(analysis.bounds(name, *plan.target)) for name in active}
            return {name: f"is certified {verdict}" for name, verdict in found.items() if verdict != "undecided"}
        if plan.config.stop == "best":
            left = [name for name in active if name in analysis.ranking(*plan.target).unbeaten]
            beaten = {name: "is beaten" for name in active if name not in left}
            return beaten | {left[0]: "is the last one left"} if len(left) == 1 else beaten
        return {}

    def _joined(self, controller: int) -> Scores:
        return Scores.join([scores for block, scores in self._scores.items() if block.controller == controller])

    def _fill(self, controllers: list[int], n: int) -> None:
        plan, jobs = self._plan, []
        for controller in controllers:
            source = plan.sources[controller]
            self._borrow(controller, n)
            size = block_size(plan.setting, image_size(load(source)))
            for block in missing_blocks(controller, list(self._scores), n, size):
                drive = Drive(block, source, plan.setting.scenario, plan.config.seed)
                jobs.append(ScoredDrive(drive, plan.specs, plan.config.until, plan.config.keep_traces))
        if jobs:
            self._backend.run(sorted(jobs, key=lambda job: job.drive.block.start), self._deliver, self._folder)

    def _borrow(self, controller: int, n: int) -> None:
        source = self._plan.sources[controller]
        for donor, store in self._donors:
            same = [
                i for i, other in enumerate(donor.sources) if (other.name, other.digest) == (source.name, source.digest)
            ]
            gaps = list(missing_blocks(controller, list(self._scores), n, n))
            if not gaps:
                return
            for theirs in (block for block in store.blocks() if block.controller in same):
                for gap in gaps:
                    block = Block(controller, max(gap.start, theirs.start), min(gap.stop, theirs.stop))
                    if block.start < block.stop:
                        self._store.adopt(block, store, theirs, source.name)
                        self._score_stored(block)
                        self._advance(block.stop - block.start)

    def _deliver(self, job: ScoredDrive, result: tuple[bytes, Scores]) -> None:
        self._store.write(job.drive.block, result[0])
        self._accept(job.drive.block, result[1])
        self._advance(len(result[1]))

    def _score_stored(self, block: Block) -> None:
        plan = self._plan
        self._accept(
            block, score_traces(plan.specs, self._store.read(block), plan.setting.scenario.dt, plan.config.until)
        )

    def _accept(self, block: Block, scores: Scores) -> None:
        self._remember(block, scores)
        if self._plan.config.keep_traces:
            self._store.write_scores(block, scores)
            self._prune(block)

    def _remember(self, block: Block, scores: Scores) -> None:
        self._scores[block] = scores
        if keep := self._plan.config.keep_traces:
            pool = Scores.join([scores, self._worst.get(block.controller, scores[:0])])
            self._worst[block.controller] = pool.worst_of_each(keep)

    def _prune(self, block: Block) -> None:
        self._store.prune(block, self._names[block.controller], self._worst[block.controller].episodes.tolist())
