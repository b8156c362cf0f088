"""Finds the files that a user's controller is made of, so that they can be hashed and sent to workers.

A file that is missed here still counts, since a change in it shows in the controller's answers.
"""

import ast
import hashlib
import itertools
import os
import sys
import types
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from stlrisk.sim import ControllerError
from stlrisk.sim.kit.modules import IsolatedModules
from stlrisk.sim.kit.usage import file_of, is_users, watch_opens

from ..source import Source

_WEIGHTS = (".onnx", ".ort", ".pt", ".pt2", ".pth", ".ts", ".jit", ".safetensors", ".tflite", ".h5", ".keras", ".so")


class FileUse:
    """Records the files that the user's code reads and makes. Its hooks last as long as the process."""

    def __init__(self) -> None:
        self.restart([])
        sys.addaudithook(self._note_move)
        watch_opens(self._note_open)

    def restart(self, folders: Iterable[Path]) -> None:
        """Start a new record. Files that appear in `folders` count as made, even if compiled code writes them."""
        self.read: set[Path] = set()
        self._made: set[Path] = set()
        self._folders = {folder for folder in folders if os.access(folder, os.R_OK)}
        self._old = {path for folder in self._folders for path in folder.iterdir()}
        self._old_inodes = {entry.inode() for folder in self._folders for entry in os.scandir(folder)}

    def made_and_read(self) -> list[Path]:
        return sorted(path for path in self.read if path.is_file() and self._is_new(path) and is_users(path))

    def _is_new(self, path: Path) -> bool:
        """Whether it surely came after we began. An old file may have been moved, or be spelt in another case."""
        is_old = path in self._old or path.lstat().st_ino in self._old_inodes
        return not is_old and (path in self._made or path.parent in self._folders)

    def _note_move(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in ("os.remove", "os.rename"):
            paths = [Path(os.path.abspath(os.fsdecode(name))) for name in arguments if not isinstance(name, int)]
            if os.path.lexists(paths[0]) and not self._is_new(paths[0]):
                self._old.update(paths)

    def _note_open(self, file: str, only_reads: bool) -> None:
        if not _asked_by_user():
            return
        if only_reads:
            self.read.add(Path(file))
        elif not os.path.lexists(file):
            self._made.add(Path(file))


def set_aside(stack: ExitStack, paths: Sequence[Path]) -> None:
    """Hide files until `stack` closes. They then take the place of any that were made under their names."""
    for path in paths:
        hidden = path.rename(_unused_name(path))
        stack.callback(hidden.replace, path)


def refusal_of_kept_draws(paths: Sequence[Path]) -> ControllerError:
    """Rename files that hold draws, lest the next command take them for constants, and word the refusal."""
    new_names = {}
    for path in paths:
        new_names[path] = _unused_name(path)
        path.rename(new_names[path])
    moves = ", ".join(f"{path} (now {new.name})" for path, new in new_names.items())
    return ControllerError(
        f"it drew random numbers and kept them in {moves}, so one draw would serve every episode. Draw them in "
        "__init__ or reset, and keep them in the instance. If they are meant to be constants, rename the file back"
    )


def _unused_name(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.drawn{number or ''}") for number in itertools.count())
    return next(name for name in names if not os.path.lexists(name))


def _asked_by_user() -> bool:
    """Whether the user's code is behind an open, and not a library that is importing itself or quoting a traceback."""
    frame: types.FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__") in (__name__, watch_opens.__module__):  # the hooks themselves
        frame = frame.f_back
    while frame:
        file = frame.f_code.co_filename
        if "importlib._bootstrap" in file or frame.f_globals.get("__name__", "").startswith(("linecache", "stlrisk.")):
            return False
        if os.path.isabs(file) and is_users(file):
            return True
        frame = frame.f_back
    return False


def with_its_files(source: Source, modules: IsolatedModules, opened: Iterable[Path]) -> Source:
    """Add to `source` the files in its folder that it imports, reads or names, and hashes of those elsewhere."""
    folder = modules.folder
    read = {path for path in opened if path.is_file() and is_users(path)}
    code = {Path(os.path.abspath(file)) for module in modules.own.values() if (file := file_of(module))}
    used = read | _with_what_they_name(code, folder)
    inside = {path for path in used if path.is_relative_to(folder) and is_users(path)}
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in sorted(inside)}
    found = replace(source, files=files | source.files, installed=source.installed + _hashes(used - inside))
    if source.kind != "python":
        return found
    named = {Path(file)} if (file := file_of(modules.own.get(source.entry.rpartition(":")[0]))) else set()
    return replace(found, installed_in_format_1=_hashes((read | named) - inside))


def _hashes(paths: Iterable[Path]) -> str:
    return ",".join(sorted(hashlib.sha256(path.read_bytes()).hexdigest() for path in paths))


def _with_what_they_name(code: set[Path], folder: Path) -> set[Path]:
    """Add the files that the code names: modules imported only on rare steps, and weights that compiled code opens."""
    found = set(code)
    waiting = list(code)
    while waiting:
        path = waiting.pop()
        try:
            nodes = list(ast.walk(ast.parse(path.read_bytes()))) if path.suffix == ".py" else []
        except (SyntaxError, ValueError, RecursionError):
            continue
        candidates = [*_imported(nodes, path, folder), *_weights(nodes, [path.parent, Path.cwd()])]
        new = {Path(os.path.abspath(other)) for other in candidates if os.path.isfile(other)} - found
        found |= new
        waiting += new
    return found


def _imported(nodes: list[ast.AST], path: Path, folder: Path) -> Iterator[Path]:
    for node in nodes:
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        for alias in node.names:
            place = folder
            dotted = alias.name
            if isinstance(node, ast.ImportFrom):
                place = path.joinpath(*[".."] * node.level) if node.level else folder
                dotted = f"{node.module or ''}.{alias.name}"
            for part in filter(None, dotted.split(".")):
                place = Path(os.path.abspath(place / part))
                yield place.with_name(f"{part}.py")
                yield place / "__init__.py"


def _weights(nodes: list[ast.AST], roots: list[Path]) -> Iterator[Path]:
    texts = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    names = [text for text in texts if text.lower().endswith(_WEIGHTS) and text.isprintable()]
    if not names:
        return
    places = (root / text for root in roots for text in texts | {""})
    folders = [place for place in places if os.path.isdir(place)]
    for name in names:
        for place in folders:
            yield from (place / name, place / name.lstrip("/"), place / f"{name}.data")
