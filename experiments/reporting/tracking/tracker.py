"""Writes MLflow's runs. Logging the same entry again repeats nothing."""

import hashlib
import json
import math
import os
import platform
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError

_KEY_TAG = "stlrisk.key"
_FOLDER_TAG = "stlrisk.place"
LONGEST_VALUE = 6000  # characters that MLflow allows in a param


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One MLflow run. `key` is the same each time that it is logged."""

    key: str
    name: str
    params: dict[str, Any]
    metrics: list[tuple[str, float, int]] = field(default_factory=list)  # name, value, step
    tags: dict[str, str] = field(default_factory=dict)
    artifacts: list[Path] = field(default_factory=list)
    children: list["Entry"] = field(default_factory=list)
    failed: bool = False


def safe_key(text: str, dots: bool = False) -> str:
    """Make `text` fit for an MLflow key on any system. If that changes it, a hash keeps different texts apart."""
    if re.fullmatch(r"[\w\-]+(\.[\w\-]+)*" if dots else r"[\w\-]+", text, re.ASCII) and len(text) <= 120:
        return text
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', text)[:100]}-{digest}"


class Tracker:
    """Logs entries to one experiment, which it creates if need be. It prints as the store's location."""

    def __init__(self, experiment: str) -> None:
        from .store import TrackingStore  # its imports would delay the start of MLflow's process

        self._store = store = TrackingStore()
        with store.guarded():
            self._client = store.open()
            found = self._client.get_experiment_by_name(experiment)
            if found is None:
                kind = {"mlflow.experimentKind": "custom_model_development"}  # the UI then opens on the runs
                self._experiment = self._client.create_experiment(experiment, store.artifacts, kind)
            elif found.lifecycle_stage == "active":
                self._experiment = found.experiment_id
            else:
                raise InputError(f"the experiment {experiment!r} is deleted; restore it, or set experiment=NAME")

    def __str__(self) -> str:
        return str(self._store)

    def log(self, entry: Entry, folder: Path) -> None:
        """Log an entry and its children. `folder` tells its runs from those of a copy, which has the same keys."""
        database = self._store.database
        path = folder.resolve()
        location = os.path.relpath(path, database.parent) if database else f"{platform.node()}:{path}"
        with self._store.guarded():
            self._log(entry, hashlib.sha256(os.fsencode(location)).hexdigest()[:16], None)

    def _log(self, entry: Entry, folder_id: str, parent: str | None) -> None:
        client = self._client
        params = {
            safe_key(key, dots=True): (value if isinstance(value, str) else json.dumps(value))[:LONGEST_VALUE]
            for key, value in entry.params.items()
        }
        run = self._reuse_or_create_run(entry, params, folder_id)
        run_id = run.info.run_id
        status = "FAILED"
        try:
            if parent:
                client.set_tag(run_id, "mlflow.parentRunId", parent)
            if run.info.status != "FINISHED":
                client.log_batch(run_id, *_as_batch(entry, params, run.info.start_time))
            for path in entry.artifacts:
                client.log_artifact(run_id, str(path))
            for child in entry.children:
                self._log(child, folder_id, run_id)
            status = "FAILED" if entry.failed else "FINISHED"
        finally:
            client.set_terminated(run_id, status)

    def _reuse_or_create_run(self, entry: Entry, params: dict[str, str], folder_id: str) -> Any:
        """Reuse this folder's MLflow run for the entry. If its params differ, replace it: they cannot be changed."""
        client = self._client
        kept = None
        for old in client.search_runs([self._experiment], f"tags.`{_KEY_TAG}` = '{entry.key}'"):
            fits = kept is None and old.data.params.items() <= params.items()
            if fits and old.data.tags.get(_FOLDER_TAG, folder_id) == folder_id:
                kept = old
            elif old.data.tags.get(_FOLDER_TAG) == folder_id:
                client.set_terminated(old.info.run_id, "KILLED" if old.info.status == "RUNNING" else old.info.status)
                client.delete_run(old.info.run_id)
        tags = {_KEY_TAG: entry.key, _FOLDER_TAG: folder_id}
        return kept or client.create_run(self._experiment, tags=tags, run_name=entry.name[:250])


def _as_batch(entry: Entry, params: dict[str, str], stamp: int) -> tuple[list[Any], ...]:
    """Convert to MLflow's metrics, params and tags. With the same time `stamp`, logging them again adds nothing."""
    from mlflow.entities import Metric, Param, RunTag

    metrics = [Metric(name, value, stamp, step) for name, value, step in entry.metrics if math.isfinite(value)]
    # MLflow would store an infinite bound as 1.8e308, so it becomes a tag.
    tags = entry.tags | {name: str(value) for name, value, _ in entry.metrics if not math.isfinite(value)}
    return metrics, [Param(*item) for item in params.items()], [RunTag(*item) for item in tags.items()]
