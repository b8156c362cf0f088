"""Traces on disk: one Parquet file for each block of one controller's episodes."""

import io
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stlrisk.risk.arrays import Floats
from stlrisk.sim.simulator import TraceLayout
from stlrisk.sim.traces import Ending, Traces, from_rows, select
from stlrisk.sim.view import View

from ..errors import InputError
from ..shared.blocks import Block
from ..shared.logs import SEARCHED
from ..shared.scores import Scores
from .files import write_atomically

_FORMAT = 1
"""Of the Parquet files, which every format of the folder shares."""
_ENDINGS = [ending.name.lower() for ending in Ending]
_BOOKKEEPING = ("controller", "episode", "seed", "t", "crashed", "ending")
"""The columns beside the signals."""


class Damaged(InputError):
    """A block that cannot be read."""


def blocks_in(folder: Path, controller: int | None = None) -> list[Block]:
    """The blocks that have a file in `folder`, in order: all of them, or those of one controller."""
    matches = (re.fullmatch(r"c(\d+)-(\d+)-(\d+)\.(?:parquet|npz)", path.name) for path in folder.glob("c*"))
    blocks = sorted(Block(*map(int, match.groups())) for match in matches if match)
    return [block for block in blocks if controller in (None, block.controller)]


def encode(name: str, traces: Traces, layout: TraceLayout, searched: bool = False) -> bytes:
    """Make a block's Parquet file. `searched` adds a column that marks a biased sample, wherever the file is copied."""
    count, samples = traces.crashed.shape
    total = int(traces.lengths.sum())
    rows = (np.arange(samples) < traces.lengths[:, None]).ravel() if total < count * samples else slice(None)
    columns = {
        "controller": pa.DictionaryArray.from_arrays(np.zeros(total, np.int8), [name]),
        "episode": np.repeat(traces.episodes, traces.lengths),
        **({} if traces.seeds is None else {"seed": np.repeat(traces.seeds, traces.lengths)}),
        "t": np.tile(traces.t, count)[rows],
        **{signal: traces.signals[signal].ravel()[rows] for signal in layout.signals},
        **{key: pa.array(cells.ravel()[rows], pa.string()) for key, cells in traces.texts.items()},
        "crashed": traces.crashed.ravel()[rows],
    }
    if layout.ends_early:
        columns["ending"] = pa.DictionaryArray.from_arrays(
            np.repeat(traces.endings.astype(np.int8), traces.lengths), _ENDINGS
        )
    if searched:
        columns[SEARCHED] = np.ones(total, bool)
    table = pa.table(columns)
    sink = io.BytesIO()
    # For `t` and `episode`, a dictionary costs more time than it saves room.
    repetitive = ["controller", "seed", "ending", *traces.texts]
    options = {"use_dictionary": repetitive, "write_statistics": ["controller", "episode"]}
    with pq.ParquetWriter(sink, table.schema, store_schema=False, write_page_checksum=True, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"stlrisk.format": str(_FORMAT)})
    return sink.getvalue()


@dataclass(frozen=True)
class Packer:
    """Makes a Parquet file of those of a block's traces that may be kept. It can be sent to a worker."""

    name: str
    layout: TraceLayout
    most: int | None  # how many of the worst traces are kept for each spec; None is all
    cut_off: Floats | None  # for each spec, the robustness above which a trace is known not to be among them

    def __call__(self, traces: Traces, scores: Scores) -> bytes:
        """The file is empty if no trace may be kept."""
        if self.most:
            worst = scores.worst_of_each(self.most)
            wanted = worst.episodes if self.cut_off is None else worst.episodes[(worst.rho <= self.cut_off).any(axis=1)]
            if not len(wanted):
                return b""
            traces = select(traces, wanted.tolist())
        return encode(self.name, traces, self.layout)


@dataclass(frozen=True)
class Store:
    """A folder of blocks."""

    folder: Path
    layout: TraceLayout
    view: View

    def _path(self, block: Block) -> Path:
        return self.folder / f"{block.stem}.parquet"

    def blocks(self, controller: int | None = None) -> list[Block]:
        return blocks_in(self.folder, controller)

    def write(self, block: Block, parquet: bytes) -> None:
        write_atomically(self._path(block), parquet)

    def read(self, block: Block) -> Traces:
        return self.view.corrected(self.read_as_written(block))

    def read_as_written(self, block: Block) -> Traces:
        try:
            # Columns that are not needed stay unread, and words stay coded, since decoding either is slow.
            coded = ["ending"] if self.layout.ends_early else []
            with pq.ParquetFile(self._path(block), page_checksum_verification=True, read_dictionary=coded) as file:
                table = file.read([name for name in file.schema_arrow.names if name not in ("controller", "t")])
            texts = [each.name for each in table.schema if pa.types.is_string(each.type)]
            columns = {name: table[name].to_numpy() for name in ("episode", "crashed", *self.layout.signals, *texts)}
            episode = columns.pop("episode")
            starts = np.flatnonzero(np.diff(episode, prepend=-1))
            endings = None
            if self.layout.ends_early:
                endings = [_ENDINGS.index(word) for word in table["ending"].take(starts).to_pylist()]
            lengths = np.diff(starts, append=len(episode))
            traces = from_rows(episode[starts], self.layout.dt, lengths, columns, endings)
            return replace(traces, seeds=table["seed"].to_numpy()[starts]) if "seed" in table.column_names else traces
        except (pa.ArrowException, OSError, KeyError, ValueError, IndexError):
            raise Damaged(f"{self._path(block)} is damaged; delete it and run the run's command again") from None

    def adopt(self, block: Block, folder: Path, theirs: Block, name: str) -> None:
        """Take `block`'s episodes from the block `theirs` in another run's `folder`. Raises `Damaged` if that is."""
        donor = Store(folder, self.layout, self.view)
        traces = donor.read_as_written(theirs)
        expected = {*self.layout.signals, *traces.texts, *_BOOKKEEPING}
        has_more_columns = set(pq.read_schema(donor._path(theirs)).names) - expected
        if block.episodes != theirs.episodes or has_more_columns:
            self.write(block, encode(name, select(traces, block.episodes), self.layout))
            return
        self.folder.mkdir(exist_ok=True)
        try:
            os.link(donor._path(theirs), self._path(block))
        except OSError:
            self.write(block, donor._path(theirs).read_bytes())

    def discard(self, block: Block) -> None:
        self._path(block).unlink(missing_ok=True)

    def prune(self, block: Block, name: str, keep: Collection[int]) -> None:
        """Drop the traces of every episode in a block but those in `keep`."""
        if not block.holds_any(keep):
            self.discard(block)
        elif self._path(block).exists():
            traces = self.read(block)
            if not np.isin(traces.episodes, list(keep)).all():
                self.write(block, encode(name, select(traces, keep), self.layout))

    def episodes(self, controller: int, wanted: Collection[int]) -> dict[int, dict[str, np.ndarray]]:
        """The signals of those of the `wanted` episodes that are stored."""
        found: dict[int, dict[str, np.ndarray]] = {}
        for block in self.blocks(controller):
            if block.holds_any(wanted):
                traces = select(self.read(block), wanted)
                found |= {episode: traces.episode(row) for row, episode in enumerate(traces.episodes.tolist())}
        return found
