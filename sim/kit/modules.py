"""Loads the user's functions and classes, and keeps each controller's modules apart from the others'."""

from __future__ import annotations

import functools
import importlib
import importlib.machinery
import importlib.util
import inspect
import os
import sys
import types
from pathlib import Path
from typing import Any, Callable, Iterable

from .faults import SetupFault
from .usage import PathTest, file_of, is_in_project, is_users, users_file

_PRIVATE = "stlrisk_user_"  # begins the name of a module that cannot have its file's
_controllers_packages: set[str] = set()


def load(reference: str) -> Any:
    """What "/file.py:name" or "module:name" names. Its module is imported once, for the whole process."""
    where, _, attribute = reference.rpartition(":")
    if not where.endswith(".py"):
        return _named_in(importlib.import_module(where), where, attribute)
    path = Path(where)
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    module = sys.modules.get(path.stem)
    if module is None or file_of(module) != where:
        module = _run_file(path, path.stem if module is None else _PRIVATE + path.stem)
    return _named_in(module, path.name, attribute)


def _run_file(path: Path, name: str) -> types.ModuleType:
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def _named_in(module: types.ModuleType, where: str, attribute: str, must_be_callable: bool = False) -> Any:
    if not hasattr(module, attribute) or (must_be_callable and not callable(getattr(module, attribute))):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise SetupFault(f"{where} has no function or class {attribute!r}; it has: {', '.join(own) or 'none'}")
    return getattr(module, attribute)


def named_parameters(function: Callable[..., Any], offered: Iterable[str]) -> list[str]:
    """Those of the `offered` names that `function` has a parameter for."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return []
    return [name for name in offered if name in parameters]


def users_modules(names: Iterable[str], is_own: PathTest) -> list[str]:
    """Keep those of the imported modules `names` that are the user's, but for packages with compiled parts.

    A compiled module cannot be loaded twice, so it and its package count as a library.
    """
    places = {name: users_file(sys.modules.get(name), is_own) for name in names if name != "__main__"}
    own = {name: place for name, place in places.items() if place}
    suffixes = tuple(importlib.machinery.EXTENSION_SUFFIXES)
    libraries = {"stlrisk", *(name.partition(".")[0] for name, place in own.items() if place.endswith(suffixes))}
    return sorted(name for name in own if name.partition(".")[0] not in libraries)


def is_controllers_frame(frame: types.FrameType) -> bool:
    """Whether a frame runs the user's code, or that of an installed package from which `IsolatedModules` has loaded."""
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    file = frame.f_code.co_filename
    return package in _controllers_packages or (is_users(file) if os.path.isabs(file) else package == "__main__")


class _Modules:
    """A controller's modules, which Python knows only while it runs.

    Two controllers can so have different modules of one name, and share no globals through a module that both import.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.own: dict[str, types.ModuleType] = {}
        self._hidden: dict[str, types.ModuleType] = {}

    def _show(self, in_place_of: Iterable[str]) -> None:
        self._hidden = {name: sys.modules.pop(name) for name in {*in_place_of, *self.own} if name in sys.modules}
        sys.modules.update(self.own)

    def _put_away(self, imported: Iterable[str]) -> None:
        self.own.update({name: sys.modules[name] for name in imported})
        for name in self.own:
            sys.modules.pop(name, None)
        sys.modules.update(self._hidden)


class ModulesBesideSimulator(_Modules):
    """Those of a controller in a simulator's process. It shares the modules that the simulator has imported."""

    def enter(self) -> None:
        self._show(in_place_of=[name for name, module in sys.modules.copy().items() if self._shadows(name, module)])
        sys.path.insert(0, str(self.folder))

    def leave(self, imported: Iterable[str]) -> None:
        """Take away the user's modules among those that the controller, and not the simulator, has `imported`."""
        self._put_away(users_modules(imported, is_in_project))
        if str(self.folder) in sys.path:
            sys.path.remove(str(self.folder))

    def load(self, reference: str) -> Any:
        """What "/file.py:name" or "module:name" names. A file is run afresh, for globals of its own."""
        where, _, attribute = reference.rpartition(":")
        if not where.endswith(".py"):
            return load(reference)
        path = Path(where)
        name = f"{_PRIVATE}controller_{path.stem}"
        self.own[name] = _run_file(path, name)
        return _named_in(self.own[name], path.name, attribute)

    def _shadows(self, name: str, module: object) -> bool:
        """Whether the controller's folder has another module of the name of one that the simulator imported."""
        file = users_file(module)
        offered = os.path.join(self.folder, name.partition(".")[0])
        if file is None or file.startswith(offered):
            return False
        return os.path.isfile(offered + ".py") or os.path.isfile(os.path.join(offered, "__init__.py"))


class IsolatedModules(_Modules):
    """One copy of a controller's modules, which shares none with another copy. Its code runs inside a `with` block."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._search_path = [str(folder)]
        self._depth = 0
        self._known: set[str] = set()
        self._shadowed: list[str] = []  # names that the folder offers, and somebody else has imported
        importlib.invalidate_caches()

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth > 1:
            return
        if len(sys.modules) != len(self._known):
            self._shadowed += filter(self._offers, users_modules(sys.modules.keys() - self._known, is_users))
            self._known = set(sys.modules)
        self._show(in_place_of=self._shadowed)
        self._count = len(sys.modules)
        self._outer = sys.path, sys.dont_write_bytecode, sys.argv
        sys.argv = sys.argv[:1]  # a script that parses its arguments gets its defaults
        sys.path = [*self._search_path, *sys.path]
        sys.dont_write_bytecode = True  # a file that is edited within the second would otherwise run stale

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        imported = []
        if len(sys.modules) != self._count:
            imported = users_modules(sys.modules.keys() - (self._known - self._hidden.keys()), is_users)
        self._put_away(imported)
        outer_path, sys.dont_write_bytecode, sys.argv = self._outer
        if len(sys.path) != len(outer_path) + len(self._search_path):
            self._search_path = [entry for entry in sys.path if entry not in outer_path or entry == str(self.folder)]
        sys.path = outer_path

    def _offers(self, name: str) -> bool:
        top = name.partition(".")[0]
        return (self.folder / f"{top}.py").is_file() or (self.folder / top).is_dir()

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap `function`, so that these modules are known to Python during each call."""

        @functools.wraps(function, updated=("__dict__",) if isinstance(function, types.FunctionType) else ())
        def called(*arguments: Any, **keywords: Any) -> Any:
            with self:
                return function(*arguments, **keywords)

        return called

    def load(self, reference: str) -> Any:
        """Run the code of "file.py:name" or "module:name" afresh, and return the function or class that it names."""
        where, _, attribute = reference.rpartition(":")
        module = self._from_file(self.folder / where) if where.endswith(".py") else self._from_import(where)
        return _named_in(module, where, attribute, must_be_callable=True)

    def _from_file(self, path: Path) -> types.ModuleType:
        """Run a file under the name that importing it would give, since caches such as Numba's record that."""
        is_taken = path.stem in sys.modules and path.stem not in self.own
        name = _PRIVATE + path.stem if is_taken else path.stem
        self.own[name] = _run_file(path, name)
        return self.own[name]

    def _from_import(self, name: str) -> types.ModuleType:
        was_imported = name in sys.modules
        package = name.partition(".")[0]
        if package != "stlrisk":
            _controllers_packages.add(package)
        module = importlib.import_module(name)
        spec = module.__spec__
        if was_imported and spec and spec.loader:  # an installed one; this makes a second copy, with its own globals
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        self.own[name] = module
        return module
