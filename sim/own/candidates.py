"""The entries of `controllers=[...]` for a user's own simulator."""

import hashlib
import os
import re
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from ..errors import ControllerError
from ..kit.objects import controllers_fingerprint, pickled
from ..simulator import Candidate, Entries, Recorded
from .episodes import Episode
from .files import REFERENCE, Files, existing, file_in, located, mirrored, without_folder

_WITH_STATISTICS = re.compile(r"(.+\.zip):(.+)")
_OPTION = re.compile(r":(sample|stack)(?=:|$)")


@dataclass(frozen=True, eq=False)
class OwnController(Candidate):
    kind: Literal["code", "model", "object", "name"]
    entry: str  # "/file.py:name", "module:name", a model's path, an object's fingerprint, or a rollout's argument
    home: Path  # the folder of its file, or the working folder
    named_files: tuple[Path, ...] = ()
    statistics: str | None = None  # the path of a VecNormalize, or "none"
    options: tuple[str, ...] = ()  # of a zip: "sample" and "stack"
    pickled: bytes = field(default=b"", repr=False)
    timeout: float = float("inf")  # s that it may take to load, or for a step
    keeps_doubles: bool = False  # its lists reach the environment as float64, as in a folder of an earlier release
    # The trial fills in the rest.
    files: Files = field(default_factory=Files)
    packages: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0  # that an episode takes
    driven: tuple[Episode, ...] = field(default=(), repr=False)  # in the trial, for the run to use
    was_seeded_wrongly: bool = False  # in the stored episodes, which an earlier release drove

    @property
    def hashes(self) -> dict[str, str]:
        return self.files.hashes

    @property
    def digest(self) -> str:
        entry = Path(self.entry).name if self.kind == "model" else without_folder(self.entry)
        parts = entry, self.statistics and Path(self.statistics).name, self.hashes, self.packages
        return hashlib.sha256(repr((*parts, *self.options)).encode()).hexdigest()

    def shared_its_draws(self, recorded: Recorded) -> bool:
        return self.was_seeded_wrongly

    def recipe(self, mirror: Path | None) -> dict[str, Any]:
        """What the child needs to load it, with its files in their places or in a `mirror`."""
        entry = located(self.entry, self.home, mirror) if self.kind == "code" else self.entry
        if self.kind == "model" or (self.kind == "name" and self.named_files and os.path.isabs(entry)):
            entry = str(mirrored(Path(entry), mirror))
        statistics = self.statistics
        if statistics and statistics != "none":
            statistics = str(mirrored(Path(statistics), mirror))
        folder = str(mirrored(self.home, mirror))
        files = {"entry": entry, "folder": folder, "statistics": statistics, "pickled": self.pickled}
        return files | {"kind": self.kind, "options": self.options, "keeps_doubles": self.keeps_doubles}


def find_controllers(entries: Entries, find: Callable[[str], OwnController]) -> list[OwnController]:
    """What each entry names, not yet loaded. Where two files share a stem, each is named by its whole entry."""
    for entry, count in Counter(entries.listed).items():
        if count > 1:
            raise ControllerError(f"controllers lists {entry!r} twice; remove one")
    found = {entry: _callers_object(entry, entries) or find(entry) for entry in entries.listed}
    stems = Counter(controller.name for controller in found.values())
    known = entries.known.learned.get("controllers", {}) if entries.known else {}
    controllers = []
    for entry, controller in found.items():
        name = entry if stems[controller.name] > 1 else controller.name
        keeps_doubles = name in known and known[name].get("keeps_doubles", True)
        controllers.append(replace(controller, name=name, timeout=entries.timeout, keeps_doubles=keeps_doubles))
    return controllers


def _callers_object(entry: str, entries: Entries) -> OwnController | None:
    module, _, attribute = entry.partition(":")
    if entry in entries.objects:
        name, given = entry, entries.objects[entry]
    elif module == "__main__" and hasattr(sys.modules[module], attribute):
        name, given = module, getattr(sys.modules[module], attribute)
    else:
        return None
    try:
        copy = pickled(given).data
    except Exception as error:
        raise ControllerError(
            f"controller {name!r} runs in the simulator's process, but something that it uses cannot be copied there "
            f"({type(error).__name__}: {error}). Create that in a class's __init__, or put the controller in a file "
            "and give it as FILE.py:NAME"
        ) from error
    return OwnController(name, "object", controllers_fingerprint(given), Path.cwd(), pickled=copy)


def policy_in(entry: str) -> OwnController:
    """A controller for a Gymnasium environment: code, or a model's file."""
    what = "the controller file"
    if (options := _OPTION.findall(entry)) and ".zip:" in entry:
        return replace(policy_in(_OPTION.sub("", entry)), options=tuple(sorted(set(options))))
    if options and Path(entry.partition(":")[0]).suffix in (".onnx", ".pt", ".pt2"):
        raise ControllerError(
            f":{options[0]} is for a Stable-Baselines3 zip. Call this model from a function, as FILE.py:NAME"
        )
    if match := _WITH_STATISTICS.fullmatch(entry):
        path = existing(match[1], what)
        statistics = () if match[2] == "none" else (existing(match[2], "the VecNormalize file"),)
        named = (path, *statistics)
        return OwnController(path.stem, "model", str(path), path.parent, named, str(named[1]) if statistics else "none")
    if file := file_in(entry):
        path = existing(file, what)
        return OwnController(path.stem, "code", located(entry, Path.cwd(), None), path.parent, (path,))
    suffix = Path(entry).suffix
    if match := REFERENCE.fullmatch(entry):
        return OwnController(match[1].rpartition(".")[2], "code", entry, Path.cwd())
    if suffix == ".py":
        raise ControllerError(f"say which function or class of {entry} chooses the action, as in {entry}:act")
    if not suffix:
        raise ControllerError(
            f"unknown controller {entry!r}. With sim=gym, list your own, as in 'controllers=[ppo.zip,mine.py:act]'"
        )
    path = existing(entry, what)
    return OwnController(path.stem, "model", str(path), path.parent, (path, *_weights_beside(path)))


def _weights_beside(path: Path) -> list[Path]:
    """The files that an ONNX model names as the location of its weights."""
    if path.suffix.lower() != ".onnx":
        return []
    names = re.finditer(rb"location\x12([\x01-\x7f])(?=(.{1,127}))", path.read_bytes(), re.DOTALL)
    beside = {path.parent / os.fsdecode(match[2][: ord(match[1])]) for match in names}
    return sorted(filter(os.path.isfile, beside))


def name_in(entry: str) -> OwnController:
    """A controller for a rollout function, which is given the entry as it is. One that names a file is hashed."""
    file = os.path.abspath(os.path.expanduser(file_in(entry) or entry))
    if not os.path.isfile(file):
        return OwnController(entry, "name", entry, Path.cwd())
    return OwnController(Path(file).stem, "name", entry, Path(file).parent, (Path(file),))
