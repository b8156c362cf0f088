"""MLflow's records survive kills, copies and moves, and its passwords stay secret."""

import io
import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import psutil
import pytest
from commands import LANE, alive, launched, mlflow_runs, wait_for

from stlrisk.experiments import run
from stlrisk.experiments.reporting.tracking import store
from stlrisk.experiments.reporting.tracking.tracker import Entry, Tracker

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
SHORT = (*LANE, "controllers=[expert]", "scenario.duration=1", "episodes=2")


def test_an_interrupt_while_the_database_is_made_leaves_none(monkeypatch):
    from alembic import command

    def interrupted(*_):
        raise KeyboardInterrupt

    store._blank_database.cache_clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(command, "upgrade", interrupted)
        run(*SHORT)
    assert not Path("mlflow.db").exists()
    run(*SHORT)
    assert len(mlflow_runs()[1]) == 2


def test_a_half_made_database_is_set_aside_and_any_other_file_is_left(refused):
    Path("mlflow.db").write_text("my notes, and not a database at all")
    assert "cannot log to MLflow" in refused("run", *SHORT) and Path("mlflow.db").read_text().startswith("my notes")
    Path("mlflow.db").unlink()
    with closing(sqlite3.connect("mlflow.db")) as connection:
        connection.executescript("create table experiments (x); create table webhooks (x)")
    run(*SHORT)
    assert len(mlflow_runs()[1]) == 2 and len(list(Path().glob("mlflow.db.*.broken"))) == 1


def test_a_file_store_is_refused_with_its_remedy_which_works(refused, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", Path("mlruns").resolve().as_uri())
    monkeypatch.delenv("MLFLOW_ALLOW_FILE_STORE", raising=False)
    message = refused("run", *SHORT, "out=out")
    assert "MLFLOW_ALLOW_FILE_STORE=true" in message and "[...]" not in message
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    run(*SHORT, "out=out")
    assert list(Path("mlruns").rglob("params/episodes"))


def test_extending_a_copy_leaves_the_originals_record():
    run(*SHORT, "out=original")
    shutil.copytree("original", "copy")
    run(*SHORT, "out=copy", "episodes=3")
    assert sorted(each.data.params["episodes"] for each in mlflow_runs()[1]) == ["2", "2", "3", "3"]


@pytest.mark.parametrize("name", ["plain", "what?", "100%25 a#b"])
def test_records_stay_in_the_working_folder_when_it_is_renamed(here, monkeypatch, name):
    (here / "first" / name).mkdir(parents=True)
    monkeypatch.chdir(here / "first" / name)
    run(*SHORT, "out=a")
    (here / "first").rename(here / "second")
    run(*SHORT, "out=b")
    assert os.listdir(here) == ["second"] and os.listdir(here / "second") == [name]
    assert len(list(Path("mlartifacts").glob("*/artifacts/report.html"))) == 2
    with closing(sqlite3.connect("mlflow.db")) as connection:
        places = [place for (place,) in connection.execute("select artifact_uri from runs where name like 'run %'")]
    assert len(places) == 2 and all("/second/" in place for place in places)


@pytest.mark.parametrize("uri", ["http://me:hunter2@{}", "http://{}/?token=hunter2", "postgresql://me:hunter2@{}/db"])
def test_a_password_is_not_printed(uri):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        secret = {
            "MLFLOW_TRACKING_URI": uri.format(address),
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
            "STLRISK_DEBUG": "1",
        }
        command = [sys.executable, "-m", "stlrisk.experiments", "run", *SHORT]
        done = subprocess.run(command, env=os.environ | secret, capture_output=True, text=True)
    assert "cannot log to MLflow" in done.stderr and address in done.stderr and "hunter2" not in done.stderr


class AgreeableServer(BaseHTTPRequestHandler):
    """Gives one answer that suits every request of MLflow's client."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.paths.append(self.path)
        info = {"run_id": "a" * 32, "experiment_id": "1", "status": "RUNNING", "lifecycle_stage": "active"}
        answer = {"experiment": {"experiment_id": "1", "lifecycle_stage": "active"}, "run": {"info": info}}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_GET


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_logging_to_a_server_prints_no_link_with_its_password(here, monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with HTTPServer(("127.0.0.1", 0), AgreeableServer) as server, monkeypatch.context() as patch:
        server.paths = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        patch.setenv("MLFLOW_TRACKING_URI", f"http://me:hunter2@127.0.0.1:{server.server_port}")
        patch.setattr(sys, "stdout", console)
        Tracker("stlrisk").log(Entry(key="key", name="name", params={}), here)
        server.shutdown()
    assert server.paths[-1].endswith("runs/update") and console.buffer.getvalue() == b""


def test_the_command_line_logs_from_a_process_that_ends_with_it():
    Path("mlflow.py").write_text("raise SystemExit('a file of the user has hidden the library')")
    with subprocess.Popen([Path(sys.executable).with_name("stlrisk"), "run", *SHORT], stdout=subprocess.PIPE) as done:
        wait_for(psutil.Process(done.pid).children)
        helpers = psutil.Process(done.pid).children()
        assert f"MLflow: {Path('mlflow.db').resolve()}" in done.communicate()[0].decode()
    client, runs = mlflow_runs()
    assert not alive(helpers) and [each.info.status for each in runs] == ["FINISHED"] * 2
    assert "report.html" in {file.path for each in runs for file in client.list_artifacts(each.info.run_id)}


def test_a_long_run_finds_a_broken_store_before_it_drives():
    Path("mlflow.db").write_text("my notes, and not a database at all")
    with launched("run", "episodes=100000", "out=out") as process:
        assert "error: cannot log to MLflow" in process.communicate()[0]
    assert process.returncode == 1 and not Path("out").exists()


@pytest.mark.parametrize("victim", ["command", "helper"])
def test_either_process_may_be_killed(victim):
    with launched("run", *SHORT, "out=out") as process:
        wait_for(psutil.Process(process.pid).children, process)
        helpers = psutil.Process(process.pid).children()
        (process if victim == "command" else helpers[0]).kill()
        output = process.communicate()[0]
    wait_for(lambda: not alive(helpers))
    assert "Traceback" not in output
    if victim == "helper":
        assert process.returncode == 0 and len(mlflow_runs()[1]) == 2
    else:
        assert not Path("mlflow.db").exists()


def test_mlflows_process_loads_none_of_our_large_libraries():
    probe = (
        "import sys, stlrisk.experiments.reporting.tracking.store; "
        "print({'pandas', 'scipy', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "set()\n"
