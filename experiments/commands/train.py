"""`stlrisk train`: collect the expert's drives and fit the networks."""

import io
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from stlrisk.controllers.loading import single_threaded
from stlrisk.controllers.paper import builtin
from stlrisk.controllers.paper.recipe import weaving
from stlrisk.controllers.paper.training import IMAGE_EVERY, train_networks
from stlrisk.sim import Traces
from stlrisk.sim.controller import DEFAULT_IMAGE
from stlrisk.sim.draws import TRAINING
from stlrisk.sim.traces import SIGNALS, Recording, join

from ..driving.backend import Backend
from ..driving.cluster import Clusters
from ..driving.jobs import Drive, block_size, missing_blocks
from ..errors import InputError
from ..report import terminal, tracking
from ..report.tables import retry_notes
from ..settings import overrides
from ..settings.compose import compose, flatten
from ..settings.config import TrainConfig
from ..settings.scenarios import Setting, make_setting
from ..settings.schema import build
from ..storage.folder import Folder, new_path, write_atomically


def train(*arguments: str) -> Path:
    """Do what `stlrisk train` does. Returns the folder to pass as `weights`."""
    data = compose("train", overrides.parse(arguments))
    config = build(TrainConfig, data)
    setting = make_setting(config.scenario, config.sim)
    identity = {**setting.identity, "seed": config.seed, "training": asdict(config.training)}
    folder = Folder(new_path(config.out), "training", identity)
    folder.check()
    tracker = tracking.connect(config)
    for note in setting.notes:
        terminal.note(note)
    with Clusters() as clusters, folder.locked():
        backend = Backend(setting, config, clusters, threaded=True)
        with backend.session():
            backend.preflight()
            folder.begin(data, simulator=setting.simulator)
            terminal.say(f"Saving to {folder.path}; to resume, repeat the command with out={folder.path}")
            drives, camera_drives = _collect(config, setting, backend, folder)
        metrics, held_out = [], {}
        with single_threaded():
            for trained in train_networks(drives, camera_drives, config.training, config.seed):
                weights = io.BytesIO()
                torch.save(trained.network.state_dict(), weights)
                write_atomically(folder.path / f"{trained.name}.pt", weights.getvalue())
                held_out[trained.name] = trained.held_out
                metrics += [(f"{trained.name}/loss", loss, step) for step, loss in trained.curve]
                metrics += [(f"{trained.name}/held_out/{key}", value, 0) for key, value in trained.held_out.items()]
                terminal.say(
                    f"{trained.name}, held out: {', '.join(f'{k} {v:.4f}' for k, v in trained.held_out.items())}"
                )
        card = {"format": builtin.FORMAT, "simulator": setting.simulator, "held_out": held_out, "config": identity}
        write_atomically(folder.path / builtin.CARD, json.dumps(card | {"torch": torch.__version__}, indent=1) + "\n")
        folder.update(complete=True)
        for note in retry_notes(folder.manifest):
            terminal.note(note)
        if tracker:
            files = [folder.path / builtin.CARD, *(folder.path / f"{name}.pt" for name in held_out)]
            name = f"train {folder.path.resolve().name}"
            tracker.log(tracking.Entry(folder.manifest["id"], name, flatten(identity), metrics, files))
    terminal.say(
        f"Trained on {setting.simulator}. Use these with: stlrisk run sim={setting.simulator} weights={folder.path}"
    )
    return folder.path


def _collect(config: TrainConfig, setting: Setting, backend: Backend, folder: Folder) -> tuple[Traces, Traces]:
    """The plain and the camera drives. Each block is saved as it ends, so the command can resume."""
    recipe, expert = config.training, builtin.builtin_source("expert")
    kinds = [
        (recipe.drives, setting.scenario, None),
        (recipe.camera_drives, weaving(setting.scenario), Recording(DEFAULT_IMAGE, IMAGE_EVERY)),
    ]
    jobs = [
        Drive(block, expert, scenario, config.seed, TRAINING + kind, recording)
        for kind, (count, scenario, recording) in enumerate(kinds)
        for block in missing_blocks(kind, [], count, block_size(setting, DEFAULT_IMAGE))
    ]
    paths = {job: folder.path / "drives" / f"{job.block.stem}.npz" for job in jobs}
    missing = [job for job in jobs if not paths[job].exists()]
    with terminal.progress("expert drives", sum(job.block.stop - job.block.start for job in missing)) as advance:

        def save(job: Drive, traces: Traces) -> None:
            arrays = {key: value for key, value in vars(traces).items() if isinstance(value, np.ndarray)}
            sink = io.BytesIO()
            np.savez(sink, allow_pickle=False, **arrays, **traces.signals)
            write_atomically(paths[job], sink.getvalue())
            advance(len(traces.episodes))

        backend.run(missing, save, folder)
    plain, camera = (join([_read(paths[job]) for job in jobs if job.block.controller == kind]) for kind in (0, 1))
    return plain, camera


def _read(path: Path) -> Traces:
    try:
        with np.load(path, allow_pickle=False) as file:
            signals = {name: file[name] for name in SIGNALS}
            return Traces(file["episodes"], file["t"], signals, file["crashed"], file.get("images"))
    except Exception:
        raise InputError(f"{path} is damaged; delete it and run the same command again") from None
