"""The expert's drives that training learns from. Each block is saved as it ends, so the command can resume."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.controllers.candidates import BuiltIn
from stlrisk.controllers.paper.builtin import builtin_source
from stlrisk.controllers.paper.expert import Expert
from stlrisk.controllers.paper.recipe import IMAGE_EVERY, weaving
from stlrisk.sim import Scenario, Traces
from stlrisk.sim.car_simulator import CarRunner, CarSimulator, advice_on_blocked_start
from stlrisk.sim.errors import BlockedStart
from stlrisk.sim.loop.controller import DEFAULT_IMAGE, MAX_STEER
from stlrisk.sim.loop.episode import FIRST_SIGNALS
from stlrisk.sim.scene.car import car_from_physics
from stlrisk.sim.scene.draws import TRAINING, draw
from stlrisk.sim.simulation import drive
from stlrisk.sim.simulator import Runner
from stlrisk.sim.traces import Recording, join

from .. import console
from ..driving.backend import Backend
from ..errors import InputError
from ..planning.disk import require_room
from ..settings.config import TrainConfig
from ..shared.blocks import Block, missing_blocks
from ..storage.files import read_arrays, write_arrays
from ..storage.folder import Folder

_PLAIN, _CAMERA = 0, 1  # the kinds of drive, which take the place of a block's controller
_BYTES_PER_SAMPLE = 8 * len(FIRST_SIGNALS) + 1
_MOST_REDRAWS = 20
_STREAMS_APART = 1000


class _FilmedExpert(BuiltIn):
    """The expert with a camera. It is only used to ask the simulator how large a batch with images may be."""

    camera = DEFAULT_IMAGE


@dataclass(frozen=True, eq=False)
class _Demonstration:
    block: Block
    scenario: Scenario
    seed: int
    recording: Recording | None

    def __str__(self) -> str:
        return f"the expert's drives from number {self.block.start}"

    def __call__(self, runner: Runner[Any]) -> Traces:
        """Drive the block. A blocked start is drawn again, which training can afford."""
        assert isinstance(runner, CarRunner)
        for redraw in range(_MOST_REDRAWS):
            stream = TRAINING + self.block.controller + redraw * _STREAMS_APART
            draws = draw(self.scenario, self.seed, stream, self.block.episodes)
            try:
                return drive(Expert, self.scenario, draws, runner.vehicles, "expert", self.recording)
            except BlockedStart as error:
                advice = advice_on_blocked_start(error, self.scenario, draws, "expert")
        raise InputError(advice)


class Demonstrations:
    def __init__(self, config: TrainConfig, simulator: CarSimulator, path: Path) -> None:
        """Plan the drives, and refuse them if they will not fit the disk."""
        recipe = config.training
        scenario = self._scenario = simulator.scenario
        self._folder = path / "drives"
        frame_bytes = 3 * math.prod(DEFAULT_IMAGE) // IMAGE_EVERY
        per_sample = (recipe.drives + recipe.camera_drives) * _BYTES_PER_SAMPLE + recipe.camera_drives * frame_bytes
        saved = sum(file.stat().st_size for file in self._folder.glob("*.npz"))
        require_room(path, per_sample * scenario.samples - saved, "fewer training.drives")
        kinds = [
            (_PLAIN, recipe.drives, scenario, None),
            (_CAMERA, recipe.camera_drives, weaving(scenario), Recording(DEFAULT_IMAGE, IMAGE_EVERY)),
        ]
        size = simulator.batch_size(_FilmedExpert("expert", builtin_source("expert")))
        self._jobs = [
            _Demonstration(block, own_scenario, config.seed, recording)
            for kind, count, own_scenario, recording in kinds
            for block in missing_blocks(kind, [], count, size)
        ]

    def collect(self, backend: Backend, folder: Folder) -> tuple[Traces, Traces]:
        """Drive what the folder lacks, and return the plain drives and those with images."""
        missing = [job for job in self._jobs if not self._path(job).exists()]
        with console.progress("expert drives", sum(len(job.block.episodes) for job in missing)) as advance:

            def save(job: _Demonstration, traces: Traces) -> None:
                arrays = {key: value for key, value in vars(traces).items() if isinstance(value, np.ndarray)}
                write_arrays(self._path(job), arrays | {name: traces.signals[name] for name in FIRST_SIGNALS})
                advance(len(traces.episodes))

            backend.run(missing, save, folder)
        return self._with_angles(self._read(_PLAIN), folder), self._read(_CAMERA)

    def _with_angles(self, drives: Traces, folder: Folder) -> Traces:
        """Replace the expert's commands, which are CARLA's steer, by the bicycle angles that the networks learn."""
        car = self._scenario.car
        if servers := folder.manifest.simulator.servers:
            car = car_from_physics(next(server["physics"] for server in servers.values() if "physics" in server))
        if car is None or self._scenario.steering == "corrected":
            return drives
        angles = car.angle_for(drives.signals["u"] / MAX_STEER, drives.signals["v"])
        return replace(drives, signals=drives.signals | {"u": angles})

    def _read(self, kind: int) -> Traces:
        parts = []
        for job in self._jobs:
            if job.block.controller == kind:
                file = read_arrays(self._path(job), "episodes", "t", "crashed", *FIRST_SIGNALS)
                signals = {name: file[name] for name in FIRST_SIGNALS}
                parts.append(Traces(file["episodes"], file["t"], signals, file["crashed"], file.get("images")))
        return join(parts)

    def _path(self, job: _Demonstration) -> Path:
        return self._folder / f"{job.block.stem}.npz"
