"""A user's modules, kept apart from every other copy of them and from other modules of the same name."""

import functools
import importlib
import importlib.machinery
import importlib.util
import os
import sys
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from stlrisk.sim import ControllerError

_PACKAGE = Path(__file__).resolve().parents[2]
_SYSTEM = tuple(
    str(folder) + os.sep
    for folder in (
        *(_PACKAGE / name for name in ("configs", "controllers", "experiments", "risk", "sim")),
        *(Path(prefix, "lib") for prefix in (sys.prefix, sys.base_prefix)),
        *("/proc", "/sys", "/etc"),
    )
)
_INSTALLED = {"site-packages", "dist-packages", "__pycache__"}
_controllers_packages: set[str] = set()


@functools.cache
def is_users(path: Path | str) -> bool:
    """Whether a file or folder is the user's own, and not part of Python, an installed package or stlrisk."""
    return _INSTALLED.isdisjoint(str(path).split(os.sep)) and not f"{path}{os.sep}".startswith(_SYSTEM)


def is_controllers_frame(frame: types.FrameType) -> bool:
    """Whether a frame runs the user's code, or that of the installed package which the controller comes from."""
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    file = frame.f_code.co_filename
    return package in _controllers_packages or (is_users(file) if os.path.isabs(file) else package == "__main__")


def file_of(module: object) -> str | None:
    file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
    return file if isinstance(file, str) and os.path.isabs(file) else None


def _place_of(module: object) -> str | None:
    """Find a module's file, or the folder of a package that has no `__init__.py`."""
    folders = vars(module).get("__path__") if isinstance(module, types.ModuleType) else None
    is_namespace = type(folders).__name__ == "_NamespacePath"
    return file_of(module) or (next(iter(folders or ()), None) if is_namespace else None)


def users_modules(names: Iterable[str]) -> list[str]:
    """Keep those of the imported modules `names` that are the user's, but for packages with compiled parts.

    A compiled module cannot be loaded twice, so it and its package count as a library.
    """
    places = {name: _place_of(sys.modules.get(name)) for name in names if name != "__main__"}
    own = {name: place for name, place in places.items() if place and is_users(place)}
    suffixes = tuple(importlib.machinery.EXTENSION_SUFFIXES)
    libraries = {"stlrisk", *(name.partition(".")[0] for name, place in own.items() if place.endswith(suffixes))}
    return sorted(name for name in own if name.partition(".")[0] not in libraries)


class Modules:
    """One copy of a controller's modules. They, and its folder, are known to Python only inside a `with` block."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.own: dict[str, types.ModuleType] = {}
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
            self._shadowed += [name for name in users_modules(sys.modules.keys() - self._known) if self._offers(name)]
            self._known = set(sys.modules)
        self._hidden = {name: sys.modules.pop(name) for name in (*self._shadowed, *self.own) if name in sys.modules}
        sys.modules.update(self.own)
        self._count = len(sys.modules)
        self._outer = sys.path, sys.dont_write_bytecode, sys.argv
        sys.argv = sys.argv[:1]  # a script that parses its arguments gets its defaults
        sys.path = [*self._search_path, *sys.path]
        sys.dont_write_bytecode = True  # a file that is edited within the second would otherwise run stale

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        if len(sys.modules) != self._count:
            added = sys.modules.keys() - (self._known - self._hidden.keys())
            self.own |= {name: sys.modules[name] for name in users_modules(added)}
        outer_path, sys.dont_write_bytecode, sys.argv = self._outer
        if len(sys.path) != len(outer_path) + len(self._search_path):
            self._search_path = [entry for entry in sys.path if entry not in outer_path or entry == str(self.folder)]
        sys.path = outer_path
        for name in self.own:
            sys.modules.pop(name, None)
        sys.modules.update(self._hidden)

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
        """Run the code of "file.py:name" or "module:name" afresh, and return the object that it names."""
        where, _, attribute = reference.rpartition(":")
        module = self._run_file(self.folder / where) if where.endswith(".py") else self._run_module(where)
        if not callable(getattr(module, attribute, None)):
            homes = {name: getattr(value, "__module__", None) for name, value in vars(module).items()}
            offered = ", ".join(name for name, home in homes.items() if home == module.__name__) or "none"
            raise ControllerError(f"{where} has no function or class {attribute!r}; it has: {offered}")
        return getattr(module, attribute)

    def _run_file(self, path: Path) -> types.ModuleType:
        """Run a file under the name that importing it would give, since caches such as Numba's record that."""
        is_taken = path.stem in sys.modules and path.stem not in self.own
        module = types.ModuleType(f"stlrisk_user_{path.stem}" if is_taken else path.stem)
        module.__file__ = str(path)
        sys.modules[module.__name__] = self.own[module.__name__] = module
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
        return module

    def _run_module(self, name: str) -> types.ModuleType:
        was_imported = name in sys.modules
        if (package := name.partition(".")[0]) != "stlrisk":
            _controllers_packages.add(package)
        module = importlib.import_module(name)
        spec = module.__spec__
        if was_imported and spec and spec.loader:  # an installed one; this makes a second copy, with its own globals
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        self.own[name] = module
        return module
