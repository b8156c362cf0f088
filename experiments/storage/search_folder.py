"""The folder of `stlrisk stress`: each batch's scores, by which a search resumes, and the failures that it found."""

import io
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stlrisk.risk.arrays import Floats
from stlrisk.risk.rare.sampler import Points
from stlrisk.sim.simulator import Candidate, Episodes, SeededEpisodes, SteeredEpisodes
from stlrisk.sim.traces import Traces

from .. import console
from ..errors import InputError
from ..shared.blocks import Batch, Block
from ..shared.manifest import Manifest
from .files import read_arrays, write_arrays, write_atomically
from .formats import as_of_todays_search
from .run_folder import CLOSEST, SEARCHES, RunFolder
from .traces import blocks_in, encode

KEPT = 20
"""Failures kept for each controller and spec. Those of spec number i are the episodes from i * KEPT on."""


class SearchFolder(RunFolder):
    def _refuse_other_settings(self, found: Manifest) -> None:
        super()._refuse_other_settings(as_of_todays_search(found, self.path))

    def batches(self, controller: int, spec: int) -> "BatchFiles":
        folder = self.path / SEARCHES / f"c{controller:03d}-s{spec:03d}"
        return BatchFiles(folder, controller, self.manifest.methods.follows_each_way)

    def keep_points(self, controller: int, spec: int, points: Points) -> Block:
        """Store the random numbers of a search's examples, and return the block that those are to be."""
        block = Block(controller, spec * KEPT, spec * KEPT + len(points.seeds))
        write_arrays(self.path / "draws" / f"{block.stem}.npz", points._asdict())
        return block

    def keep_traces(self, block: Block, traces: Traces, are_failures: bool) -> None:
        store = self.store("traces" if are_failures else CLOSEST)
        store.write(block, encode(self.comparison.controllers[block.controller], traces, store.layout, searched=True))

    def failures(self, controllers: Sequence[Candidate], specs: Sequence[str], most: int) -> dict[Block, Points]:
        """The least robust failures, up to `most` for each of these controllers and specs.

        Each has a block of its own, numbered as in a folder of just these.
        """
        own = self.comparison
        names = [controller.name for controller in controllers]
        found = {}
        for kept in blocks_in(self.path / "traces"):
            name = own.controllers[kept.controller]
            spec = own.spec_names[kept.start // KEPT]
            if name not in names or spec not in specs:
                continue
            index = names.index(name)
            if controllers[index].digest != own.digests[name]:
                console.note(f"{name} has other weights or code than in the search, so it may well not fail.")
            points = _read_points(self.path, kept)
            for row in range(min(most, len(points.seeds))):
                episode = specs.index(spec) * KEPT + row
                found[Block(index, episode, episode + 1)] = points.take(slice(row, row + 1))
        if not found:
            raise InputError(f"{self.path} holds no failure of these controllers and specs; search with more episodes")
        return found


@dataclass(frozen=True)
class BatchFiles:
    """The stored batches of one search. One that is damaged, or is not of the `points` asked for, is driven again."""

    folder: Path
    controller: int
    has_each_way: bool  # a margin for each way to fail, and not the spec's robustness alone

    def _file(self, number: int) -> Path:
        return self.folder / f"{number:05d}.npy"

    def _parts(self, number: int) -> Path:
        """The folder of a batch's finished parts, until the batch is whole. Each file is named for its rows."""
        return self._file(number).with_suffix(".parts")

    def read(self, number: int, points: Points) -> Batch | None:
        return self._read(self._file(number), points)

    def write(self, number: int, points: Points, batch: Batch) -> None:
        self._write(self._file(number), points, batch)
        shutil.rmtree(self._parts(number), ignore_errors=True)

    def read_parts(self, number: int, points: Points) -> dict[Block, Batch]:
        """The stored parts of a batch, by their rows. They neither overlap nor make up the whole."""
        parts = {}
        taken = np.zeros(len(points.seeds), bool)
        for path in sorted(self._parts(number).glob("*.npy")):
            if found := re.fullmatch(r"(\d+)-(\d+)", path.stem):
                rows = slice(int(found[1]), int(found[2]))
                part = self._read(path, points.take(rows))
                leaves_some = len(taken[rows]) < np.count_nonzero(~taken)
                if part and leaves_some and not taken[rows].any():
                    parts[Block(self.controller, rows.start, rows.stop)] = part
                    taken[rows] = True
        return parts

    def write_part(self, number: int, points: Points, rows: Block, part: Batch) -> None:
        """Store some rows of the batch of these points."""
        path = self._parts(number) / f"{rows.start}-{rows.stop}.npy"
        self._write(path, points.take(slice(rows.start, rows.stop)), part)

    def _read(self, path: Path, points: Points) -> Batch | None:
        try:
            stored = np.load(path, allow_pickle=False)
            if not self.has_each_way:
                columns = dict(zip(("fingerprint", "signed"), stored, strict=True))
            else:
                columns = {name: stored[name] for name in stored.dtype.names}
            is_of_these_points = np.array_equal(columns.pop("fingerprint"), _fingerprints(points))
            return Batch.from_columns(columns) if is_of_these_points else None
        except (OSError, ValueError, EOFError, TypeError, KeyError):
            return None

    def _write(self, path: Path, points: Points, batch: Batch) -> None:
        """Store a record for each episode, or with one margin a row of fingerprints and a row of scores."""
        columns = {"fingerprint": _fingerprints(points)} | batch.columns()
        if not self.has_each_way:
            stored = np.stack([columns["fingerprint"], columns["signed"]])
        else:
            stored = np.empty(len(points.seeds), [(name, each.dtype, each.shape[1:]) for name, each in columns.items()])
            for name, column in columns.items():
                stored[name] = column
        sink = io.BytesIO()
        np.save(sink, stored)
        write_atomically(path, sink.getvalue())


def episode_in(folder: RunFolder, controller: int, number: int) -> Episodes:
    """What a simulator needs to drive a stored episode of a run or a search again."""
    seed = folder.comparison.seed
    if folder.manifest.command == "run":
        return SeededEpisodes([number], seed)
    for block in blocks_in(folder.path / "draws", controller):
        if number in block.episodes:
            row = number - block.start
            return SteeredEpisodes([number], seed, *_read_points(folder.path, block).take(slice(row, row + 1)))
    raise InputError("the folder lacks its random numbers; explain the search itself")


def _read_points(folder: Path, block: Block) -> Points:
    """The random numbers of the episodes that a search kept."""
    remedy = "run the search's command again to restore it"
    arrays = read_arrays(folder / "draws" / f"{block.stem}.npz", *Points._fields, remedy=remedy)
    return Points(arrays["normals"], arrays["seeds"])


def _fingerprints(points: Points) -> Floats:
    """One random number of each point, which tells whether a stored batch is of the same points."""
    return points.normals[:, 0] if points.normals.size else points.seeds[:, 0].astype(float)
