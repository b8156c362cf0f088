"""A simulator that a Python caller gave as objects, such as a class from a notebook, and not by its file."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import SimError, require
from ..kit.objects import pickled, simulators_fingerprint
from ..kit.usage import is_in_project, users_search_path
from ..services.environments import is_environment, layers_of
from .files import LABEL, mirrored

_REBUILT = (
    "The environment {} is copied by calling its constructor again (it is an EzPickle), so whatever was changed in it "
    "since it was made is lost. To keep such changes, give a function that makes the environment and changes it."
)


@dataclass(frozen=True)
class GivenObjects:
    """The objects as they were when the command began. The default stands for none."""

    fingerprints: dict[str, str] = field(default_factory=dict)  # by the `sim` key
    copies: bytes = field(default=b"", repr=False)  # one pickle of them all, so that they share their globals
    search_path: tuple[Path, ...] = ()  # the caller's own folders on sys.path, for what they import as they run
    warnings: tuple[str, ...] = ()

    @classmethod
    def copy(cls, objects: Mapping[str, Any], labels: Mapping[str, str]) -> "GivenObjects":
        """Copy `objects`. `labels` holds the values of the `sim` keys that name code."""
        for key, label in labels.items():
            if LABEL.fullmatch(label) and key not in objects:
                raise SimError(
                    f"sim.{key}={label} was an object given from Python, which a folder does not store. Give it from "
                    "Python again, or put it in a file and name it as FILE.py:NAME"
                )
        if not objects:
            return cls()
        for key, given in objects.items():
            _check(key, given, labels)
        layers = layers_of(objects["env"]) if is_environment(objects.get("env")) else []
        is_rebuilt = any("_ezpickle_args" in getattr(layer, "__dict__", {}) for layer in layers)
        return cls(
            {key: simulators_fingerprint(given) for key, given in objects.items()},
            pickled(dict(objects), shares_global_generators=True).data,
            tuple(map(Path, users_search_path(is_in_project))),
            (_REBUILT.format(labels["env"]),) if is_rebuilt else (),
        )

    @property
    def identity(self) -> dict[str, str]:
        """What takes the place of each label in a folder's identity."""
        return {key: f"an object with the fingerprint {value[:16]}" for key, value in self.fingerprints.items()}

    def recipe(self, mirror: Path | None) -> dict[str, Any] | None:
        """What the child needs to load them, with the user's files in their places or in a `mirror`."""
        if not self.copies:
            return None
        folders = [str(mirrored(folder, mirror)) for folder in self.search_path]
        return {"pickled": self.copies, "search_path": folders, "python": sys.version_info[:2]}


def _check(key: str, given: object, labels: Mapping[str, str]) -> None:
    """Refuse an object that has no place in this simulator, or cannot be sent to its process."""
    if key not in labels:
        raise SimError(f"this simulator takes no {key}; env and signals go with sim=gym, and rollout with sim=function")
    is_usable = callable(given) or (key == "env" and is_environment(given))
    wanted = "an environment, or a class or function that makes one" if key == "env" else "a function"
    require(is_usable, f"sim.{key}", type(given).__name__, wanted)
    try:
        pickled(given)
    except Exception as error:
        place = "a function that makes the environment, and give that" if key == "env" else "the function itself"
        raise SimError(
            f"sim.{key}={labels[key]} runs in a process of its own, but something that it uses cannot be copied there "
            f"({type(error).__name__}: {error}). Create that inside {place}, or put the code in a file and name it as "
            "FILE.py:NAME"
        ) from error
