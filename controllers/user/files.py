"""Finds the files that a user's controller is made of, so that they can be hashed and sent to workers.

A file that is missed here still counts, through the controller's behaviour.
"""

import ast
import hashlib
import os
import sys
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ..source import Source
from .modules import Modules, file_of, is_users

_WEIGHTS = (".onnx", ".ort", ".pt", ".pt2", ".pth", ".ts", ".jit", ".safetensors", ".tflite", ".h5", ".keras", ".so")


@contextmanager
def files_opened() -> Iterator[set[Path]]:
    """Collects the files that the user's code reads through Python. The hook stays, so use it in their process only."""
    opened: set[Path] = set()
    is_listening = True

    def hook(event: str, arguments: tuple[object, ...]) -> None:
        if not is_listening or event != "open":
            return
        path, _, flags = arguments
        is_read = isinstance(flags, int) and not flags & (os.O_WRONLY | os.O_RDWR)
        if is_read and isinstance(path, str | os.PathLike) and _asked_by_user(sys._getframe().f_back):
            opened.add(Path(os.path.abspath(path)))

    sys.addaudithook(hook)
    try:
        yield opened
    finally:
        is_listening = False


def _asked_by_user(frame: types.FrameType | None) -> bool:
    """Whether the user's code is behind an open, and not a library that is importing itself or quoting a traceback."""
    while frame:
        file = frame.f_code.co_filename
        if "importlib._bootstrap" in file or frame.f_globals.get("__name__", "").startswith(("linecache", "stlrisk.")):
            return False
        if os.path.isabs(file) and is_users(file):
            return True
        frame = frame.f_back
    return False


def with_its_files(source: Source, modules: Modules, opened: Iterable[Path]) -> Source:
    """`source` with the files in its folder that it imports, reads or names, and hashes of those elsewhere."""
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
    """Adds modules that are imported only on rare steps, and weights that compiled libraries open unseen."""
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
