"""This checkout beside the latest release."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from pipeline import write_log
from released_code import FOLDERS, RELEASE, unpack_release
from timing import ROOT, command

_DRIVING = """
import sys, time
from stlrisk.experiments import load_controller, load_scenario
from stlrisk.sim import simulate
controller, scenario = load_controller("cbf_partial"), load_scenario()
if "torch" in sys.modules:
    sys.modules["torch"].set_num_threads(1)
simulate(controller, scenario, 2)
start = time.perf_counter()
simulate(controller, scenario, 250)
print(time.perf_counter() - start)
"""


def _compare(what, measure, versions, repeats=3):
    """`measure` takes a version's folder and environment. They take turns, so that a busy spell hits both alike."""
    rounds = [[measure(*version) for version in versions] for _ in range(repeats)]
    before, now = map(min, zip(*rounds, strict=True))
    print(f"{what}: {before:.2f} s at {RELEASE}, {now:.2f} s now, {before / now:.1f} times as fast", flush=True)


def _command(*arguments, refusal=None, new_database=False):
    def measure(folder, environment):
        if new_database:
            Path(folder, "mlflow.db").unlink(missing_ok=True)
        return command(folder, *arguments, refusal=refusal, **environment)[0]

    return measure


def _driving(folder, environment):
    line = [sys.executable, "-P", "-c", _DRIVING]
    return float(subprocess.check_output(line, cwd=folder, env=os.environ | environment))


@contextmanager
def _versions():
    """A working folder and an environment for the release, and the same for this checkout."""
    with tempfile.TemporaryDirectory() as top:
        for source in FOLDERS:
            compileall.compile_dir(ROOT / source, quiet=1)
        versions = [(Path(top, "before"), unpack_release(top)), (Path(top, "now"), {})]
        for folder, environment in versions:
            folder.mkdir()
            command(folder, "run", "episodes=2", **environment)  # so that Numba has compiled everything
        yield versions


def search():
    with _versions() as versions:
        _compare("default search", _command("stress"), versions, 2)


def first_run():
    """From `git clone` to the report, with empty download caches. The release downloads torch."""
    for commit in (RELEASE, "HEAD"):
        with tempfile.TemporaryDirectory() as top:
            clone = Path(top, "clone")
            caches = {name: str(Path(top, name)) for name in ("PIP_CACHE_DIR", "UV_CACHE_DIR", "MPLCONFIGDIR")}
            start = time.perf_counter()
            subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, clone], check=True)
            subprocess.run(["git", "-c", "advice.detachedHead=false", "checkout", "-q", commit], cwd=clone, check=True)
            subprocess.run(["scripts/run"], cwd=clone, env=os.environ | caches, capture_output=True, check=True)
            seconds = time.perf_counter() - start
            size = sum(path.lstat().st_size for path in (clone / ".venv").rglob("*"))
            print(f"first run at {commit}: {seconds:.0f} s, and {size / 1e9:.1f} GB in .venv", flush=True)


def release():
    with _versions() as versions:
        top = versions[0][0].parent
        small = Path(top, "small.csv")
        small.write_text("t,speed\n0,1\n1,2\n2,3\n3,2\n")
        large = Path(top, "large.csv")
        write_log(large, 10, "irregular")
        for folder, environment in versions:
            command(folder, "score", f"traces={large}", **environment)  # compiles the monitor for irregular times

        scoring = ("score", f"traces={small}", "formula=G(speed <= 5)", "clip=[-5,5]")
        _compare("default run", _command("run"), versions)
        _compare("scoring four rows", _command(*scoring), versions, 5)
        _compare("the same, making mlflow.db", _command(*scoring, new_database=True), versions, 5)
        _compare("a mistyped key", _command("run", "episods=5", refusal="unknown key"), versions, 5)
        _compare("250 episodes of CBF partial on one thread", _driving, versions, 5)
        for kind in ("shuffled", "irregular"):
            write_log(large, 10_000, kind)
            _compare(f"ten million rows, {kind}", _command("score", f"traces={large}"), versions, 2)
        levels = [*(f"{0.0001 * step:.4f}" for step in range(1, 1000)), "-1"]  # the last ends it, once all are checked
        sweep = _command("run", "-m", f"scenario.noise.std={','.join(levels)}", refusal="std=-1")
        _compare("checking 1000 points", sweep, versions, 1)
