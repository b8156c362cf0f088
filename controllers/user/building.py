"""Builds a user's controller from its `Source`. This runs their code."""

import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stlrisk.sim import Controller, ControllerError
from stlrisk.sim.loop.controller import describe, with_arguments_bound

from ..card import ModelCard
from ..source import Source
from .arguments import taken_by, with_arguments
from .models.calling import model_controller
from .models.environment_card import with_known_scaling
from .models.onnx_files import load_onnx
from .models.sb3_files import load_sb3
from .modules import Modules


def build(source: Source, modules: Modules) -> tuple[Controller, dict[str, Any]]:
    """Load what `source` names, and also return the arguments that it took. Call this inside `with modules`."""
    if source.card is not None:
        return _from_model(source, source.card, modules), {}
    found = pickle.loads(source.pickled) if source.kind == "object" else modules.load(source.entry)
    controller = with_arguments_bound(found)
    arguments = taken_by(controller, source.arguments)
    return with_arguments(controller, arguments), arguments


def _from_model(source: Source, card: ModelCard, modules: Modules) -> Controller:
    path = modules.folder / source.entry
    members = _members(path)
    if {"data", "policy.pth"} <= set(members):
        return model_controller(*load_sb3(path, card, modules.folder))
    if card.vec_normalize:
        raise ControllerError(
            "vec_normalize is for a Stable-Baselines3 zip; give an export's statistics as `normalise`"
        )
    if path.suffix.lower() == ".onnx":
        ways = load_onnx(path, card)
    else:
        from .models.torch_files import load_torch

        ways = load_torch(path, members, card, modules)
    return model_controller(ways, with_known_scaling(ways[0].graph, card))


def _members(path: Path) -> list[str]:
    """List the files in a zip archive, which tell its format better than its suffix does. Other files have none."""
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


@contextmanager
def blamed(source: Source) -> Iterator[None]:
    """Turn whatever a controller raises into one message that names it."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise ControllerError(f"controller {source.name!r} cannot be used: {describe(error)}") from error
