"""The folder of `stlrisk stress`: each batch's scores, by which a search resumes, and the failures that it found."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.controllers.source import Source
from stlrisk.risk.arrays import Floats
from stlrisk.risk.rare.sampler import Outcomes, Points

from ..errors import InputError
from ..judging.margins import Batch
from ..judging.scores import Scores
from .files import write_atomically
from .manifest import Manifest
from .run_folder import RunFolder
from .traces import Block

KEPT = 20
"""Failures kept for each controller and spec. Those of spec number i are the episodes from i * KEPT on."""
CLOSEST = "closest"
"""The subfolder for the closest episode of a search that found no failure."""
METHOD = 2
"""The version of the search. 1 followed the spec's robustness alone, and 2 follows each way to fail."""


def method_of(manifest: Manifest) -> int:
    """The version with which a search was begun, and so with which it resumes. The first was not recorded."""
    return int(manifest.identity.get("method", 1))


class SearchFolder(RunFolder):
    def __init__(self, path: Path, command: str, identity: dict[str, Any], sources: Sequence[Source]) -> None:
        outputs = ("stress.csv", "failures.csv", "replay.csv", "searches", "draws", CLOSEST)
        super().__init__(path, identity, 0, sources, command, outputs)

    def _refuse_other_settings(self, found: Manifest) -> None:
        if method_of(found) > METHOD:
            raise InputError(f"{self.path} was searched by a newer method; upgrade stlrisk to resume it")
        if found.command == "search":  # an earlier method is no other setting
            found = replace(found, identity=found.identity | {"method": METHOD})
        super()._refuse_other_settings(found)

    def _controllers_stored(self) -> set[int]:
        searched = {int(folder.name[1:4]) for folder in self.path.glob("searches/c[0-9][0-9][0-9]-*")}
        return searched | super()._controllers_stored()

    def _batch(self, controller: int, spec: int, number: int) -> Path:
        return self.path / "searches" / f"c{controller:03d}-s{spec:03d}" / f"{number:05d}.npy"

    def read_batch(self, controller: int, spec: int, number: int, points: Points) -> Batch | None:
        """The stored batch, if it is whole and is that of these points. Otherwise it must be driven again."""
        try:
            stored = np.load(self._batch(controller, spec, number), allow_pickle=False)
            if method_of(self.manifest) == 1:
                fingerprints, scores = stored
                batch = Batch(Outcomes(scores, scores[:, None]), None)
            else:
                columns = {name: stored[name] for name in stored.dtype.names}
                fingerprints, margins = columns.pop("fingerprint"), columns.pop("margins")
                batch = Batch.of(Scores(**columns), margins)
        except (OSError, ValueError, EOFError, TypeError, KeyError):
            return None
        return batch if np.array_equal(fingerprints, _fingerprints(points)) else None

    def write_batch(self, controller: int, spec: int, number: int, points: Points, batch: Batch) -> None:
        """Store a record for each episode, or under the first method a row of fingerprints and a row of scores."""
        if method_of(self.manifest) == 1:
            stored = np.stack([_fingerprints(points), batch.outcomes.scores])
        else:
            columns = {"fingerprint": _fingerprints(points), "margins": batch.outcomes.margins, **vars(batch.scores)}
            stored = np.empty(len(points.seeds), [(name, each.dtype, each.shape[1:]) for name, each in columns.items()])
            for name, column in columns.items():
                stored[name] = column
        sink = io.BytesIO()
        np.save(sink, stored)
        write_atomically(self._batch(controller, spec, number), sink.getvalue())


def _fingerprints(points: Points) -> Floats:
    return points.normals[:, 0].copy()


def write_draws(folder: Path, block: Block, points: Points) -> None:
    sink = io.BytesIO()
    np.savez(sink, normals=points.normals, seeds=points.seeds)
    write_atomically(folder / "draws" / f"{block.stem}.npz", sink.getvalue())


def read_draws(folder: Path, block: Block) -> Points:
    path = folder / "draws" / f"{block.stem}.npz"
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return Points(arrays["normals"], arrays["seeds"])
    except Exception:
        raise InputError(f"{path} is missing or damaged; run the search's command again to restore it") from None
