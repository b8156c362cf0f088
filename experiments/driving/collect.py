"""Gets a run's episodes: from its folder, from a sibling's, or by driving, and stops when it may."""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from stlrisk.controllers.source import Source

from .. import console
from ..judging import verdicts
from ..judging.scores import Scores, score_traces
from ..storage.folder import Folder
from ..storage.manifest import Collision, read_manifest
from ..storage.stored_run import analysis_of, stopping_of
from ..storage.traces import Block, Damaged, Store
from .backend import Backend
from .disk import bytes_needed, require_room
from .jobs import Drive, Scored, ScoredDrive, block_size_for, is_due_a_check, missing_blocks
from .plan import Plan
from .review import not_independent


class Collector:
    def __init__(self, plan: Plan, folder: Folder, backend: Backend, siblings: Sequence[Path]) -> None:
        """`siblings` are the folders of runs with the same `episodes_identity`."""
        self._plan = plan
        self._folder = folder
        self._backend = backend
        self._siblings = siblings
        self._store = Store(folder.path, plan.venue.identity["scenario"])
        self._names = [source.name for source in plan.sources]
        self._scores: dict[Block, Scores] = {}
        self._worst: dict[int, Scores] = {}

    def collect(self) -> dict[str, Scores]:
        """Every controller's scores."""
        plan = self._plan
        config = self._plan.config
        self._open_stored()
        stopping = stopping_of(self._folder.manifest, config.risk.delta)
        active = list(range(len(self._names)))
        scores: dict[str, Scores] = {}
        with console.progress("episodes", config.episodes * len(active)) as advance:
            self._advance = advance
            advance(sum(map(len, self._scores.values())))
            for n in stopping.looks.sizes(config.episodes) if stopping else [config.episodes]:
                self._fill(active, n)
                # Each look uses the first n episodes alone, so a resumed run decides the same.
                scores |= {self._names[index]: self._joined(index)[:n] for index in active}
                settled = verdicts.settled(analysis_of(self._folder.manifest, plan.specs, scores, config.risk, ()))
                active = [index for index in active if self._names[index] not in settled]
                if not active:
                    break
        if config.keep_traces:
            for block in self._store.blocks():
                self._prune(block)
        return scores

    def as_last_finished(self) -> dict[str, Scores]:
        """The scores that the run had when it last finished, before an extension that could not."""
        driven = self._folder.manifest.driven
        return {name: self._joined(index)[: driven[name]] for index, name in enumerate(self._names)}

    def _open_stored(self) -> None:
        for block in self._store.blocks(scored=True):
            self._remember(block, self._store.read_scores(block))
        for block in self._store.blocks():
            if not self._plan.config.keep_traces:
                self._score_stored(block)
            elif block not in self._scores:  # its worst traces alone cannot give its scores
                self._store.discard(block)

    def _joined(self, controller: int) -> Scores:
        own = [scores for block, scores in self._scores.items() if block.controller == controller]
        return Scores.join(own).unbroken()

    def _fill(self, controllers: list[int], n: int) -> None:
        for controller in controllers:
            self._borrow(controller, n)
        unfinished = [controller for controller in controllers if self._gaps(controller, n)]
        if unfinished:
            require_room(self._folder.path, bytes_needed(self._plan, self._folder.path, n, unfinished))
            queues = [self._jobs(controller, list(self._scores), n) for controller in unfinished]
            jobs = heapq.merge(*queues, key=lambda job: job.drive.block.start)
            self._backend.run(jobs, self._deliver, self._folder, self._can_still_count)

    def _gaps(self, controller: int, n: int) -> list[Block]:
        return list(missing_blocks(controller, list(self._scores), n, size=n))

    def _jobs(self, controller: int, have: list[Block], n: int) -> Iterator[ScoredDrive]:
        plan = self._plan
        config = self._plan.config
        source = plan.sources[controller]
        size = block_size_for(plan.venue, source)
        for block in missing_blocks(controller, have, n, size):
            check = is_due_a_check(block, size, n)
            drive = Drive(
                block, source, plan.venue.scenario, config.seed, timeout=config.controller_timeout, check=check
            )
            yield ScoredDrive(drive, plan.specs, config.until, config.keep_traces)

    def _can_still_count(self, job: ScoredDrive) -> bool:
        """A controller that will get no verdict needs one episode for its estimates, and is worth no more."""
        block = job.drive.block
        return block.start == 0 or job.drive.source.name not in self._folder.manifest.withheld

    def _borrow(self, controller: int, n: int) -> None:
        source = self._plan.sources[controller]
        for sibling in self._siblings:
            gaps = self._gaps(controller, n)
            if not gaps:
                return
            donor = Store(sibling)
            for theirs in _on_offer(sibling, source):
                for gap in gaps:
                    block = Block(controller, max(gap.start, theirs.start), min(gap.stop, theirs.stop))
                    if block.start < block.stop:
                        with suppress(Damaged):  # the sibling's own point says so
                            self._store.adopt(block, donor, theirs, source.name)
                            self._score_stored(block)
                            self._advance(block.stop - block.start)

    def _deliver(self, job: ScoredDrive, result: Scored) -> None:
        manifest = self._folder.manifest
        name = job.drive.source.name
        if result.difference and name not in manifest.withheld:  # first, so that a kill cannot keep only the block
            reason = not_independent(result.difference)
            self._folder.save(replace(manifest, withheld=manifest.withheld | {name: reason}))
            self._folder.discard_results()
            console.note(f"No verdict for {name}: {reason}")
        if result.hit:
            self._record(Collision(name, job.drive.block.start, result.hit))
        self._accept(job.drive.block, result.scores, result.parquet)
        self._advance(len(result.scores))

    def _record(self, collision: Collision) -> None:
        manifest = self._folder.manifest
        self._folder.save(replace(manifest, collisions=list(dict.fromkeys([*manifest.collisions, collision]))))

    def _score_stored(self, block: Block) -> None:
        plan = self._plan
        self._accept(
            block, score_traces(plan.specs, self._store.read(block), plan.venue.scenario.dt, plan.config.until)
        )

    def _accept(self, block: Block, scores: Scores, parquet: bytes | None = None) -> None:
        """`parquet` holds its traces, unless they are stored already."""
        self._remember(block, scores)
        keep = self._plan.config.keep_traces
        if parquet is not None and (not keep or block.holds_any(self._worst[block.controller].episodes.tolist())):
            self._store.write(block, parquet)
        if keep:
            self._store.write_scores(block, scores)
            self._prune(block)

    def _remember(self, block: Block, scores: Scores) -> None:
        self._scores[block] = scores
        if keep := self._plan.config.keep_traces:
            pool = Scores.join([scores, self._worst.get(block.controller, scores[:0])])
            self._worst[block.controller] = pool.worst_of_each(keep)

    def _prune(self, block: Block) -> None:
        self._store.prune(block, self._names[block.controller], self._worst[block.controller].episodes.tolist())


def _on_offer(sibling: Path, source: Source) -> list[Block]:
    """A sibling's blocks of this controller, if it kept them whole and nothing is in doubt about them."""
    manifest = read_manifest(sibling)
    if manifest is None or manifest.identity["keep_traces"] or source.name in (*manifest.withheld, *manifest.unchecked):
        return []
    if manifest.identity["digests"].get(source.name) != source.digest:
        return []
    index = manifest.identity["controllers"].index(source.name)
    return [block for block in Store(sibling).blocks() if block.controller == index]
