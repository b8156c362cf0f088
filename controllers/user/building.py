"""Builds a user's controller from its `Source`, with those of `controller_args` that it takes.

This runs their code.
"""

import copy
import functools
import inspect
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from stlrisk.sim import Controller, ControllerError
from stlrisk.sim.kit.models import Format, format_of
from stlrisk.sim.kit.modules import IsolatedModules
from stlrisk.sim.loop.controller import ATTRIBUTES, describe, with_arguments_bound

from ..card import ModelCard
from ..source import Source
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


def taken_by(controller: Controller, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the arguments that a class's constructor names, or that a function does after the observation.

    `**kwargs` takes them all, but not beside `*args`, as in a wrapper that may well drop them.
    """
    if not arguments:
        return {}
    try:
        parameters = list(inspect.signature(controller).parameters.values())
    except (TypeError, ValueError):  # compiled code may have no signature
        return {}
    kinds = {each.kind for each in parameters}
    if inspect.Parameter.VAR_KEYWORD in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        return dict(arguments)
    settable = parameters if isinstance(controller, type) else parameters[1:]
    names = {each.name for each in settable if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}
    return {name: value for name, value in arguments.items() if name in names}


def with_arguments(controller: Controller, arguments: Mapping[str, Any]) -> Controller:
    """Bind copies of `arguments`, and keep the attributes by which the controller says how it is driven.

    Each instance of a class gets copies of its own.
    """
    if not arguments:
        return controller
    own = copy.deepcopy(dict(arguments))
    if isinstance(controller, type):
        kind: Any = controller

        def initialise(instance: object) -> None:
            kind.__init__(instance, **copy.deepcopy(own))

        return type(kind.__name__, (kind,), {"__init__": initialise, "__module__": kind.__module__})
    bound = functools.partial(controller, **own)
    vars(bound).update({name: getattr(controller, name) for name in ATTRIBUTES if hasattr(controller, name)})
    vars(bound)["__wrapped__"] = controller
    return bound
