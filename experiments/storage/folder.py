"""An output folder: its lock, its manifest, and files that appear whole or not at all."""

import json
import os
import platform
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from filelock import FileLock, Timeout

from ..errors import InputError
from ..settings.compose import flatten

FORMAT = 1
MANIFEST = "manifest.json"
_PACKAGES = ("stlrisk", "numpy", "scipy", "numba", "pandas", "pyarrow", "torch", "hydra-core", "mlflow", "carla")
_OUTPUTS = (
    "risk.csv", "robustness.csv", "decisions.csv", "sweep.csv", "certified.csv", "example.csv", "report.html",
    "config.yaml", "traces", "scores", "points", "drives", "training.json",
)  # fmt: skip


def new_path(out: str | None) -> Path:
    return (
        Path(out).expanduser()
        if out
        else Path("outputs", f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:6]}")
    )


def write_atomically(path: Path, data: bytes | str) -> None:
    """Readers of traces/ ignore the temporary file, because its name starts with a dot."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(data.encode(errors="replace") if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        with suppress(ValueError):
            float(cell)
            return cell
        return f"'{cell}"
    return cell


def write_csv(path: Path, table: pd.DataFrame) -> None:
    texts = [name for name in table.columns if not pd.api.types.is_numeric_dtype(table[name])]
    safe = table.assign(**{name: table[name].map({v: _as_text(v) for v in table[name].unique()}) for name in texts})
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n"))


def read_manifest(path: Path) -> dict[str, Any] | None:
    if not (path / MANIFEST).is_file():
        return None
    try:
        manifest: dict[str, Any] = json.loads((path / MANIFEST).read_bytes())
        newer, _, _ = manifest["format"] > FORMAT, manifest["command"], manifest["identity"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path / MANIFEST} is damaged or not ours; restore it, or choose another folder") from None
    if newer:
        raise InputError(f"{path} has format {manifest['format']}, newer than {FORMAT}; upgrade stlrisk to open it")
    return manifest


class Folder:
    """`identity` is all that the results depend on. A folder only ever holds one."""

    def __init__(self, path: Path, command: str, identity: dict[str, Any], episodes: int = 0) -> None:
        self.path, self._command, self._episodes = path, command, episodes
        self._identity = json.loads(json.dumps(identity))
        self.manifest: dict[str, Any] = {}

    def check(self) -> dict[str, Any] | None:
        """Refuse a folder that holds something else. Changes nothing."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file; give a folder")
        found = read_manifest(self.path)
        if found is None:
            if clashes := [name for name in _OUTPUTS if (self.path / name).exists()]:
                raise InputError(f"{self.path} already has a {clashes[0]} that is not from stlrisk; choose another out")
            return None
        if found["command"] != self._command:
            raise InputError(f"{self.path} holds the results of a {found['command']}; choose another out")
        old, new = flatten(found["identity"]), flatten(self._identity)
        for key in {**old, **new}:
            if old.get(key) != new.get(key):
                change = f"{key} was {old.get(key)!r:.90} and is now {new.get(key)!r:.90}"
                if key.startswith("digests."):
                    change = f"the weights or code of {key.removeprefix('digests.')} have changed"
                raise InputError(
                    f"{self.path} was made with a different config: {change}. Undo that, or choose another out"
                )
        if self._episodes < found.get("episodes", 0):
            raise InputError(f"{self.path} was started with episodes={found['episodes']}; it can grow but not shrink")
        return found

    @contextmanager
    def locked(self) -> Iterator[None]:
        self.check()
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"another process is using {self.path}; wait for it, or choose another out") from None
        try:
            fresh = {"format": FORMAT, "command": self._command, "id": uuid.uuid4().hex, "identity": self._identity}
            self.manifest = self.check() or fresh
            yield
        finally:
            lock.release()

    def begin(self, config: dict[str, Any], **entries: Any) -> None:
        versions = {"python": platform.python_version()}
        for package in _PACKAGES:
            with suppress(metadata.PackageNotFoundError):
                versions[package] = metadata.version(package)
        finished = self.manifest.get("complete", False) and self.manifest["episodes"] == self._episodes
        self.update(
            episodes=self._episodes, complete=finished, **entries, versions=self.manifest.get("versions", versions)
        )
        if versions != self.manifest["versions"]:
            self.update(resumed_with=versions)
        write_atomically(self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))

    def update(self, **entries: Any) -> None:
        self.manifest.update(entries)
        write_atomically(self.path / MANIFEST, json.dumps(self.manifest, indent=1) + "\n")
