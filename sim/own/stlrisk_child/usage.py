"""Finds out which of the user's files, and which installed packages, the simulator and each controller use."""

from __future__ import annotations

import builtins
import collections
import io
import os
import re
import sys
import time
import types
from typing import Any, Callable, Iterator

_STLRISK = os.path.abspath(os.path.join(__file__, *[os.pardir] * 4))
_NOT_USERS = tuple(
    os.path.join(folder, "")
    for folder in (
        *(os.path.join(_STLRISK, name) for name in ("configs", "controllers", "experiments", "risk", "sim")),
        *(os.path.join(prefix, name) for prefix in (sys.prefix, sys.base_prefix) for name in ("lib", "lib64", "Lib")),
        *(os.path.expanduser(os.path.join("~", name)) for name in (".cache", ".config")),
        *("/proc", "/sys", "/etc", "/dev", "/run", "/usr/share", "/usr/lib", "/var/cache"),
    )
)
_INSTALLED = {"site-packages", "dist-packages", "__pycache__"}
_DISTRIBUTION = re.compile(r"([^-]+)-([^-]+?)(-.*)?\.(dist-info|egg-info|egg)")


def is_users(path: str) -> bool:
    """Whether a file is the user's own, and not part of the system, Python, an installed package or stlrisk."""
    is_installed = any(part in _INSTALLED or _DISTRIBUTION.fullmatch(part) for part in path.split(os.sep))
    return not is_installed and not path.startswith(_NOT_USERS)


def users_file(module: object) -> str | None:
    """The file of a module that the user wrote, or the folder of such a package without `__init__.py`."""
    attributes = getattr(module, "__dict__", {})
    file = attributes.get("__file__")
    if file is None and type(attributes.get("__path__")).__name__ == "_NamespacePath":
        file = next(iter(attributes["__path__"]._path), None)
    return file if isinstance(file, str) and os.path.isabs(file) and is_users(file) else None


class Usage:
    """Notes each import, and each file that is opened, under the name that `owner()` gives at the time."""

    def __init__(self, owner: Callable[[], str]) -> None:
        self._owner = owner
        self._started = time.time()
        self.imported: dict[str, set[str]] = collections.defaultdict(set)
        self._module_files: dict[str, set[str]] = collections.defaultdict(set)
        self._opened: dict[str, set[str]] = collections.defaultdict(set)
        self._users_names: dict[str, tuple[int, list[str]]] = {}  # among so many imports
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        """Note an import, and leave it to the other finders."""
        self.imported[self._owner()].add(name)

    def watch_files(self) -> None:
        """Start to note the files that Python code opens. Those that compiled code opens are not seen."""
        if hasattr(sys, "addaudithook"):
            sys.addaudithook(lambda event, arguments: self._note(arguments[0]) if event == "open" else None)
            return
        plain_open = io.open

        def noting_open(file: Any, *arguments: Any, **keywords: Any) -> Any:
            self._note(file)
            return plain_open(file, *arguments, **keywords)

        builtins.open = io.open = noting_open

    def _note(self, file: object) -> None:
        if isinstance(file, (str, bytes, os.PathLike)):
            self._opened[self._owner()].add(os.path.abspath(os.fsdecode(file)))

    def note_modules(self, owner: str) -> None:
        """Note the files of the modules that `owner` imported, while they are in `sys.modules`."""
        files = (users_file(sys.modules.get(name)) for name in list(self.imported[owner]))
        self._module_files[owner].update(filter(None, files))

    def modules_of(self, owner: str) -> list[types.ModuleType]:
        """The user's modules that `owner` imported, in a repeatable order, while they are in `sys.modules`."""
        names = self.imported[owner]
        if self._users_names.get(owner, (None,))[0] != len(names):
            users = sorted(name for name in list(names) if users_file(sys.modules.get(name)))
            self._users_names[owner] = len(names), users
        return [sys.modules[name] for name in self._users_names[owner][1] if name in sys.modules]

    def of(self, owner: str) -> dict[str, list[str]]:
        """The user's modules and other files that `owner` used, and the names of the packages that it imported."""
        modules = set(filter(os.path.isfile, self._module_files[owner]))
        read = set(filter(self._is_input, list(self._opened[owner]))) - modules
        top_level = {name for name in list(self.imported[owner]) if "." not in name and name in sys.modules}
        packages = {name for name, _, folder in _distributions() if top_level & _modules_of(name, folder)}
        return {"modules": sorted(modules), "read": sorted(read), "packages": sorted(packages)}

    def _is_input(self, path: str) -> bool:
        """A file that changed after this process started is the simulator's output."""
        return is_users(path) and os.path.isfile(path) and not self._started <= os.path.getmtime(path) <= time.time()


def versions(names: list[str]) -> dict[str, str]:
    """The version of each of these packages, where the name `python` stands for the interpreter."""
    installed = {name: version for name, version, _ in reversed(list(_distributions()))}
    installed["python"] = "{}.{}".format(*sys.version_info)
    return {name: installed.get(name, "not installed") for name in names}


def _distributions() -> Iterator[tuple[str, str, str]]:
    """The name, version and metadata folder of each installed package. Python 3.7 has no `importlib.metadata`."""
    for folder in sys.path:
        inside = [os.path.join(folder, name) for name in sorted(os.listdir(folder))] if os.path.isdir(folder) else []
        for path in (folder, *inside):
            match = _DISTRIBUTION.fullmatch(os.path.basename(path))
            if match:
                yield match[1].lower(), match[2], path


def _modules_of(name: str, metadata: str) -> set[str]:
    """The top-level modules that a package installs."""
    for listing in ("top_level.txt", "RECORD"):
        if os.path.isfile(os.path.join(metadata, listing)):
            with open(os.path.join(metadata, listing), errors="replace") as lines:
                return set(re.findall(r"^\w+(?=[/.]|$)", lines.read(), re.MULTILINE))
    return {name}
