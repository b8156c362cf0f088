"""MLflow. A command logs once, at its end, so a killed run leaves nothing running; logging again repeats nothing."""

import hashlib
import json
import logging
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock

from ..errors import InputError
from ..judging.analysis import Analysis
from ..settings.compose import flatten
from ..settings.config import Output
from ..storage.folder import Folder

_ARTIFACTS = ("report.html", "risk.csv", "decisions.csv", "config.yaml", "manifest.json")


@dataclass(frozen=True)
class Entry:
    """One MLflow run. `key` is the same each time that it is logged."""

    key: str
    name: str
    params: dict[str, Any]
    metrics: list[tuple[str, float, int]] = field(default_factory=list)  # name, value, step
    artifacts: list[Path] = field(default_factory=list)
    children: list["Entry"] = field(default_factory=list)
    failed: bool = False


def safe_key(text: str, dots: bool = False) -> str:
    """A portable part of an MLflow key. A changed one gains a hash, so that two names never merge."""
    if re.fullmatch(r"[\w\-]+(\.[\w\-]+)*" if dots else r"[\w\-]+", text, re.ASCII) and len(text) <= 120:
        return text
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', text)[:100]}-{digest}"


def comparison(
    folder: Folder, analysis: Analysis, name: str, swept: dict[str, str] | None = None, key: str = ""
) -> Entry:
    """A run or a scoring, with a child for each controller."""
    manifest = folder.manifest
    key = key or manifest["id"]
    params = flatten(manifest["identity"]) | {"simulator": manifest["simulator"]} | (swept or {})
    params |= {"episodes": manifest["episodes"]} if manifest["episodes"] else {}
    children: list[Entry] = []
    for controller, scores in analysis.scores.items():
        metrics = [("episodes", float(len(scores)), 0), ("crash_rate", float(scores.crashed.mean()), 0)]
        for row in analysis.table[analysis.table["controller"] == controller].to_dict("records"):
            level = "" if math.isnan(row["beta"]) else f"_{row['beta']}"
            stem = f"{safe_key(row['spec'])}/{row['measure']}{level}/{row['method']}"
            metrics += [(f"{stem}/{side}", row[side], 0) for side in ("lower", "estimate", "upper")]
        children.append(Entry(f"{key}-{len(children)}", controller, params | {"controller": controller}, metrics))
    return Entry(key, name, params, [], [folder.path / file for file in _ARTIFACTS], children)


def connect(config: Output) -> "Tracker | None":
    return Tracker(config.experiment) if config.tracking else None


class Tracker:
    def __init__(self, experiment: str) -> None:
        for name, value in (
            ("MLFLOW_DISABLE_TELEMETRY", "true"),
            ("MLFLOW_DISABLE_AGENT_HINT", "1"),
            ("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2"),
        ):
            os.environ.setdefault(name, value)
        self._uri = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{Path('mlflow.db').resolve()}"
        local = self._uri.startswith("sqlite:///")
        self._database = Path(self._uri.removeprefix("sqlite:///").partition("?")[0]).resolve() if local else None
        from mlflow import MlflowClient

        for logger in ("mlflow", "alembic"):
            logging.getLogger(logger).setLevel(logging.ERROR)
        with self._guarded():
            self._client = MlflowClient(self._uri)
            found = self._client.get_experiment_by_name(experiment)
            if found and found.lifecycle_stage != "active":
                raise InputError(f"the experiment {experiment!r} is deleted; restore it, or set experiment=NAME")
            artifacts = (self._database.parent / "mlartifacts").as_uri() if self._database else None
            kind = {"mlflow.experimentKind": "custom_model_development"}  # the UI then opens on the runs
            self._experiment = (
                found.experiment_id if found else self._client.create_experiment(experiment, artifacts, kind)
            )

    def __str__(self) -> str:
        return str(self._database or re.sub(r"//[^/]*@", "//", self._uri))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Processes that open a new SQLite database at once would break it, so they take turns."""
        try:
            with FileLock(f"{self._database}.lock") if self._database else nullcontext():
                yield
        except Exception as error:
            cause = " ".join(str(error).split())[:300]
            raise InputError(
                f"cannot log to MLflow at {self}: {cause}. Mend that or set tracking=false, and run the same command"
            ) from error

    def log(self, entry: Entry) -> None:
        with self._guarded():
            self._log(entry, None)

    def _log(self, entry: Entry, parent: str | None) -> None:
        from mlflow.entities import Metric, Param, RunTag

        client = self._client
        params = {
            safe_key(key, dots=True): (value if isinstance(value, str) else json.dumps(value))[:6000]
            for key, value in entry.params.items()
        }
        run = None
        for old in client.search_runs([self._experiment], f"tags.`stlrisk.key` = '{entry.key}'"):
            # Params cannot change, so an extended run replaces its old record.
            if run is None and old.data.params.items() <= params.items():
                run = old
            else:
                client.set_terminated(old.info.run_id, "KILLED" if old.info.status == "RUNNING" else old.info.status)
                client.delete_run(old.info.run_id)
        run = run or client.create_run(self._experiment, tags={"stlrisk.key": entry.key}, run_name=entry.name[:250])
        run_id, status = run.info.run_id, "FAILED"
        try:
            if parent:
                client.set_tag(run_id, "mlflow.parentRunId", parent)
            if run.info.status != "FINISHED":
                # MLflow would store an infinite bound as 1.8e308, so it becomes a tag.
                stamp = run.info.start_time  # fixed, so that a repeat adds nothing
                metrics = [Metric(k, v, stamp, step) for k, v, step in entry.metrics if math.isfinite(v)]
                tags = [RunTag(k, str(v)) for k, v, _ in entry.metrics if not math.isfinite(v)]
                client.log_batch(run_id, metrics, [Param(k, v) for k, v in params.items()], tags)
            for path in entry.artifacts:
                client.log_artifact(run_id, str(path))
            for child in entry.children:
                self._log(child, run_id)
            status = "FAILED" if entry.failed else "FINISHED"
        finally:
            client.set_terminated(run_id, status)
