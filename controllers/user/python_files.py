"""Loads a name from a user's Python file or module, and finds which of their files it uses."""

import hashlib
import importlib
import importlib.util
import os
import sys
import types
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from stlrisk.sim import ControllerError

_OURS = tuple(Path(__file__).resolve().parents[2] / name for name in ("controllers", "experiments", "risk", "sim"))
_listeners: list[set[str]] = []


def _is_users(path: Path) -> bool:
    system = (
        Path(sys.prefix) / "lib",
        Path(sys.base_prefix) / "lib",
        *_OURS,
        Path("/proc"),
        Path("/sys"),
        Path("/etc"),
    )
    return not {"site-packages", "__pycache__"} & set(path.parts) and not any(map(path.is_relative_to, system))


def load_name(reference: str, folder: Path) -> Any:
    """The object that "file.py:name" or "module:name" names, from a fresh run of the user's code.

    Modules from `folder` are forgotten afterwards, so two controllers can each have their own `model.py`.
    """
    where, _, attribute = reference.rpartition(":")
    before, writes_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # a file edited within the second would otherwise run stale
    importlib.invalidate_caches()
    own_name = f"stlrisk_user_{uuid.uuid4().hex}"
    try:
        if where.endswith(".py"):
            module = sys.modules[own_name] = types.ModuleType(own_name)
            module.__file__ = str(folder / where)
            exec(compile((folder / where).read_bytes(), module.__file__, "exec"), module.__dict__)
        else:
            module = importlib.import_module(where)
            if where in before and (spec := module.__spec__) and spec.loader and where != "__main__":
                module = importlib.util.module_from_spec(spec)  # a second copy, with its own globals
                spec.loader.exec_module(module)
    finally:
        sys.dont_write_bytecode = writes_bytecode
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))  # for imports inside the user's functions
        _forget(before | {own_name}, folder)
    if not callable(getattr(module, attribute, None)):
        offered = [k for k, v in vars(module).items() if getattr(v, "__module__", None) == module.__name__]
        raise ControllerError(f"{where} has no function or class {attribute!r}; it has: {', '.join(offered) or 'none'}")
    return getattr(module, attribute)


def _forget(kept: set[str], folder: Path) -> None:
    """Drop the user's modules in `folder` that have been imported since `kept` was taken."""
    for name in set(sys.modules) - kept:
        module = sys.modules[name]
        file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
        if file and Path(file).is_relative_to(folder) and _is_users(Path(file)):
            _heard(file)
            del sys.modules[name]


def _heard(path: str) -> None:
    for listener in _listeners:
        listener.add(os.path.abspath(path))


def _asked_by_user(frame: types.FrameType | None) -> bool:
    """Whether the user's code is behind an open, and not a library that is importing itself or quoting a traceback."""
    while frame:
        file = frame.f_code.co_filename
        if "importlib._bootstrap" in file or frame.f_globals.get("__name__", "").startswith(("linecache", "stlrisk.")):
            return False
        if os.path.isabs(file) and _is_users(Path(file)):
            return True
        frame = frame.f_back
    return False


@cache
def _listen_for_opens() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _listeners and event == "open" and isinstance(arguments[0], str | os.PathLike):
            writing = arguments[2] & (os.O_WRONLY | os.O_RDWR)
            if not writing and _asked_by_user(sys._getframe().f_back):
                _heard(os.fspath(arguments[0]))

    sys.addaudithook(hook)


@contextmanager
def files_read(folder: Path) -> Iterator[list[Path]]:
    """Yields a list that, on exit, holds the files that the user's code read meanwhile, such as modules and weights."""
    _listen_for_opens()
    before, opened = set(sys.modules), set[str]()
    found: list[Path] = []
    _listeners.append(opened)
    try:
        yield found
    finally:
        _forget(before, folder)
        _listeners.pop()
    found.extend(path for path in sorted(map(Path, opened)) if path.is_file() and _is_users(path))


def installed_hash(reference: str, others: list[Path]) -> str:
    """A hash of an installed module's own file, and of the other files that do not travel with a controller."""
    module = sys.modules.get(reference.rpartition(":")[0])
    paths = [Path(file)] if (file := getattr(module, "__file__", None)) else []
    digests = sorted(hashlib.sha256(path.read_bytes()).hexdigest() for path in {*paths, *others})
    return ",".join(digests)
