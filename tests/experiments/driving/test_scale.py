import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from commands import LANE, QUICK, launched, mlflow_runs, parts, stop_tree, tables, traces, wait_for

from stlrisk.experiments import run

pytestmark = pytest.mark.usefixtures("here", "no_report")

# The first worker to meet the last block dies in the middle of it.
MORTAL = """
import os
from helper import GAIN
def steer(obs):
    marker = os.environ.get("DIE_ONCE")
    if marker and len(obs.v) == 300 and obs.t > 0.5 and not os.path.exists(marker):
        open(marker, "w").close()
        os.kill(os.getpid(), 9)
    return -GAIN * obs.c_e - obs.theta_e
"""


def test_a_real_scheduler_whose_workers_lack_the_files_and_one_dies(here, monkeypatch):
    pytest.importorskip("distributed")
    from stlrisk.experiments.driving.backend import Backend

    Path("elsewhere").mkdir()
    Path("mine.py").write_text(MORTAL)
    Path("helper.py").write_text("GAIN = 0.1")
    command = (*QUICK, "controllers=[mine.py:steer,expert]", "scenario.duration=1", "episodes=2300")
    alone, preflight = run(*command, "workers=1").folder, Backend.preflight

    def without_the_files(backend):
        for name in ("mine.py", "helper.py"):
            Path(name).unlink(missing_ok=True)
        preflight(backend)

    monkeypatch.setattr(Backend, "preflight", without_the_files)
    with ExitStack() as stack:

        def dask(*arguments):
            loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            line = [sys.executable, "-m", "dask", *arguments, *loopback, "--scheduler-file", "s.json"]
            environment = os.environ | {"DIE_ONCE": str(here / "died")}
            process = subprocess.Popen(line, cwd="elsewhere", env=environment, stderr=subprocess.DEVNULL)
            stack.callback(stop_tree, process)

        dask("scheduler", "--port", "0")
        wait_for(lambda: Path("elsewhere/s.json").exists() and Path("elsewhere/s.json").stat().st_size)
        for _ in range(2):
            dask("worker", "--nthreads", "1", "--no-nanny")
        run(*command, f"cluster={json.loads(Path('elsewhere/s.json').read_text())['address']}", "out=out")
    assert Path("died").exists() and tables("out") == tables(alone) and traces("out").equals(traces(alone))


def test_a_local_cluster_stays_on_loopback_and_stops_cleanly():
    pytest.importorskip("distributed")
    command = (*QUICK, "controllers=[expert]", "scenario.duration=2", "workers=2")
    with launched("run", *command, "episodes=2000000", "out=long") as process:
        wait_for(lambda: parts("long"), process)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        assert {c.laddr.ip for member in family for c in member.net_connections()} == {"127.0.0.1"}
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130 and "Traceback" not in process.stdout.read()
    assert tables(run(*command, "episodes=2500").folder) == tables(run(*command, "episodes=2500", "workers=1").folder)


def test_a_cluster_without_workers_is_not_waited_for_for_ever(refused, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("stlrisk.experiments.driving.cluster._PATIENCE", 1)
    Path("fatal.py").write_text("import os\ndef steer(obs):\n    return os._exit(1) if obs.t > 1 else 0.0")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=0, **loopback) as empty:
        command = [sys.executable, "-m", "dask", "worker", empty.scheduler_address, "--no-nanny", "--no-dashboard"]
        worker = subprocess.Popen([*command, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"])
        try:
            empty.wait_for_workers(1, 60)
            assert "no worker" in refused(
                "run", *QUICK, "controllers=[fatal.py:steer]", f"cluster={empty.scheduler_address}"
            )
        finally:
            stop_tree(worker)


def test_four_launches_at_once_on_a_new_database():
    with ExitStack() as stack:
        command = ("run", *LANE, "controllers=[expert]", "episodes=2", "scenario.duration=1")
        for process in [stack.enter_context(launched(*command)) for _ in range(4)]:
            assert process.wait(300) == 0, process.stdout.read()
    assert len(list(Path("outputs").iterdir())) == 4
    assert [r.info.status for r in mlflow_runs()[1]] == ["FINISHED"] * 8
