"""An output folder, which holds the results of one experiment and is used by one process at a time."""

import os
import platform
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from ..errors import InputError, without_secrets
from ..shared.manifest import Identity, Manifest, Retry
from .files import write_atomically
from .formats import NAME, begun_again, read_manifest, write_manifest

_PACKAGES = ("stlrisk", "numpy", "scipy", "numba", "pandas", "pyarrow", "torch", "hydra-core", "mlflow", "carla")
_OUTPUTS = (
    NAME, "risk.csv", "robustness.csv", "decisions.csv", "sweep.csv", "certified.csv", "example.csv", "report.html",
    "config.yaml", "traces", "scores", "points", "drives", "training.json", "car.json", "course.npy",
)  # fmt: skip
_RESULTS = ("**/c*-*.parquet", "**/c*-*.npz", "searches/*/*.npy", "risk.csv", "example.csv", "training.json")
_LOCK = ".lock"


def new_path(out: str | None) -> Path:
    """The folder that `out` names, or else a new one under outputs/."""
    if out:
        return Path(out).expanduser()
    return Path("outputs", f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:6]}")


class Folder:
    """The folder to which a command writes. `outputs` names the command's files, beyond the usual ones."""

    def __init__(
        self, path: Path, command: str, identity: Identity, episodes: int = 0, outputs: Sequence[str] = ()
    ) -> None:
        self.path = path
        self._outputs = (*_OUTPUTS, *outputs)
        self._episodes = episodes
        self._blank = Manifest(command=command, id=uuid.uuid4().hex, identity=identity)
        self.manifest = self._blank

    def check(self) -> Manifest:
        """Refuse a folder that holds something else, and return the manifest to go on from. Changes nothing."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file; give a folder")
        found = read_manifest(self.path)
        if found is None:
            self._refuse_others_files()
            return self._blank
        if found.command != self._blank.command:
            raise InputError(f"{self.path} holds the results of a {found.command}; choose another out")
        if not found.complete and not any(any(self.path.glob(pattern)) for pattern in _RESULTS):
            # It failed before it saved anything, so any setting may change.
            return begun_again(found, self._blank)
        self._refuse_other_settings(found)
        if self._episodes < found.episodes:
            raise InputError(
                f"{self.path} was started with episodes={found.episodes}; it can grow but not shrink, so give that "
                "many or choose another out"
            )
        return found

    def _refuse_others_files(self) -> None:
        clashes = [name for name in self._outputs if os.path.lexists(self.path / name)]
        if (self.path / _LOCK).is_file() and (self.path / _LOCK).stat().st_size:  # ours is empty
            clashes.append(_LOCK)
        if clashes:
            raise InputError(f"{self.path} already has a {clashes[0]} that is not from stlrisk; choose another out")

    def _refuse_other_settings(self, found: Manifest) -> None:
        if differences := found.identity.differences(self._blank.identity):
            raise self._changed(differences[0])

    def _changed(self, change: str) -> InputError:
        return InputError(f"{self.path} was made with a different config: {change}. Undo that, or choose another out")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out of the folder, and load its manifest."""
        self.check()
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"another process is using {self.path}; wait for it, or choose another out") from None
        try:
            self.manifest = self.check()
            yield
        finally:
            lock.release()

    def begin(self, config: dict[str, Any]) -> None:
        """Write the config, and the manifest of a command that is under way."""
        manifest = self.manifest
        versions = _versions()
        if not manifest.versions:
            manifest.versions = versions
        elif manifest.versions != versions:
            manifest.resumed_with = versions
        if manifest.episodes != self._episodes:
            manifest.episodes = self._episodes
            manifest.complete = False
        self.save()
        text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
        write_atomically(self.path / "config.yaml", without_secrets(text))

    def record_servers(self, facts: Mapping[str, dict[str, Any]], files: Mapping[str, bytes]) -> None:
        """Record what the simulator's servers said of themselves, and store the files that follow from it."""
        self.manifest.simulator.servers |= facts
        self.save()
        self.write_files(files)

    def record_loss(self, retry: Retry) -> None:
        self.manifest.simulator.retries.append(retry)
        self.save()

    def write_files(self, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            write_atomically(self.path / name, content)

    def discard_results(self) -> None:
        """Delete the report and the tables, once something is known that they do not say."""
        for name in ("report.html", "risk.csv", "robustness.csv", "decisions.csv"):
            (self.path / name).unlink(missing_ok=True)

    def finish(self) -> None:
        self.manifest.complete = True
        self.save()

    def save(self) -> None:
        write_manifest(self.path, self.manifest)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
