"""The folder of `stlrisk stress`: each batch's scores, by which a search resumes, and the failures that it found."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.controllers.source import Source
from stlrisk.risk.arrays import Floats
from stlrisk.risk.stats.splitting import Points

from ..errors import InputError
from .files import write_atomically
from .run_folder import RunFolder
from .traces import Block

KEPT = 20
"""Failures kept for each controller and spec. Those of spec number i are the episodes from i * KEPT on."""
CLOSEST = "closest"
"""The subfolder for the closest episode of a search that found no failure."""


class SearchFolder(RunFolder):
    def __init__(self, path: Path, command: str, identity: dict[str, Any], sources: Sequence[Source]) -> None:
        outputs = ("stress.csv", "failures.csv", "replay.csv", "searches", "draws", CLOSEST)
        super().__init__(path, identity, 0, sources, command, outputs)

    def _controllers_stored(self) -> set[int]:
        searched = {int(folder.name[1:4]) for folder in self.path.glob("searches/c[0-9][0-9][0-9]-*")}
        return searched | super()._controllers_stored()

    def _batch(self, controller: int, spec: int, number: int) -> Path:
        return self.path / "searches" / f"c{controller:03d}-s{spec:03d}" / f"{number:05d}.npy"

    def read_batch(self, controller: int, spec: int, number: int, points: Points) -> Floats | None:
        """The stored scores, if they are those of these points."""
        try:
            fingerprints, scores = np.load(self._batch(controller, spec, number), allow_pickle=False)
        except (OSError, ValueError, EOFError):  # it is driven again
            return None
        return np.array(scores) if np.array_equal(fingerprints, _fingerprints(points)) else None

    def write_batch(self, controller: int, spec: int, number: int, points: Points, scores: Floats) -> None:
        sink = io.BytesIO()
        np.save(sink, np.stack([_fingerprints(points), scores]))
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
