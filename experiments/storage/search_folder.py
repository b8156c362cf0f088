"""The folder of `stlrisk stress`: each batch's scores, by which a search resumes, and the failures that it found."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.risk.arrays import Floats
from stlrisk.risk.rare.sampler import Points

from ..errors import InputError
from .files import read_arrays, write_arrays, write_atomically
from .manifest import Manifest
from .run_folder import SEARCHES, RunFolder
from .traces import Block

KEPT = 20
"""Failures kept for each controller and spec. Those of spec number i are the episodes from i * KEPT on."""
METHOD = 2
"""The version of the search. 1 followed the spec's robustness alone, and 2 follows each way to fail."""


def method_of(manifest: Manifest) -> int:
    """The version with which a search was begun, and so with which it resumes. The first was not recorded."""
    return int(manifest.identity.settings.get("method", 1))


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

    def read_batch(self, controller: int, spec: int, number: int, points: Points) -> dict[str, Any] | None:
        """The columns of a stored batch, if it is whole and is that of these points. Otherwise it is driven again."""
        try:
            stored = np.load(self._batch(controller, spec, number), allow_pickle=False)
            if method_of(self.manifest) == 1:
                columns = dict(zip(("fingerprint", "signed"), stored, strict=True))
            else:
                columns = {name: stored[name] for name in stored.dtype.names}
            is_of_these_points = np.array_equal(columns.pop("fingerprint"), _fingerprints(points))
        except (OSError, ValueError, EOFError, TypeError, KeyError):
            return None
        return columns if is_of_these_points else None

    def write_batch(self, controller: int, spec: int, number: int, points: Points, columns: dict[str, Any]) -> None:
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
        write_atomically(self._batch(controller, spec, number), sink.getvalue())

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
