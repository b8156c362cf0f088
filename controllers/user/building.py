"""From a user's `Source` to their controller. This runs their code."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from stlrisk.sim import Controller, ControllerError
from stlrisk.sim.controller import describe

from ..source import Source
from .models import ModelController
from .modules import Modules
from .onnx_files import load_onnx


def build(source: Source, modules: Modules) -> Controller:
    """Call it inside `with modules`."""
    if source.card is None:
        return cast(Controller, pickle.loads(source.pickled) if source.kind == "object" else modules.load(source.entry))
    path = modules.folder / source.entry
    if path.suffix.lower() == ".onnx":
        return ModelController(load_onnx(path, source.card), source.card)
    from .torch_files import load_torch

    return ModelController(load_torch(path, source.card, modules), source.card)


@contextmanager
def blamed(source: Source) -> Iterator[None]:
    """Turns whatever a controller raises into one message that names it."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise ControllerError(f"controller {source.name!r} cannot be used: {describe(error)}") from error
