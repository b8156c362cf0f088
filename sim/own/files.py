"""The user's files, hashed so that a folder can refuse a change, and carried to workers that lack them."""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from ..errors import SimError

REFERENCE = re.compile(r"(.+\.py|[^\W\d]\w*(?:\.\w+)*):(\w+)")
"""A function or class, as FILE.py:NAME or MODULE:NAME."""
LABEL = re.compile(r"<.+>")
"""What stands in the settings for a Python caller's object, as in <make_env>."""

_LARGEST_CARRIED = 2**28  # bytes


@dataclass(frozen=True)
class Files:
    hashes: dict[str, str] = field(default_factory=dict)  # by path from a home folder, so that a project can move
    contents: dict[Path, bytes | None] = field(default_factory=dict, repr=False)  # None if too large to carry

    @classmethod
    def read(cls, home: Path, paths: Iterable[Path]) -> "Files":
        files = cls()
        for path in sorted({Path(os.path.abspath(path)) for path in paths}):
            name = Path(os.path.relpath(path, home)).as_posix()
            if not path.is_file():
                files.hashes[name] = "missing"
                continue
            with path.open("rb") as file:
                files.hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
            files.contents[path] = path.read_bytes() if path.stat().st_size <= _LARGEST_CARRIED else None
        return files

    def are_at_hand(self) -> bool:
        """Whether this machine has them in their places, unchanged."""
        carried = {path: data for path, data in self.contents.items() if data is not None}
        return all(path.is_file() and path.read_bytes() == data for path, data in carried.items())

    def copy_into(self, mirror: Path) -> None:
        for path, data in self.contents.items():
            copy = mirrored(path, mirror)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if data is not None:
                copy.write_bytes(data)
            elif not copy.is_symlink():
                copy.symlink_to(path)


def mirrored(path: Path, mirror: Path | None) -> Path:
    """Where an absolute path lies in a copy of the file system, in which relative paths work as they did."""
    return mirror.joinpath(*path.parts[1:]) if mirror else path


def existing(name: str, what: str) -> Path:
    """The absolute path of a file that the user named."""
    path = Path(os.path.abspath(Path(name).expanduser()))
    if not path.is_file():
        nearby = get_close_matches(path.name, [other.name for other in path.parent.glob(f"*{path.suffix}")], 1)
        raise SimError(f"{what} {name} does not exist." + "".join(f" Did you mean {other}?" for other in nearby))
    return path


def names_code(setting: str | None) -> bool:
    """Whether a setting stands for a function or class: by a reference, or by the label of a caller's object."""
    return bool(REFERENCE.fullmatch(setting or "") or LABEL.fullmatch(setting or ""))


def file_in(reference: str | None) -> str | None:
    """The FILE.py of FILE.py:NAME."""
    match = REFERENCE.fullmatch(reference or "")
    return match[1] if match and match[1].endswith(".py") else None


def located(reference: str, folder: Path, mirror: Path | None) -> str:
    """A reference that was given in `folder`, with the absolute path of its file, if it has one."""
    file = file_in(reference)
    if file is None:
        return reference
    path = Path(os.path.abspath(folder / Path(file).expanduser()))
    return f"{mirrored(path, mirror)}{reference.removeprefix(file)}"


def without_folder(reference: str | None) -> str | None:
    """A reference as it is wherever the command is run from."""
    return reference and (Path(reference).name if file_in(reference) else reference)
