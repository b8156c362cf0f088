"""The folder of `stlrisk stress`: each batch's scores, by which a search resumes, and the failures that it found."""

import io
import re
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.risk.arrays import Floats
from stlrisk.risk.rare.sampler import Points

from ..errors import InputError
from ..shared.manifest import Manifest, method_of
from .files import read_arrays, write_arrays, write_atomically
from .run_folder import SEARCHES, RunFolder
from .traces import Block

KEPT = 20
"""Failures kept for each controller and spec. Those of spec number i are the episodes from i * KEPT on."""
METHOD = 2
"""The version of the search. 1 followed the spec's robustness alone, and 2 follows each way to fail."""

Columns = dict[str, Any]


class SearchFolder(RunFolder):
    def _refuse_other_settings(self, found: Manifest) -> None:
        if method_of(found) > METHOD:
            raise InputError(f"{self.path} was searched by a newer method; upgrade stlrisk to resume it")
        if found.command == "search":  # an earlier method is no other setting
            settings = found.identity.settings | {"method": METHOD}
            found = replace(found, identity=replace(found.identity, settings=settings))
        super()._refuse_other_settings(found)

    def _batch(self, controller: int, spec: int, number: int) -> Path:
        return self.path / SEARCHES / f"c{controller:03d}-s{spec:03d}" / f"{number:05d}.npy"

    def _parts(self, controller: int, spec: int, number: int) -> Path:
        """The folder of a batch's finished parts, until the batch is whole. Each file is named for its rows."""
        return self._batch(controller, spec, number).with_suffix(".parts")

    def batches_begun(self, controller: int, spec: int) -> int:
        """Count the batches up to the last of which anything is stored."""
        names = (path.stem for path in self._batch(controller, spec, 0).parent.glob("*"))
        return max((int(name) + 1 for name in names if name.isdecimal()), default=0)

    def read_batch(self, controller: int, spec: int, number: int, points: Points) -> Columns | None:
        """The columns of a stored batch, if it is whole and is that of these points. Otherwise it is driven again."""
        return self._read(self._batch(controller, spec, number), points)

    def write_batch(self, controller: int, spec: int, number: int, points: Points, columns: Columns) -> None:
        self._write(self._batch(controller, spec, number), points, columns)
        shutil.rmtree(self._parts(controller, spec, number), ignore_errors=True)

    def read_parts(self, controller: int, spec: int, number: int, points: Points) -> dict[Block, Columns]:
        """The stored parts of the batch of these points, by their rows. They neither overlap nor make up the whole."""
        parts: dict[Block, Columns] = {}
        taken = np.zeros(len(points.seeds), bool)
        for path in sorted(self._parts(controller, spec, number).glob("*.npy")):
            if found := re.fullmatch(r"(\d+)-(\d+)", path.stem):
                rows = slice(int(found[1]), int(found[2]))
                columns = self._read(path, points.take(rows))
                if columns and not taken[rows].any() and len(taken[rows]) < np.count_nonzero(~taken):
                    parts[Block(controller, rows.start, rows.stop)] = columns
                    taken[rows] = True
        return parts

    def write_part(
        self, controller: int, spec: int, number: int, rows: Block, points: Points, columns: Columns
    ) -> None:
        """Store the columns of some rows of the batch of these points."""
        path = self._parts(controller, spec, number) / f"{rows.start}-{rows.stop}.npy"
        self._write(path, points.take(slice(rows.start, rows.stop)), columns)

    def _read(self, path: Path, points: Points) -> Columns | None:
        try:
            stored = np.load(path, allow_pickle=False)
            if method_of(self.manifest) == 1:
                columns = dict(zip(("fingerprint", "signed"), stored, strict=True))
            else:
                columns = {name: stored[name] for name in stored.dtype.names}
            is_of_these_points = np.array_equal(columns.pop("fingerprint"), _fingerprints(points))
        except (OSError, ValueError, EOFError, TypeError, KeyError):
            return None
        return columns if is_of_these_points else None

    def _write(self, path: Path, points: Points, columns: Columns) -> None:
        """Store a record for each episode, or under the first method a row of fingerprints and a row of scores."""
        columns = {"fingerprint": _fingerprints(points)} | columns
        if method_of(self.manifest) == 1:
            stored = np.stack([columns["fingerprint"], columns["signed"]])
        else:
            stored = np.empty(len(points.seeds), [(name, each.dtype, each.shape[1:]) for name, each in columns.items()])
            for name, column in columns.items():
                stored[name] = column
        sink = io.BytesIO()
        np.save(sink, stored)
        write_atomically(path, sink.getvalue())

    def write_draws(self, block: Block, points: Points) -> None:
        write_arrays(self.path / "draws" / f"{block.stem}.npz", points._asdict())


def read_draws(folder: Path, block: Block) -> Points:
    """The random numbers of the episodes that a search kept."""
    remedy = "run the search's command again to restore it"
    arrays = read_arrays(folder / "draws" / f"{block.stem}.npz", *Points._fields, remedy=remedy)
    return Points(arrays["normals"], arrays["seeds"])


def _fingerprints(points: Points) -> Floats:
    """One random number of each point, which tells whether a stored batch is of the same points."""
    return points.normals[:, 0] if points.normals.size else points.seeds[:, 0].astype(float)
