"""How far one search has come. Whatever it is given is stored at once, so an interruption loses no finished job."""

from collections.abc import Iterator

import numpy as np

from stlrisk.risk.rare.finding import Finding
from stlrisk.risk.rare.sampler import Asking

from ...judging.margins import Batch
from ...shared.scores import Scores
from ...storage.search_folder import SearchFolder
from ...storage.traces import Block
from ..jobs import missing_blocks


class Progress:
    """The search of one controller and spec, both given by their places in the plan. It begins after what is stored."""

    def __init__(self, controller: int, spec: int, search: Asking[Finding], folder: SearchFolder) -> None:
        self.controller = controller
        self.spec = spec
        self.finding: Finding | None = None
        self.points = next(search)  # of the batch that is due
        self._search = search
        self._folder = folder
        self._done: list[Batch] = []
        self._parts: dict[Block, Batch] = {}  # of the batch that is due, by their rows in it
        self._begun_before = folder.batches_begun(controller, spec)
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
            self._folder.write_part(*self._place, rows, self.points, part.columns())
            return False
        batch = Batch.join([self._parts[each] for each in sorted(self._parts)])
        self._folder.write_batch(*self._place, self.points, batch.columns())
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

    @property
    def _place(self) -> tuple[int, int, int]:
        return self.controller, self.spec, self.batch_number

    @property
    def _may_be_stored(self) -> bool:
        return self.finding is None and self.batch_number < self._begun_before

    def _take_stored(self) -> None:
        """Go through the batches that are stored whole, and then take what is stored of the next."""
        while self._may_be_stored and (columns := self._folder.read_batch(*self._place, self.points)):
            self._advance(Batch.from_columns(columns))
        if self._may_be_stored:
            parts = self._folder.read_parts(*self._place, self.points)
            self._parts = {rows: Batch.from_columns(columns) for rows, columns in parts.items()}

    def _advance(self, batch: Batch) -> None:
        self._done.append(batch)
        self._parts = {}
        try:
            self.points = self._search.send(batch.outcomes)
        except StopIteration as end:
            self.finding = end.value
