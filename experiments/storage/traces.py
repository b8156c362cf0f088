"""A run's traces on disk: one Parquet file for each block of one controller's episodes."""

import io
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stlrisk.sim import Traces
from stlrisk.sim.crashes import with_wrong_way_crashes
from stlrisk.sim.traces import SIGNALS, select

from ..errors import InputError
from ..judging.scores import Scores
from ..logs.table import SEARCHED
from .files import write_atomically

_FORMAT = 1
"""Of the Parquet files, which every format of the folder shares."""


class Damaged(InputError):
    """A block that cannot be read."""


class Block(NamedTuple):
    controller: int  # its place in the run's list, so that users' names never become file names
    start: int
    stop: int

    @property
    def stem(self) -> str:
        return f"c{self.controller:03d}-{self.start:08d}-{self.stop:08d}"

    def holds_any(self, episodes: Collection[int]) -> bool:
        return any(self.start <= episode < self.stop for episode in episodes)


def encode(name: str, traces: Traces, searched: bool = False) -> bytes:
    """`searched` adds the column by which `score` knows a biased sample, wherever the file is copied."""
    count, samples = traces.crashed.shape
    table = pa.table(
        {
            "controller": pa.DictionaryArray.from_arrays(np.zeros(count * samples, np.int8), [name]),
            "episode": np.repeat(traces.episodes, samples),
            "t": np.tile(traces.t, count),
            **{signal: traces.signals[signal].ravel() for signal in SIGNALS},
            "crashed": traces.crashed.ravel(),
            **({SEARCHED: np.ones(count * samples, bool)} if searched else {}),
        }
    )
    sink = io.BytesIO()
    options = {"use_dictionary": ["controller", "episode", "t"], "write_statistics": ["controller", "episode"]}
    with pq.ParquetWriter(sink, table.schema, store_schema=False, write_page_checksum=True, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"stlrisk.format": str(_FORMAT)})
    return sink.getvalue()


class Store:
    """With `keep_traces`, scores/ holds every block's scores, since traces/ then no longer can."""

    def __init__(self, folder: Path, scenario: Mapping[str, Any] | None = None, subfolder: str = "traces") -> None:
        """With the `scenario` of the run's identity, traces are read under the current crash rule."""
        self._traces = folder / subfolder
        self._scores = folder / "scores"
        self._scenario = scenario

    def _path(self, block: Block) -> Path:
        return self._traces / f"{block.stem}.parquet"

    def blocks(self, scored: bool = False) -> list[Block]:
        names = (path.name for path in (self._scores if scored else self._traces).glob("c*"))
        matches = (re.fullmatch(r"c(\d+)-(\d+)-(\d+)\.(?:parquet|npz)", name) for name in names)
        return sorted(Block(*map(int, match.groups())) for match in matches if match)

    def write(self, block: Block, parquet: bytes) -> None:
        write_atomically(self._path(block), parquet)

    def read(self, block: Block) -> Traces:
        try:
            with pq.ParquetFile(self._path(block), page_checksum_verification=True) as file:
                table = file.read(["episode", "t", "crashed", *SIGNALS])
            episode = table["episode"].to_numpy()
            shape = (-1, int((episode == episode[0]).sum()))
            signals = {name: table[name].to_numpy().reshape(shape) for name in SIGNALS}
            times, crashed = (table[name].to_numpy().reshape(shape) for name in ("t", "crashed"))
        except (pa.ArrowException, OSError, KeyError, ValueError, IndexError):
            raise Damaged(f"{self._path(block)} is damaged; delete it and run the run's command again") from None
        traces = Traces(episode[:: shape[1]].copy(), times[0].copy(), signals, crashed)
        if self._scenario is None:
            return traces
        return with_wrong_way_crashes(traces, self._scenario["dt"], self._scenario["off_road"])

    def adopt(self, block: Block, donor: "Store", theirs: Block, name: str) -> None:
        """Take `block`'s episodes from another run's block that holds them. Raises `Damaged` if that is."""
        traces = donor.read(theirs)
        if (block.start, block.stop) != (theirs.start, theirs.stop):
            self.write(block, encode(name, select(traces, range(block.start, block.stop))))
            return
        self._traces.mkdir(exist_ok=True)
        try:
            os.link(donor._path(theirs), self._path(block))
        except OSError:
            self.write(block, donor._path(theirs).read_bytes())

    def write_scores(self, block: Block, scores: Scores) -> None:
        sink = io.BytesIO()
        np.savez(sink, **vars(scores))
        write_atomically(self._scores / f"{block.stem}.npz", sink.getvalue())

    def read_scores(self, block: Block) -> Scores:
        path = self._scores / f"{block.stem}.npz"
        try:
            with np.load(path, allow_pickle=False) as arrays:
                columns = dict(arrays)
            columns.setdefault("vacuous", np.zeros_like(columns["satisfied"]))
            is_of_format_1 = "turned_round" not in columns
            return Scores.without_symptoms(**columns) if is_of_format_1 else Scores(**columns)
        except Exception:
            raise InputError(f"{path} is damaged; delete it and run the same command again") from None

    def discard(self, block: Block) -> None:
        self._path(block).unlink(missing_ok=True)

    def prune(self, block: Block, name: str, keep: Collection[int]) -> None:
        """Drop the traces of every episode in a scored block but those in `keep`."""
        if not block.holds_any(keep):
            self.discard(block)
        elif self._path(block).exists():
            traces = self.read(block)
            if not np.isin(traces.episodes, list(keep)).all():
                self.write(block, encode(name, select(traces, keep)))

    def episodes(self, controller: int, wanted: Collection[int]) -> dict[int, dict[str, np.ndarray]]:
        """The signals of those of the `wanted` episodes that are stored."""
        found = {}
        for block in self.blocks():
            if block.controller == controller and block.holds_any(wanted):
                traces = select(self.read(block), wanted)
                for row, episode in enumerate(traces.episodes.tolist()):
                    found[episode] = signals_of(traces, row)
        return found


def signals_of(traces: Traces, row: int) -> dict[str, np.ndarray]:
    """One episode, with `t` and `crashed`."""
    return {"t": traces.t, "crashed": traces.crashed[row]} | {
        name: values[row] for name, values in traces.signals.items()
    }
