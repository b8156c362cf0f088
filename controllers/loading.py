"""Loads a controller from its `Source`, in this process."""

import inspect
import threading

from stlrisk.sim import Controller
from stlrisk.sim.kit.modules import IsolatedModules
from stlrisk.sim.loop.controller import ATTRIBUTES

from .baselines.names import BASELINES, load_baseline
from .paper.builtin import load_builtin
from .source import Source
from .user.building import blamed, build

_builtins: dict[str, Controller] = {}
_lock = threading.Lock()


def builtin(source: Source) -> Controller:
    """Get one of the paper's controllers or a baseline, built once per process."""
    with _lock, blamed(source):
        if source.digest not in _builtins:
            controller = load_baseline(source) if source.entry in BASELINES else load_builtin(source)
            if not isinstance(controller, type):
                vars(controller)["batched"] = True  # spares it the precautions for code that is written for one car
            _builtins[source.digest] = controller
        return _builtins[source.digest]


def load(source: Source) -> Controller:
    """Load any controller for a caller to hold. The commands run users' own in other processes instead."""
    if source.kind == "builtin":
        return builtin(source)
    modules = IsolatedModules(source.unpack())
    with blamed(source), modules:
        controller, _ = build(source, modules)
    if isinstance(controller, type):
        found = {name: inspect.getattr_static(controller, name, None) for name in ("__init__", "reset", "__call__")}
        methods = {name: modules.around(each) for name, each in found.items() if inspect.isfunction(each)}
        return type(controller.__name__, (controller,), methods)
    if source.kind == "model":
        return controller
    function = modules.around(controller)
    for name in ATTRIBUTES:
        setattr(function, name, getattr(controller, name, None))
    return function
