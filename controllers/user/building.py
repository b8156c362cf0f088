"""Builds a user's controller from its `Source`. This runs their code."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stlrisk.sim import Controller, ControllerError
from stlrisk.sim.kit.models import Format, format_of
from stlrisk.sim.kit.modules import IsolatedModules
from stlrisk.sim.loop.controller import describe, with_arguments_bound

from ..card import ModelCard
from ..source import Source
from .arguments import taken_by, with_arguments
from .models.calling import model_controller
from .models.environment_card import with_known_scaling
from .models.onnx_files import load_onnx
from .models.sb3_files import load_sb3


def build(source: Source, modules: IsolatedModules) -> tuple[Controller, dict[str, Any]]:
    """Load what `source` names, and also return the arguments that it took. Call this inside `with modules`."""
    if source.card is not None:
        return _from_model(source, source.card, modules), {}
    found = pickle.loads(source.pickled) if source.kind == "object" else modules.load(source.entry)
    controller = with_arguments_bound(found)
    arguments = taken_by(controller, source.arguments)
    return with_arguments(controller, arguments), arguments


def _from_model(source: Source, card: ModelCard, modules: IsolatedModules) -> Controller:
    path = modules.folder / source.entry
    found = format_of(str(path))
    if found is Format.STABLE_BASELINES3:
        return model_controller(*load_sb3(path, card, modules.folder))
    if card.vec_normalize:
        raise ControllerError(
            "vec_normalize is for a Stable-Baselines3 zip; give an export's statistics as `normalise`"
        )
    if found is Format.ONNX:
        ways = load_onnx(path, card)
    else:
        from .models.torch_files import load_torch

        ways = load_torch(path, found, card, modules)
    return model_controller(ways, with_known_scaling(ways[0].graph, card))


@contextmanager
def blamed(source: Source) -> Iterator[None]:
    """Turn whatever a controller raises into one message that names it."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise ControllerError(f"controller {source.name!r} cannot be used: {describe(error)}") from error
