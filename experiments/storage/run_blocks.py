"""The blocks of a run that is under way: reviewing the stored ones, borrowing its siblings', keeping and pruning."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from stlrisk.sim.simulator import Candidate
from stlrisk.sim.traces import Traces

from ..errors import InputError
from ..shared.blocks import Block, missing_blocks
from ..shared.scores import Scores
from .files import read_arrays, write_arrays
from .formats import read_manifest, recorded
from .run_folder import RunFolder
from .traces import Damaged, Packer, Store, blocks_in

_SHARED_ITS_DRAWS = (
    "an earlier stlrisk drove it, and let one random draw serve many episodes, so they may not be independent. "
    "Drive it again in another out."
)
_MISSED_CRASHES = (
    "an earlier stlrisk missed some of its crashes, and kept too few traces to correct that. Drive it again in "
    "another out."
)


class RunBlocks:
    """Knows the scores of every block in a folder. With `keep_traces`, it stores those, and only the worst traces.

    Args:
        folder: the run's, which must be locked and begun.
        score: scores traces that were stored or borrowed.
        signals: those that the run's specs use.
        siblings: the folders of other runs with the same simulator and seed.
    """

    def __init__(
        self, folder: RunFolder, score: Callable[[Traces], Scores], signals: Collection[str], siblings: Sequence[Path]
    ) -> None:
        self._folder = folder
        self._score = score
        self._signals = signals
        self._siblings = siblings
        self._store = folder.store()
        self._names = folder.comparison.controllers
        self._most_traces = folder.comparison.keep_traces
        self._scores: dict[Block, Scores] = {}
        self._worst: dict[int, Scores] = {}  # of each controller so far, with `keep_traces`
        self._open_stored()

    def _open_stored(self) -> None:
        for block in self._folder.scored_blocks():
            columns = read_arrays(self._scores_file(block), "episodes", "rho", "satisfied", "crashed")
            self._remember(block, Scores.from_columns(columns))
        for block in self._store.blocks():
            if not self._most_traces:
                self._score_stored(block)
            elif block not in self._scores:  # its worst traces alone cannot give its scores
                self._store.discard(block)

    def held(self) -> list[Block]:
        return list(self._scores)

    def scores(self, controller: int) -> Scores:
        """Those of its episodes 0, 1, 2, ... up to the first that is missing."""
        own = [scores for block, scores in self._scores.items() if block.controller == controller]
        return Scores.join(own).unbroken()

    def as_last_finished(self) -> dict[str, Scores]:
        """The scores that the run had when it last finished, before an extension that could not."""
        driven = self._folder.manifest.progress.driven
        return {name: self.scores(index)[: driven[name]] for index, name in enumerate(self._names)}

    def packer(self, controller: int) -> Packer:
        """What encodes the controller's next block, leaving out the traces that are already known not to be kept."""
        most = self._most_traces
        worst = self._worst.get(controller)
        cut_off = None
        if most and worst and len(worst) >= most:
            cut_off = np.sort(worst.rho, axis=0)[most - 1, :]
        return Packer(self._names[controller], self._store.layout, most, cut_off)

    def keep(self, block: Block, scores: Scores, packed: bytes | None) -> None:
        """Count a block, and store what is to be kept of it. `packed` has its traces, unless they are stored."""
        self._remember(block, scores)
        is_wanted = not self._most_traces or block.holds_any(self._worst_episodes(block.controller))
        if packed is not None and is_wanted:
            self._store.write(block, packed)
        if self._most_traces:
            write_arrays(self._scores_file(block), scores.columns())
            self._prune(block)

    def prune(self) -> None:
        """With `keep_traces`, drop the traces that later episodes have pushed out of the worst."""
        if self._most_traces:
            for block in self._store.blocks():
                self._prune(block)

    def borrow(self, controller: int, episodes: int) -> int:
        """Take from the siblings any of the first `episodes` that they have and this run lacks, and count those."""
        name = self._names[controller]
        count = 0
        for sibling in self._siblings:
            gaps = list(missing_blocks(controller, self._scores, episodes, size=episodes))
            for theirs in self._on_offer(sibling, name) if gaps else ():
                for gap in gaps:
                    block = Block(controller, max(gap.start, theirs.start), min(gap.stop, theirs.stop))
                    if block.episodes:
                        with suppress(Damaged):  # the sibling's own point says so
                            self._inherit_warnings(sibling, name)
                            self._store.adopt(block, sibling / "traces", theirs, name)
                            self._score_stored(block)
                            count += len(block.episodes)
        return count

    def _on_offer(self, sibling: Path, name: str) -> list[Block]:
        """A sibling's blocks of this controller, if it kept them whole and nothing is in doubt about them."""
        manifest = read_manifest(sibling)
        if manifest is None:
            return []
        theirs = manifest.identity.comparison
        known = manifest.controllers
        is_the_same = theirs.digests.get(name) == self._folder.comparison.digests[name]
        is_flawed = any(signal in self._signals for signal in known.flaws.get(name, {}))
        is_in_doubt = is_flawed or name in known.withheld or name in known.unchecked
        if theirs.keep_traces or is_in_doubt or not is_the_same:
            return []
        return blocks_in(sibling / "traces", theirs.controllers.index(name))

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

    def _scores_file(self, block: Block) -> Path:
        return self._folder.path / "scores" / f"{block.stem}.npz"

    def _score_stored(self, block: Block) -> None:
        self.keep(block, self._score(self._store.read(block)), packed=None)

    def _remember(self, block: Block, scores: Scores) -> None:
        self._scores[block] = scores
        if self._most_traces:
            pool = Scores.join([scores, self._worst.get(block.controller, scores[:0])])
            self._worst[block.controller] = pool.worst_of_each(self._most_traces)

    def _worst_episodes(self, controller: int) -> list[int]:
        return list(self._worst[controller].episodes.tolist())

    def _prune(self, block: Block) -> None:
        self._store.prune(block, self._names[block.controller], self._worst_episodes(block.controller))


def review_stored_episodes(folder: RunFolder, recheck: Callable[[Candidate, Traces], str | None] | None) -> None:
    """Refuse a controller that no longer drives as it did. Withhold its verdict if an old release drove it badly.

    `recheck` says how a controller now departs from stored episodes. It is None if driving them again is too dear.
    """
    known = folder.manifest.controllers
    for index, controller in enumerate(folder.controllers):
        name = controller.name
        blocks = blocks_in(folder.path / "traces", index)
        if not blocks or name in known.withheld:
            continue
        store = folder.store()
        if folder.comparison.keep_traces and any(_missed_a_crash(store, block) for block in blocks):
            known.withheld[name] = _MISSED_CRASHES
        elif controller.shared_its_draws(recorded(folder.manifest, name)):
            known.withheld[name] = _SHARED_ITS_DRAWS
        elif recheck and not controller.is_built_in:
            for block in dict.fromkeys([blocks[0], blocks[-1]]):
                if difference := recheck(controller, store.read(block)):
                    raise InputError(
                        f"{name} no longer drives as it did in {folder.path}: {difference}. Its weights or code have "
                        "changed, or its episodes depend on each other. Undo any change, or choose another out"
                    )
            known.unchecked = [other for other in known.unchecked if other != name]


def _missed_a_crash(store: Store, block: Block) -> bool:
    written = store.read_as_written(block)
    return bool((store.view.corrected(written).crashed != written.crashed).any())
