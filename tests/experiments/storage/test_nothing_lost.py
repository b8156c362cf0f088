"""Nothing of the user's is overwritten, and an error's advice works."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import LANE, QUICK, certified, mlflow_runs, parts, tables, written

from stlrisk.experiments import run, sweep, train

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
SHORT = (*QUICK, "controllers=[expert]", "scenario.duration=1", "out=out")
TINY = [
    f"training.{key}=3" for key in ("drives", "camera_drives", "imitation_steps", "barrier_steps", "perception_steps")
]


@pytest.mark.parametrize(
    ("command", "name"),
    [(["train"], "il_full.pt"), (["example", "rc_circuit"], "rc_circuit.png"), (["run", *SHORT], ".lock")],
)
def test_a_users_file_is_not_overwritten(refused, command, name):
    written("mine", f"out/{name}")
    assert "not from stlrisk" in refused(*command, "out=out")
    assert os.listdir("out") == [name] and Path("out", name).read_text() == "mine"


def test_training_again_keeps_weights_that_the_user_put_there():
    train(*TINY, "out=w", "tracking=false")
    written("mine", "w/il_full.pt")
    train(*TINY, "out=w", "tracking=false")
    assert [path.read_text() for path in Path("w").glob("*.before*")] == ["mine"]


def test_a_controller_without_saved_episodes_may_be_mended_beside_one_with_them(refused):
    command = (*SHORT, "controllers=[expert,mine.py:steer]", "episodes=20", "workers=1")
    written("def steer(obs):\n    return 1 / (len(obs.v) < 9)")
    assert "ZeroDivisionError" in refused("run", *command)
    saved = parts("out")
    written("def steer(obs):\n    return 0.0")
    run(*command)
    assert len(saved) == 1 and saved.items() < parts("out").items()


@pytest.mark.parametrize("keep", ["null", "3"])
def test_a_controller_that_fails_in_an_extension_leaves_the_finished_results_with_its_error(
    cases, refused, printed, keep
):
    both = "controllers=[controllers/late_nan.py:steer,stanley]"
    command = (*LANE, both, "scenario.duration=5", f"keep_traces={keep}", "out=out")
    run(*command, "episodes=100")
    before = tables("out")
    Path("out/report.html").write_text("stale")
    assert "returned NaN in episode 240" in refused("run", *command, "episodes=300")
    assert tables("out") == before and Path("out/report.html").read_text() != "stale"
    assert all("NaN in episode 240" in record.data.tags["warnings"] for record in mlflow_runs()[1])
    if keep == "null":
        output = printed("score", "traces=out", "tracking=false", "out=scored")
        assert "late_nan stopped the run with an error" in output and tables("scored") == before
        assert "unfinished run" in refused("score", "traces=out/traces/*.parquet", *QUICK)


def test_a_run_that_a_controller_stopped_gives_verdicts_only_where_it_is_whole(refused, printed):
    written("def steer(obs):\n    return -0.1 * obs.c_e - obs.theta_e + 0 / (len(obs.v) != 30)")
    command = (*SHORT, "controllers=[expert,mine.py:steer]", "episodes=1030", "workers=1")
    assert "ZeroDivisionError" in refused("run", *command)
    output = printed("score", "traces=out", "tracking=false", "out=scored")
    assert "No verdict for mine: an error stopped the run" in output and certified("scored") == {"expert"}


def test_deleting_a_damaged_block_of_a_sweep_mends_it(refused, monkeypatch):
    monkeypatch.setattr("stlrisk.experiments.commands.sweep.sweep_page", lambda *_: "")
    command = (*SHORT, "episodes=5", "risk.delta=0.01,0.02")
    sweep(*command)
    before = tables("out/points/000")
    next(Path("out/points/000/traces").iterdir()).write_bytes(b"PAR1")  # its sibling is a link to it
    for _ in range(2):
        Path(next(word for word in refused("run", "-m", *command).split() if word.endswith(".parquet"))).unlink()
    sweep(*command)
    assert tables("out/points/000") == before


def test_a_run_that_will_not_fit_says_so_and_its_advice_works(refused, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "needs about 4.0 MB" in refused("run", *SHORT, "episodes=3000") and not Path("out").exists()
    assert "MB free" in refused("run", "-m", *SHORT, "episodes=600", "seed=0,1") and "MB free" in refused("train")
    assert run(*SHORT, "episodes=3000", "keep_traces=20").risk["n"].max() == 3000
    assert run(*SHORT, "episodes=3000", "stop=safe", "out=stopped").risk["n"].max() == 43


def test_the_estimate_of_a_runs_size_is_near():
    from stlrisk.experiments.planning.disk import BYTES_PER_VALUE

    run(*SHORT, "scenario.duration=35", "episodes=100")
    (block,) = Path("out/traces").iterdir()
    assert 0.8 < block.stat().st_size / (100 * 701 * 11 * BYTES_PER_VALUE) < 1.1


def test_kernels_run_where_no_cache_can_be_written():
    """Numba is left with only a place for notebooks' caches, as if every other were read-only."""
    probe = "from stlrisk import risk, sim; print(sim.Course.from_segments([(9, 0)]).length)"
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    assert subprocess.check_output([sys.executable, "-c", probe], env=environment, text=True) == "9.0\n"
