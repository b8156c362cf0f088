import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from commands import (
    LANE,
    QUICK,
    alive,
    launched,
    mlflow_runs,
    parts,
    satisfied,
    stop_tree,
    tables,
    traces,
    wait_for,
    written,
)

from stlrisk.experiments import run, stress

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]

# The first worker to meet the last block dies in the middle of it.
MORTAL = """
import os
from helper import GAIN
def steer(obs):
    marker = os.environ.get("DIE_ONCE")
    if marker and len(obs.v) == 300 and obs.t > 0.5 and not os.path.exists(marker):
        open(marker, "w").close()
        os.kill(os.getppid(), 9)
    return -GAIN * obs.c_e - obs.theta_e
"""


def test_a_real_scheduler_whose_workers_lack_the_files_and_one_dies(here, monkeypatch):
    pytest.importorskip("distributed")
    from stlrisk.experiments.driving.backend import Backend

    Path("elsewhere").mkdir()
    written(MORTAL, "lab/mine.py")
    written("GAIN = 0.1", "lab/helper.py")
    command = (*QUICK, "controllers=[elsewhere/../lab/mine.py:steer,expert]", "scenario.duration=1", "episodes=2300")
    alone, preflight = run(*command, "workers=1").folder, Backend.preflight

    def without_the_files(backend):
        shutil.rmtree("lab", ignore_errors=True)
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


def test_local_workers_open_no_port_and_stop_cleanly():
    command = (*QUICK, "controllers=[expert]", "scenario.duration=2", "workers=3")
    with launched("run", *command, "episodes=2000000", "out=long") as process:
        wait_for(lambda: parts("long"), process)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        assert len(family) > 2 and not [c for member in family for c in member.net_connections()]
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130 and "Traceback" not in process.stdout.read()
        wait_for(lambda: not alive(family))
    assert tables(run(*command, "episodes=2500").folder) == tables(run(*command, "episodes=2500", "workers=1").folder)


# The command's own block waits for a worker. The first worker dies in the middle of its block.
TAKES_TURNS = """
import os, pathlib, time
def steer(obs):
    here = pathlib.Path(os.environ["HERE"])
    if len(obs.v) > 9 and obs.t > 0.5 and os.getppid() != int(os.environ["COMMAND"]):
        if not (here / "died").exists():
            (here / "died").touch()
            os.kill(os.getppid(), 9)
            os._exit(1)
        (here / "drove").touch()
    while len(obs.v) > 9 and os.getppid() == int(os.environ["COMMAND"]) and not (here / "drove").exists():
        time.sleep(0.05)
    return -0.1 * obs.c_e - obs.theta_e
"""


def test_the_command_drives_beside_its_worker_and_outlasts_its_death(here, monkeypatch):
    monkeypatch.setenv("HERE", str(here))
    monkeypatch.setenv("COMMAND", str(os.getpid()))
    command = (*QUICK, f"controllers=[{written(TAKES_TURNS)}:steer,expert]", "scenario.duration=1", "episodes=3300")
    shared = run(*command, "workers=2").folder
    assert Path("died").exists() and Path("drove").exists()
    alone = run(*command, "workers=1").folder
    assert tables(shared) == tables(alone) and traces(shared).equals(traces(alone))


FAILS_ON_A_WORKER = """
import os, time
def steer(obs):
    if len(obs.v) > 9 and os.getppid() != int(os.environ["COMMAND"]):
        {failure}
    while len(obs.v) > 9:
        time.sleep(0.05)
    return 0.0
"""


@pytest.mark.parametrize(
    ("failure", "words"),
    [("raise ValueError('no grip')", "no grip"), ("os.kill(os.getppid(), 9)", "a worker could not finish episodes")],
)
def test_a_workers_failure_stops_the_command_with_its_cause(failure, words, refused, monkeypatch):
    monkeypatch.setenv("COMMAND", str(os.getpid()))
    monkeypatch.setattr("stlrisk.experiments.driving.places._MOST_DEATHS", 1)
    mine = written(FAILS_ON_A_WORKER.format(failure=failure))
    command = (*QUICK, f"controllers=[{mine}:steer]", "scenario.duration=1", "episodes=1020", "workers=2")
    assert words in refused("run", *command)


def test_a_cluster_without_workers_is_not_waited_for_for_ever(refused, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("stlrisk.experiments.driving.cluster._PATIENCE", 1)
    written("import os\ndef steer(obs):\n    return os.kill(os.getppid(), 9) if len(obs.v) > 9 else 0.0", "fatal.py")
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


@pytest.fixture
def cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as running:
        yield f"cluster={running.scheduler_address}"


def test_one_cluster_serves_many_commands(cases, cluster, refused, monkeypatch):
    short = (*QUICK, "episodes=20", "scenario.duration=8", cluster)
    assert satisfied(run(*short, "controllers=[controllers/p/p.py:steer]").folder) == {"p": 1}
    written("SIGN = 1", "controllers/p/gains.py")
    assert satisfied(run(*short, "controllers=[controllers/p/p.py:steer]").folder) == {"p": 0}

    written("import os\ndef steer(obs):\n    return float(os.environ.get('GAIN', 0.1)) * obs.c_e")
    monkeypatch.setenv("GAIN", "-0.1")
    assert "answers differently on" in refused("run", *short, "controllers=[mine.py:steer]")

    written(HANGS)
    with launched("run", *short, "controllers=[mine.py:steer]") as driver:
        wait_for(lambda: Path("hung").exists() and Path("hung").read_text(), driver)
        hung = psutil.Process(int(Path("hung").read_text()))
        driver.kill()
        wait_for(lambda: not alive([hung]))


def test_a_search_is_the_same_on_a_cluster(cluster):
    search = (*QUICK, "controllers=[expert]", "scenario.duration=2", "episodes=400")
    stress(*search, "out=there", cluster)
    stress(*search, "out=here")
    assert Path("there/stress.csv").read_text() == Path("here/stress.csv").read_text()


HANGS = """
import os, pathlib
def steer(obs):
    if len(obs.v) > 9:
        pathlib.Path(__file__).with_name("hung").write_text(str(os.getpid()))
        pathlib.Path(__file__).with_name(f"hung-{os.getppid()}").touch()
        while True:
            pass
    return 0.0
"""


@pytest.mark.parametrize(
    "how", [("workers=2",), ("-m", "seed=0,1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=3")]
)
def test_no_worker_outlives_a_killed_driver(how):
    if "-m" in how:
        pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    written(HANGS)
    with launched("run", *QUICK, "controllers=[mine.py:steer]", "episodes=1020", *how) as driver:
        wait_for(lambda: len(list(Path().glob("hung-*"))) == 2, driver)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        wait_for(lambda: not alive(family))
    assert len(family) > 4


def test_a_script_needs_no_main_guard_and_may_pass_its_own_function():
    script = f"""
        import os, time
        from stlrisk.experiments import run
        from gains import gain  # found only on the script's own path
        print("started")
        script, marker = os.getpid(), os.path.abspath("a worker drove")
        def steer(obs):
            if len(obs.v) > 9 and os.getppid() != script:
                open(marker, "w").close()
            while len(obs.v) > 9 and not os.path.exists(marker):
                time.sleep(0.05)
            return -gain() * obs.c_e - obs.theta_e
        run(*{QUICK}, "episodes=1020", "scenario.duration=2", "workers=2", "out=out", controllers={{"mine": steer}})
    """
    written("def gain():\n    return 0.1", "lab/gains.py")
    done = subprocess.run([sys.executable, written(script, "lab/script.py")], capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("started")) == (0, 1), done.stderr
    assert satisfied("out") == {"mine": 1}
