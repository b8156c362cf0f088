"""Running the real command, and reading what it wrote."""

import signal
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import psutil

LANE = ("formula=G(abs(c_e) <= 2.25)", "clip=[-1.25,2.25]", "risk.betas=[0.85]")
QUICK = (*LANE, "tracking=false")


@contextmanager
def launched(*arguments, **options):
    command = [sys.executable, "-m", "stlrisk.experiments", *map(str, arguments)]
    process = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a suite in the background has it ignored
        **options,
    )
    try:
        yield process
    finally:
        stop_tree(process)


def stop_tree(process):
    if process.poll() is None:
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            try:
                member.kill()
            except psutil.NoSuchProcess:
                continue
    process.wait()


def wait_for(condition, process=None):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        assert process is None or process.poll() is None, process.stdout and process.stdout.read()
        time.sleep(0.02)


def parts(folder):
    """Each trace file with its identity on disk, which changes if it is written again."""
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in Path(folder).glob("traces/*.parquet")}


def tables(folder):
    return [Path(folder, name).read_text() for name in ("risk.csv", "robustness.csv", "decisions.csv")]


def traces(folder):
    return pd.read_parquet(Path(folder, "traces")).sort_values(["controller", "episode", "t"], ignore_index=True)


def mlflow_runs(experiment="stlrisk"):
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{Path('mlflow.db').resolve()}")
    return client, client.search_runs([client.get_experiment_by_name(experiment).experiment_id])


def written(text, name="mine.py"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(textwrap.dedent(text))
    return name


def satisfied(folder):
    """Each controller's share of episodes that satisfy the only spec."""
    return pd.read_csv(Path(folder, "robustness.csv")).groupby("controller")["satisfied"].mean().to_dict()


def certified(folder):
    """The controllers whose first VaR has an upper bound below zero."""
    risk = pd.read_csv(Path(folder, "risk.csv")).groupby("controller").first()
    return set(risk.index[risk["upper"] < 0])


def alive(processes):
    def is_running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if is_running(process)]
