"""The expert's drives that training learns from. Each block is saved as it ends, so the command can resume."""

import io
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from stlrisk.controllers.paper.builtin import builtin_source
from stlrisk.controllers.paper.recipe import IMAGE_EVERY, weaving
from stlrisk.controllers.user.hosts import Driven
from stlrisk.sim import Traces
from stlrisk.sim.car import car_from_physics
from stlrisk.sim.controller import DEFAULT_IMAGE, MAX_STEER
from stlrisk.sim.draws import TRAINING
from stlrisk.sim.traces import SIGNALS, Recording, join

from .. import console
from ..errors import InputError
from ..settings.config import TrainConfig
from ..settings.scenarios import Venue
from ..storage.files import write_atomically
from ..storage.folder import Folder
from .backend import Backend
from .disk import require_room
from .jobs import Drive, block_size, missing_blocks

_PLAIN, _CAMERA = 0, 1
_BYTES_PER_SAMPLE = 8 * len(SIGNALS) + 1


class Demonstrations:
    def __init__(self, config: TrainConfig, venue: Venue, path: Path) -> None:
        """Refuses drives that will not fit the disk."""
        recipe = config.training
        self._scenario = venue.scenario
        self._folder = path / "drives"
        frame_bytes = 3 * math.prod(DEFAULT_IMAGE) // IMAGE_EVERY
        per_sample = (recipe.drives + recipe.camera_drives) * _BYTES_PER_SAMPLE + recipe.camera_drives * frame_bytes
        saved = sum(file.stat().st_size for file in self._folder.glob("*.npz"))
        require_room(path, per_sample * venue.scenario.samples - saved, "fewer training.drives")
        kinds = [
            (_PLAIN, recipe.drives, venue.scenario, None),
            (_CAMERA, recipe.camera_drives, weaving(venue.scenario), Recording(DEFAULT_IMAGE, IMAGE_EVERY)),
        ]
        expert = builtin_source("expert")
        self._jobs = [
            Drive(block, expert, scenario, config.seed, TRAINING + kind, recording)
            for kind, count, scenario, recording in kinds
            for block in missing_blocks(kind, [], count, block_size(venue, DEFAULT_IMAGE))
        ]

    def collect(self, backend: Backend, folder: Folder) -> tuple[Traces, Traces]:
        """The plain and the camera drives."""
        missing = [job for job in self._jobs if not self._path(job).exists()]
        with console.progress("expert drives", sum(job.block.stop - job.block.start for job in missing)) as advance:

            def save(job: Drive, driven: Driven) -> None:
                _write(self._path(job), driven.traces)
                advance(len(driven.traces.episodes))

            backend.run(missing, save, folder)
        return self._with_angles(self._joined(_PLAIN), folder), self._joined(_CAMERA)

    def _with_angles(self, drives: Traces, folder: Folder) -> Traces:
        """The expert commands CARLA's steer, and the networks learn the bicycle angles that this gave."""
        car = self._scenario.car
        if servers := folder.manifest.carla:
            car = car_from_physics(next(server["physics"] for server in servers.values() if "physics" in server))
        if car is None or self._scenario.steering == "corrected":
            return drives
        angles = car.angle_for(drives.signals["u"] / MAX_STEER, drives.signals["v"])
        return replace(drives, signals=drives.signals | {"u": angles})

    def _joined(self, kind: int) -> Traces:
        return join([_read(self._path(job)) for job in self._jobs if job.block.controller == kind])

    def _path(self, job: Drive) -> Path:
        return self._folder / f"{job.block.stem}.npz"


def _write(path: Path, traces: Traces) -> None:
    arrays = {key: value for key, value in vars(traces).items() if isinstance(value, np.ndarray)}
    sink = io.BytesIO()
    np.savez(sink, allow_pickle=False, **arrays, **traces.signals)
    write_atomically(path, sink.getvalue())


def _read(path: Path) -> Traces:
    try:
        with np.load(path, allow_pickle=False) as file:
            signals = {name: file[name] for name in SIGNALS}
            return Traces(file["episodes"], file["t"], signals, file["crashed"], file.get("images"))
    except Exception:
        raise InputError(f"{path} is damaged; delete it and run the same command again") from None
