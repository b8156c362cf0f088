"""Where MLflow keeps its records, and the care that a local database needs."""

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

from .. import console
from ..errors import InputError, without_secrets
from ..storage.files import write_atomically

_ARTIFACTS = "mlartifacts"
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
        return str(self.database or self._hidden(self._uri))

    @property
    def artifacts(self) -> str | None:
        """Where a new experiment keeps its files. A server decides that for itself."""
        return (self.database.parent / _ARTIFACTS).as_uri() if self.database else None

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Processes take turns at a local database, and any failure becomes one message without secrets."""
        try:
            with FileLock(f"{self.database}.lock") if self.database else nullcontext():
                yield
        except Exception as error:
            cause = self._hidden(" ".join(str(error).split()))[:300]
            raise InputError(
                f"cannot log to MLflow at {self}: {cause}. Mend that or set tracking=false, and run the same command"
            ) from None  # the original may quote a password

    def load(self) -> None:
        """Import MLflow, and quieten it."""
        import_module("mlflow")
        for logger in ("mlflow", "alembic", "urllib3"):  # their warnings quote the address
            logging.getLogger(logger).setLevel(logging.CRITICAL)

    def prepare(self) -> None:
        """Do ahead of `open` what is slow in it. This leaves nothing on disk."""
        if self.database:
            import_module("mlflow.store.tracking.sqlalchemy_store")
            if not self.database.exists():
                _blank_database()

    def open(self) -> Any:
        """An MlflowClient. Call it inside `guarded`."""
        from mlflow import MlflowClient

        self.load()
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
        _follow_a_move(database)
        return client

    def _hidden(self, text: str) -> str:
        """A password may hold any character, and a library may quote it alone or encoded."""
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
    """MLflow builds a database in many steps, and cannot go on from half of them. So it appears whole or not at all."""
    write_atomically(database, _blank_database())


@cache
def _blank_database() -> bytes:
    from mlflow import MlflowClient

    with tempfile.TemporaryDirectory(prefix="stlrisk-", ignore_cleanup_errors=True) as folder:
        draft = Path(folder, "mlflow.db")
        MlflowClient(_uri_of(draft))
        _forget_connections(_uri_of(draft))
        return draft.read_bytes()


def _forget_connections(uri: str) -> None:
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    if engine := getattr(SqlAlchemyStore, "_engine_map", {}).pop(uri, None):
        engine.dispose()


def _is_half_made(database: Path) -> bool:
    """Whether it is MLflow's, and has neither an experiment nor a run."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(database)) as connection:
        tables = {name for (name,) in connection.execute("select name from sqlite_master where type = 'table'")}
        counted = tables & {"experiments", "runs"}
        return bool(counted) and not any(connection.execute(f"select 1 from {name}").fetchone() for name in counted)
    return False


def _follow_a_move(database: Path) -> None:
    """MLflow stores absolute paths, so after a folder is renamed it would go on writing to the old one."""
    home = database.parent / _ARTIFACTS
    with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        query = "select experiment_id, artifact_location from experiments where artifact_location like ?"
        for number, location in connection.execute(query, (f"%/{_ARTIFACTS}",)).fetchall():
            is_local = location.startswith(("file:", "/"))
            if not is_local or location in (str(home), home.as_uri()):
                continue
            update = "update experiments set artifact_location = ? where experiment_id = ?"
            connection.execute(update, (home.as_uri(), number))
            for (run,) in connection.execute("select run_uuid from runs where experiment_id = ?", (number,)).fetchall():
                if (home / run).is_dir():
                    place = (home / run / "artifacts").as_uri()
                    connection.execute("update runs set artifact_uri = ? where run_uuid = ?", (place, run))
