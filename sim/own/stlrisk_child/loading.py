"""Loads the user's functions and classes, and keeps each controller's modules apart from the others'."""

from __future__ import annotations

import importlib
import importlib.machinery
import inspect
import os
import sys
import types
import uuid
from typing import Any, Callable, Iterable

from .faults import SetupFault
from .usage import users_file

OWN_COPY = "stlrisk_user_"
"""How the name of a module begins that was run afresh from its file."""


def load(reference: str, own_copy: bool = False) -> Any:
    """What "file.py:name" or "module:name" names. With `own_copy`, a file is run afresh, for globals of its own."""
    where, _, attribute = reference.rpartition(":")
    module = _run_file(where, own_copy) if where.endswith(".py") else importlib.import_module(where)
    if not hasattr(module, attribute):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        offered = ", ".join(own) or "none"
        raise SetupFault(f"{os.path.basename(where)} has no function or class {attribute!r}; it has: {offered}")
    return getattr(module, attribute)


def _run_file(path: str, own_copy: bool) -> types.ModuleType:
    folder, file = os.path.split(path)
    name = file[: -len(".py")]
    if folder not in sys.path:
        sys.path.insert(0, folder)
    if not own_copy and getattr(sys.modules.get(name), "__file__", None) == path:
        return sys.modules[name]
    if own_copy or name in sys.modules:
        name = OWN_COPY + uuid.uuid4().hex
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = path
    with open(path, "rb") as source:
        code = compile(source.read(), path, "exec", dont_inherit=True)
    exec(code, vars(module))
    return module


def named_parameters(function: Callable[..., Any], offered: Iterable[str]) -> list[str]:
    """Those of the `offered` names that `function` has a parameter for."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return []
    return [name for name in offered if name in parameters]


class OwnModules:
    """The modules that one controller imports from the user's files. Python knows them only while it drives.

    Two controllers can so have different modules of one name, and share no globals through a module that both import.
    """

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._own: dict[str, types.ModuleType] = {}
        self._hidden: dict[str, types.ModuleType] = {}

    def enter(self) -> None:
        shadowed = [name for name, module in list(sys.modules.items()) if self._shadows(name, module)]
        self._hidden = {name: sys.modules.pop(name) for name in {*shadowed, *self._own} if name in sys.modules}
        sys.modules.update(self._own)
        sys.path.insert(0, self._folder)

    def leave(self, imported: Iterable[str]) -> None:
        """Take away those of the modules `imported` that are the user's. Compiled ones cannot be loaded twice."""
        files = {name: users_file(sys.modules.get(name)) for name in imported}
        suffixes = tuple(importlib.machinery.EXTENSION_SUFFIXES)
        compiled = {name.partition(".")[0] for name, file in files.items() if file and file.endswith(suffixes)}
        own = [name for name, file in files.items() if file and name.partition(".")[0] not in compiled]
        self._own = {name: sys.modules.pop(name) for name in own}
        sys.modules.update(self._hidden)
        if self._folder in sys.path:
            sys.path.remove(self._folder)

    def _shadows(self, name: str, module: object) -> bool:
        """Whether the controller's folder has another module of the name of one that the simulator imported."""
        file = users_file(module)
        offered = os.path.join(self._folder, name.partition(".")[0])
        if file is None or file.startswith(offered):
            return False
        return os.path.isfile(offered + ".py") or os.path.isfile(os.path.join(offered, "__init__.py"))
