"""Opens the place where MLflow keeps its runs: a server, or a local database that is created and repaired here.

The two repairs use SQL because MLflow's API cannot make them. Its client fails to open a half-made database, and has
no call that changes where an experiment or a run keeps its artifacts. They run only when the client shows the fault.
"""

import logging
import os
import re
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from filelock import FileLock

from ... import console
from ...errors import InputError, quoted, without_secrets

_ARTIFACTS = "mlartifacts"
_MOST_EXPERIMENTS = 50_000  # that MLflow lists in one call
_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    # MLflow's link to each run holds the server's password, and an emoji that not every console can print.
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


class TrackingStore:
    """MLFLOW_TRACKING_URI, or else mlflow.db in the working folder."""

    def __init__(self) -> None:
        for name, value in _DEFAULTS.items():
            os.environ.setdefault(name, value)
        self._uri = os.environ.get("MLFLOW_TRACKING_URI", "")
        self.database: Path | None = None if self._uri else Path("mlflow.db").resolve()
        if self._uri.startswith("sqlite:///"):
            from sqlalchemy import make_url

            self.database = Path(make_url(self._uri).database or "").resolve()

    def __str__(self) -> str:
        return str(self.database or self._masked(self._uri))

    @property
    def artifacts(self) -> str | None:
        """Where a new experiment keeps its files. A server decides that for itself."""
        return (self.database.parent / _ARTIFACTS).as_uri() if self.database else None

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Lock a local database, and turn any failure into one message without secrets."""
        try:
            with FileLock(f"{self.database}.lock") if self.database else nullcontext():
                yield
        except Exception as error:
            cause = quoted(self._masked(" ".join(str(error).split())))
            raise InputError(
                f"cannot log to MLflow at {self}: {cause}. Mend that or set tracking=false, and run the same command"
            ) from None  # the original may quote a password

    def import_mlflow(self) -> None:
        """Import MLflow, and quieten it."""
        import_module("mlflow")
        for logger in ("mlflow", "alembic", "urllib3"):  # their warnings quote the address
            logging.getLogger(logger).setLevel(logging.CRITICAL)

    def prepare(self) -> None:
        """Do the slow parts of `open` in advance, leaving nothing on disk."""
        if self.database:
            import_module("mlflow.store.tracking.sqlalchemy_store")
            if not self.database.exists():
                _blank_database()

    def open(self) -> Any:
        """Return an MlflowClient. Call it inside `guarded`."""
        from mlflow import MlflowClient

        self.import_mlflow()
        database = self.database
        if database is None:
            return MlflowClient(self._uri)
        if not database.exists() or not database.stat().st_size:
            _create(database)
        uri = self._uri if "?" in self._uri else _uri_of(database)
        try:
            client = MlflowClient(uri)
        except Exception:
            if not _is_half_made(database):
                raise
            aside = database.rename(f"{database}.{uuid.uuid4().hex[:6]}.broken")
            console.note(f"{database} was never finished and holds no run, so it was moved to {aside.name}.")
            _create(database)
            _forget_connections(uri)
            client = MlflowClient(uri)
        _correct_artifact_paths(client, database)
        return client

    def _masked(self, text: str) -> str:
        """Replace the store's secrets in `text` by stars, even where a library quotes them alone or encoded."""
        credentials = self._uri.partition("://")[2].rpartition("@")[0]
        password = credentials.partition(":")[2] or credentials
        secrets = [password, *(os.environ.get(f"MLFLOW_TRACKING_{name}", "") for name in ("PASSWORD", "TOKEN"))]
        secrets += [part for part in re.split("[/?#@: ]", password) if len(part) > 2]
        for secret in filter(None, secrets):
            for form in (secret, quote(secret, safe=""), unquote(secret)):
                text = text.replace(form, "***")
        return without_secrets(text)


def _uri_of(database: Path) -> str:
    from sqlalchemy import URL, make_url

    uri = URL.create("sqlite", database=str(database)).render_as_string()
    if make_url(uri).database != str(database):
        raise InputError("this SQLAlchemy cannot open a path with a ? in it; upgrade it to 2.1, or rename the folder")
    return uri if re.search("[?%]", str(database)) else f"sqlite:///{database}"


def _create(database: Path) -> None:
    """Put an empty database there. SQLite copies it in one transaction, so it appears whole or not at all."""
    with closing(sqlite3.connect(":memory:")) as blank:
        blank.deserialize(_blank_database())
        with closing(sqlite3.connect(database)) as connection:
            blank.backup(connection)


@cache
def _blank_database() -> bytes:
    """Build an empty database aside. MLflow takes many steps over it, and cannot go on if they are interrupted."""
    from mlflow import MlflowClient

    with tempfile.TemporaryDirectory(prefix="stlrisk-", ignore_cleanup_errors=True) as folder:
        draft = Path(folder, "mlflow.db")
        MlflowClient(_uri_of(draft))
        _forget_connections(_uri_of(draft))
        return draft.read_bytes()


def _forget_connections(uri: str) -> None:
    """Close the connections that MLflow keeps to a file that is being replaced. It has no public call for this."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    if engine := getattr(SqlAlchemyStore, "_engine_map", {}).pop(uri, None):
        engine.dispose()


def _is_half_made(database: Path) -> bool:
    """Whether the file has MLflow's tables, but neither an experiment nor a run."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(database)) as connection:
        tables = {name for (name,) in connection.execute("select name from sqlite_master where type = 'table'")}
        counted = tables & {"experiments", "runs"}
        return bool(counted) and not any(connection.execute(f"select 1 from {name}").fetchone() for name in counted)
    return False


def _correct_artifact_paths(client: Any, database: Path) -> None:
    """Point experiments and runs at the artifacts beside the database. MLflow's paths go stale when a folder moves."""
    from mlflow.entities import ViewType

    home = database.parent / _ARTIFACTS
    for experiment in client.search_experiments(ViewType.ALL, max_results=_MOST_EXPERIMENTS):
        location = experiment.artifact_location or ""
        is_ours = location.startswith(("file:", "/")) and location.endswith(f"/{_ARTIFACTS}")
        if not is_ours or location in (str(home), home.as_uri()):
            continue
        with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
            update = "update experiments set artifact_location = ? where experiment_id = ?"
            connection.execute(update, (home.as_uri(), experiment.experiment_id))
            runs = [((run / "artifacts").as_uri(), run.name, experiment.experiment_id) for run in home.glob("*/")]
            connection.executemany("update runs set artifact_uri = ? where run_uuid = ? and experiment_id = ?", runs)
