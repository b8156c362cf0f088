"""From a `Source` to a controller in this process."""

import inspect
import threading
import types
from typing import Any

from stlrisk.sim import Controller
from stlrisk.sim.loop.controller import Policy, image_size

from .baselines.names import BASELINES, load_baseline
from .paper.builtin import load_builtin
from .source import Source
from .user.building import blamed, build
from .user.modules import Modules

_builtins: dict[str, Controller] = {}
_lock = threading.Lock()


def builtin(source: Source) -> Controller:
    """One of the paper's controllers or a baseline, built once per process."""
    with _lock, blamed(source):
        if source.digest not in _builtins:
            controller = load_baseline(source) if source.entry in BASELINES else load_builtin(source)
            if not isinstance(controller, type):
                vars(controller)["batched"] = True  # spares it the precautions for code that is written for one car
            _builtins[source.digest] = controller
        return _builtins[source.digest]


def load(source: Source) -> Controller:
    """Any controller, for a caller who wants to hold it. The commands run users' own in other processes instead."""
    if source.kind == "builtin":
        return builtin(source)
    modules = Modules(source.unpack())
    with blamed(source), modules:
        controller = build(source, modules)
    if isinstance(controller, type):
        methods = (name for name in ("__init__", "reset", "__call__") if _defines(controller, name))
        own = {name: modules.around(getattr(controller, name)) for name in methods}
        return type(controller.__name__, (controller,), own)
    if isinstance(controller, types.FunctionType):
        return modules.around(controller)
    return controller if source.kind == "model" else _as_function(controller, modules)


def _defines(kind: type, name: str) -> bool:
    return isinstance(inspect.getattr_static(kind, name, None), types.FunctionType)


def _as_function(instance: Policy, modules: Modules) -> Policy:
    function: Any = modules.around(instance)
    function.camera = image_size(instance)
    for name in ("output", "scalar", "batched"):
        setattr(function, name, getattr(instance, name, None))
    policy: Policy = function
    return policy
