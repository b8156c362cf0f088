"""`stlrisk train`: collect the expert's drives and fit the networks."""

import io
import itertools
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from stlrisk.controllers.paper import builtin
from stlrisk.controllers.paper.training import Trained, train_networks
from stlrisk.controllers.threads import single_threaded

from .. import console
from ..driving.backend import Backend
from ..driving.resources import Resources
from ..judging.runs import trace_warnings
from ..paper.demonstrations import Demonstrations
from ..planning.car.set_up import car_simulator
from ..reporting import tracking
from ..settings.compose import compose
from ..settings.config import TrainConfig
from ..settings.request import Nested, PathLike, request_for
from ..settings.schema import build
from ..shared.manifest import Identity
from ..storage.files import write_atomically
from ..storage.folder import Folder, new_path
from ..storage.formats import with_defaults_of_its_format

_WEIGHTS = sorted({f"{network}.pt" for networks in builtin.NETWORKS.values() for network in networks})


def train(
    *arguments: str,
    sim: Nested = None,
    scenario: Nested = None,
    training: Nested = None,
    seed: int | None = None,
    out: PathLike | None = None,
    **keys: Any,
) -> Path:
    """Do what `stlrisk train` does: collect the expert's drives and fit the built-in controllers' networks.

    Every key of the command is a keyword, or a "KEY=VALUE" string. It returns the folder to give `run` as `weights`.

    >>> weights = train(out="my_weights", seed=1)  # doctest: +SKIP
    """
    request = request_for(**locals())
    given = request.overrides
    data = with_defaults_of_its_format(compose("train", given), [override.key for override in given])
    config = build(TrainConfig, data)
    simulator = car_simulator(config.scenario, config.sim)
    identity = Identity(simulator.identity | {"seed": config.seed, "training": asdict(config.training)})
    folder = Folder(new_path(config.out), "training", identity, outputs=_WEIGHTS)
    folder.check()
    demonstrations = Demonstrations(config, simulator, folder.path)
    tracker = tracking.connect(config)
    for warning in simulator.warnings:
        console.note(warning)
    with Resources() as resources, folder.locked():
        with Backend(simulator, config, resources) as backend:
            backend.preflight()
            folder.manifest.simulator.name = simulator.layout.name
            folder.begin(data)
            console.say_how_to_resume(folder.path)
            drives, camera_drives = demonstrations.collect(backend, folder)
        networks = []
        with single_threaded():
            kmh = simulator.scenario.speed_kmh
            for trained in train_networks(drives, camera_drives, config.training, config.seed, kmh):
                _save(folder.path, trained)
                networks.append(trained)
        _write_card(folder, networks)
        folder.finish()
        for warning in trace_warnings(folder.manifest):
            console.note(warning)
        if tracker:
            tracker.log(_entry(folder, networks), folder.path)
    name = simulator.layout.name
    console.say(f"Trained on {name}. Use these with: stlrisk run sim={name} weights={folder.path}")
    return folder.path


def _save(folder: Path, trained: Trained) -> None:
    sink = io.BytesIO()
    torch.save(trained.network.state_dict(), sink)
    path = folder / f"{trained.name}.pt"
    if path.exists() and path.read_bytes() != sink.getvalue():  # the user may have put their own there
        names = (path.with_suffix(f".before{number}.pt") for number in itertools.count(1))
        aside = path.rename(next(name for name in names if not name.exists()))
        console.note(f"{path} was not what this training gives, so it is kept as {aside.name}.")
    write_atomically(path, sink.getvalue())
    errors = ", ".join(f"{name} {value:.4f}" for name, value in trained.held_out.items())
    console.say(f"{trained.name}, held out: {errors}")


def _write_card(folder: Folder, networks: list[Trained]) -> None:
    card = {
        "format": builtin.FORMAT,
        "simulator": folder.manifest.simulator.name,
        "held_out": {trained.name: trained.held_out for trained in networks},
        "config": folder.manifest.identity.settings,
        "torch": torch.__version__,
    }
    write_atomically(folder.path / builtin.CARD, json.dumps(card, indent=1) + "\n")


def _entry(folder: Folder, networks: list[Trained]) -> tracking.Entry:
    metrics = []
    for trained in networks:
        metrics += [(f"{trained.name}/loss", loss, step) for step, loss in trained.curve]
        metrics += [(f"{trained.name}/held_out/{name}", value, 0) for name, value in trained.held_out.items()]
    return tracking.Entry(
        key=folder.manifest.id,
        name=f"train {folder.path.resolve().name}",
        params=folder.manifest.identity.flattened(),
        metrics=metrics,
        artifacts=[folder.path / name for name in (builtin.CARD, *_WEIGHTS)],
    )
