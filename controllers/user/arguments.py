"""Gives a user's function or class those of `controller_args` that it takes."""

import copy
import functools
import inspect
from collections.abc import Mapping
from typing import Any

from stlrisk.sim import Controller
from stlrisk.sim.loop.controller import ATTRIBUTES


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
