"""From a file to a checked `Source`, and from a `Source` to a controller."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from stlrisk.sim import Controller, ControllerError
from stlrisk.sim.controller import describe

from .paper.builtin import load_builtin
from .source import Source
from .user.models import ModelController
from .user.onnx_files import load_onnx
from .user.python_files import files_read, installed_hash, load_name
from .user.trial import try_out

_loaded: dict[tuple[str, str], Controller] = {}
_lock = threading.Lock()


def _build(source: Source) -> Controller:
    if source.kind == "builtin":
        return load_builtin(source)
    folder = source.unpack()
    if source.card is None:
        controller: Controller = load_name(source.entry, folder)
        return controller
    if source.entry.lower().endswith(".onnx"):
        return ModelController(load_onnx(folder / source.entry, source.card), source.card)
    from .user.torch_files import load_torch

    return ModelController(load_torch(folder / source.entry, source.card, folder), source.card)


@contextmanager
def _blamed(source: Source) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise ControllerError(f"controller {source.name!r} cannot be used: {describe(error)}") from error


def load(source: Source) -> Controller:
    """The controller, built once per process."""
    key = source.digest, repr(source.card)
    with _lock, _blamed(source):
        if key not in _loaded:
            _loaded[key] = _build(source)
        return _loaded[key]


def examine(source: Source) -> tuple[Source, str | None]:
    """Try a user's controller. Gives its source with every file that it read, and a warning if there is one."""
    folder = Path(source.folder)
    with _blamed(source), files_read(folder) as used:
        warning = try_out(lambda: _build(source))
    inside = [path for path in used if path.is_relative_to(folder)]
    files = source.files | {path.relative_to(folder).as_posix(): path.read_bytes() for path in inside}
    outside = [path for path in used if path not in inside] if source.kind == "python" else []
    return replace(source, files=files, installed=installed_hash(source.entry, outside)), warning


@contextmanager
def single_threaded() -> Iterator[None]:
    """Holds torch to one thread: the networks are too small to gain from more, and results then repeat exactly."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
