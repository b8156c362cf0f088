"""Gets a run's episodes: from its folder, from a sibling's, or by driving, and stops when it may."""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from stlrisk.risk.arrays import Floats
from stlrisk.sim.simulator import Candidate, SeededEpisodes

from .. import console
from ..judging import verdicts
from ..judging.runs import Judge, stopping_of
from ..planning.disk import bytes_needed, require_room
from ..planning.plan import Plan
from ..settings.specs import Spec
from ..shared.scores import Scores
from ..storage.formats import read_manifest
from ..storage.run_folder import RunFolder
from ..storage.traces import Block, Damaged, blocks_in
from .backend import Backend
from .jobs import Drive, Scored, ScoredDrive, is_due_a_check, missing_blocks

_EARLY = 10  # episodes


class Collector:
    def __init__(self, plan: Plan, folder: RunFolder, backend: Backend, siblings: Sequence[Path]) -> None:
        """`siblings` are the folders of other runs with the same simulator and seed."""
        self._plan = plan
        self._folder = folder
        self._backend = backend
        self._siblings = siblings
        self._store = folder.store()
        self._score = plan.scorer(plan.specs)
        self._judge = Judge(folder, plan.specs, plan.config)
        self._names = plan.names
        self._keep = plan.config.keep_traces
        self._scores: dict[Block, Scores] = {}
        self._worst: dict[int, Scores] = {}  # of each controller so far, with `keep_traces`
        self._looked_at_early: set[str] = set()

    def collect(self) -> dict[str, Scores]:
        """Get episodes until the run may stop, and return every controller's scores."""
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
                settled = self._settled(scores) if stopping else set()
                active = [index for index in active if self._names[index] not in settled]
                if not active:
                    break
        if self._keep:
            for block in self._store.blocks():
                self._prune(block)
        return scores

    def as_last_finished(self) -> dict[str, Scores]:
        """The scores that the run had when it last finished, before an extension that could not."""
        driven = self._folder.manifest.progress.driven
        return {name: self._joined(index)[: driven[name]] for index, name in enumerate(self._names)}

    def _settled(self, scores: dict[str, Scores]) -> set[str]:
        return verdicts.settled(self._judge.analysis(scores))

    def _open_stored(self) -> None:
        for block in self._folder.scored_blocks():
            self._remember(block, Scores.from_columns(self._folder.read_scores(block)))
        for block in self._store.blocks():
            if not self._keep:
                self._score_stored(block)
            elif block not in self._scores:  # its worst traces alone cannot give its scores
                self._store.discard(block)

    def _joined(self, controller: int) -> Scores:
        own = [scores for block, scores in self._scores.items() if block.controller == controller]
        return Scores.join(own).unbroken()

    def _fill(self, controllers: list[int], n: int) -> None:
        """Bring these controllers to `n` episodes."""
        for controller in controllers:
            self._borrow(controller, n)
        unfinished = [controller for controller in controllers if self._gaps(controller, n)]
        if unfinished:
            require_room(self._folder.path, bytes_needed(self._plan, self._folder.path, n, unfinished))
            queues = [self._jobs(controller, list(self._scores), n) for controller in unfinished]
            jobs = heapq.merge(*queues, key=lambda job: job.drive.block.start)
            wanted = filter(self._can_still_count, jobs) if self._backend.has_servers else jobs
            self._backend.run(wanted, self._deliver, self._folder)

    def _gaps(self, controller: int, n: int) -> list[Block]:
        return list(missing_blocks(controller, list(self._scores), n, size=n))

    def _jobs(self, index: int, have: list[Block], n: int) -> Iterator[ScoredDrive]:
        controller = self._plan.controllers[index]
        size = self._plan.simulator.batch_size(controller)
        for block in missing_blocks(index, have, n, size):
            episodes = SeededEpisodes(block.episodes, self._plan.config.seed)
            drive = Drive(block, controller, episodes, is_due_a_check(block, size, n))
            yield ScoredDrive(drive, self._score, self._keep, self._cut_off(index))

    def _cut_off(self, controller: int) -> Floats | None:
        """With `keep_traces`, the highest robustness of each spec's worst so far. Later episodes can only lower it."""
        worst = self._worst.get(controller)
        if worst is None or not self._keep or len(worst) < self._keep:
            return None
        return np.sort(worst.rho, axis=0)[self._keep - 1, :]

    def _can_still_count(self, job: ScoredDrive) -> bool:
        """A controller that will get no verdict needs one block for its estimates, and is worth no more."""
        drive = job.drive
        return drive.block.start == 0 or drive.controller.name not in self._folder.manifest.controllers.withheld

    def _borrow(self, index: int, n: int) -> None:
        """Take from the siblings any of the first `n` episodes that they have and this run lacks."""
        controller = self._plan.controllers[index]
        for sibling in self._siblings:
            gaps = self._gaps(index, n)
            for theirs in _on_offer(sibling, controller, self._plan.specs) if gaps else ():
                for gap in gaps:
                    block = Block(index, max(gap.start, theirs.start), min(gap.stop, theirs.stop))
                    if block.episodes:
                        with suppress(Damaged):  # the sibling's own point says so
                            self._inherit_warnings(sibling, controller.name)
                            self._store.adopt(block, sibling / "traces", theirs, controller.name)
                            self._score_stored(block)
                            self._advance(len(block.episodes))

    def _inherit_warnings(self, sibling: Path, name: str) -> None:
        """Take over what went wrong while a sibling drove, since that holds for the episodes that it gives too."""
        theirs = read_manifest(sibling)
        assert theirs is not None
        ours = self._folder.manifest.simulator
        retries = [retry for retry in theirs.simulator.retries if retry not in ours.retries]
        stops = [stop for stop in theirs.simulator.stops if stop not in ours.stops]
        are_new = [self._folder.note_warning(text) for text in theirs.simulator.observed]
        are_new.append(self._folder.note_flaws(name, theirs.controllers.flaws.get(name, {})))
        if retries or stops or any(are_new):
            ours.retries += retries
            ours.stops += stops
            self._folder.save()

    def _deliver(self, job: ScoredDrive, result: Scored) -> None:
        self._folder.record(job.drive.controller.name, result.rollout)
        if result.scores:
            block = job.drive.block
            self._accept(block._replace(stop=block.start + len(result.scores)), result.scores, result.parquet)
            self._advance(len(result.scores))
            self._note_sameness(job.drive.controller.name, block.controller)
        if result.rollout.failure:
            raise result.rollout.failure

    def _note_sameness(self, name: str, index: int) -> None:
        """Say early if the episodes so far would get no verdict, so that the user can stop an expensive run."""
        if name in self._looked_at_early or len(so_far := self._joined(index)) < _EARLY:
            return
        self._looked_at_early.add(name)
        reason = self._judge.sameness(name, so_far)
        if reason and name not in self._folder.manifest.controllers.withheld:
            console.note(f"Unless later episodes differ, {name} will get no verdict: {reason}")

    def _score_stored(self, block: Block) -> None:
        self._accept(block, self._score(self._store.read(block)))

    def _accept(self, block: Block, scores: Scores, parquet: bytes | None = None) -> None:
        """Count a block, and store what is to be kept of it. `parquet` has its traces, unless they are stored."""
        self._remember(block, scores)
        is_wanted = not self._keep or block.holds_any(self._worst[block.controller].episodes.tolist())
        if parquet is not None and is_wanted:
            self._store.write(block, parquet)
        if self._keep:
            self._folder.write_scores(block, scores.columns())
            self._prune(block)

    def _remember(self, block: Block, scores: Scores) -> None:
        self._scores[block] = scores
        if self._keep:
            pool = Scores.join([scores, self._worst.get(block.controller, scores[:0])])
            self._worst[block.controller] = pool.worst_of_each(self._keep)

    def _prune(self, block: Block) -> None:
        self._store.prune(block, self._names[block.controller], self._worst[block.controller].episodes.tolist())


def _on_offer(sibling: Path, controller: Candidate, specs: Sequence[Spec]) -> list[Block]:
    """A sibling's blocks of this controller, if it kept them whole and nothing is in doubt about them."""
    manifest = read_manifest(sibling)
    if manifest is None:
        return []
    comparison = manifest.identity.comparison
    is_in_doubt = controller.name in (*manifest.controllers.withheld, *manifest.controllers.unchecked)
    flawed = manifest.controllers.flaws.get(controller.name, {})
    is_in_doubt |= any(signal in flawed for spec in specs for signal in spec.signals)
    if comparison.keep_traces or is_in_doubt or comparison.digests.get(controller.name) != controller.digest:
        return []
    return blocks_in(sibling / "traces", comparison.controllers.index(controller.name))
