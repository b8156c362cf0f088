"""Tells the user's own files from all others, and finds out which files and packages their code uses."""

from __future__ import annotations

import builtins
import collections
import functools
import io
import os
import re
import sys
import time
import types
from typing import Any, Callable, Iterator

_STLRISK = {os.path.abspath(os.path.join(file, *[os.pardir] * 3)) for file in (__file__, os.path.realpath(__file__))}
_OUR_FOLDERS = ("configs", "controllers", "experiments", "risk", "sim")
_PYTHONS = (sys.prefix, sys.base_prefix)
_NOT_USERS = (
    *(os.path.join(package, name, "") for package in _STLRISK for name in _OUR_FOLDERS),
    *(os.path.join(prefix, "lib", "") for prefix in _PYTHONS),
    *("/proc/", "/sys/", "/etc/"),
)
_OUTSIDE_PROJECTS = (
    *(os.path.join(prefix, name, "") for prefix in _PYTHONS for name in ("lib64", "Lib")),
    *(os.path.expanduser(os.path.join("~", name, "")) for name in (".cache", ".config")),
    *("/dev/", "/run/", "/usr/share/", "/usr/lib/", "/var/cache/"),
)
_INSTALLED = {"site-packages", "dist-packages", "__pycache__"}
_DISTRIBUTION = re.compile(r"([^-]+)-([^-]+?)(-.*)?\.(dist-info|egg-info|egg)")

PathTest = Callable[[str], bool]
"""`is_users` or `is_in_project`. The car's digests rest on the first, and those of users' simulators on the second."""


@functools.lru_cache(maxsize=None)
def is_users(path: os.PathLike[str] | str) -> bool:
    """Whether a file or folder is the user's own, and not part of Python, an installed package or stlrisk."""
    return _INSTALLED.isdisjoint(str(path).split(os.sep)) and not f"{path}{os.sep}".startswith(_NOT_USERS)


def is_in_project(path: str) -> bool:
    """As `is_users`, but without caches, settings, eggs and the system's data, which simulators often read."""
    if not is_users(path) or path.startswith(_OUTSIDE_PROJECTS):
        return False
    return not any(map(_DISTRIBUTION.fullmatch, path.split(os.sep)))


def file_of(module: object) -> str | None:
    """The absolute path of a module's file, if it has one."""
    file = getattr(module, "__dict__", {}).get("__file__")
    return file if isinstance(file, str) and os.path.isabs(file) else None


def users_file(module: object, is_own: PathTest = is_in_project) -> str | None:
    """The file of a module that the user wrote, or the folder of such a package without `__init__.py`."""
    place = file_of(module)
    folders: Any = getattr(module, "__dict__", {}).get("__path__")
    if place is None and type(folders).__name__ == "_NamespacePath":
        place = next(filter(os.path.isabs, folders._path), None)
    return place if place and is_own(place) else None


def users_search_path(is_own: PathTest) -> tuple[str, ...]:
    """The user's own folders on `sys.path`, from which another process must be able to import too."""
    folders = (os.path.abspath(entry) for entry in sys.path)
    return tuple(folder for folder in folders if os.path.isdir(folder) and is_own(folder))


def watch_opens(note: Callable[[str, bool], None]) -> None:
    """From now on, call `note` with the path of each file that Python code opens, and whether that is only to read it.

    Those that compiled code opens are not seen.
    """

    def opening(file: object, only_reads: bool) -> None:
        if isinstance(file, (str, bytes, os.PathLike)):
            note(os.path.abspath(os.fsdecode(file)), only_reads)

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            file, _, flags = arguments
            opening(file, isinstance(flags, int) and not flags & (os.O_WRONLY | os.O_RDWR))

    def noting_open(file: Any, mode: str = "r", *arguments: Any, **keywords: Any) -> Any:
        opening(file, set(mode) <= set("rbt"))
        return plain_open(file, mode, *arguments, **keywords)

    plain_open = io.open
    if hasattr(sys, "addaudithook"):
        sys.addaudithook(audit)
    else:  # Python 3.7
        builtins.open = io.open = noting_open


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
        """Start to note the files that are opened."""
        watch_opens(lambda path, _: self._opened[self._owner()].add(path))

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
        if not is_in_project(path) or not os.path.isfile(path):
            return False
        return not self._started <= os.path.getmtime(path) <= time.time()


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
