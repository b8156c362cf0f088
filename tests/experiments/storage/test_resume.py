import errno
import json
import os
import signal
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from commands import LANE, QUICK, launched, mlflow_runs, parts, tables, traces, wait_for

from stlrisk.experiments import run, score

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
SHORT = ("controllers=[expert,cbf_full]", "scenario.duration=2")


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_finishes_without_repeating(refused, how):
    Path("slow.py").write_text("""
import os, time
def steer(obs):
    while os.path.exists("pause") and len(obs.v) == 500:
        time.sleep(0.05)
    return -0.1 * obs.c_e - obs.theta_e
""")
    command = (*LANE, "controllers=[slow.py:steer]", "scenario.duration=1", "episodes=2500", "workers=1")
    Path("pause").touch()
    with launched("run", *command, "out=out") as process:
        wait_for(lambda: len(parts("out")) == 2, process)
        assert "another process" in refused("run", *command, "out=out")
        os.killpg(process.pid, how)
        assert process.wait(60) != 0 and "Traceback" not in process.stdout.read()
    Path("pause").unlink()
    saved = parts("out")
    run(*command, "out=out")
    assert saved.items() < parts("out").items()
    assert [r.info.status for r in mlflow_runs()[1]] == ["FINISHED"] * 2
    assert tables("out") == tables(run(*command, "tracking=false").folder)


def test_a_full_disk(refused, monkeypatch):
    calls, fsync = [], os.fsync

    def filling(descriptor):
        calls.append(descriptor)
        if len(calls) > 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    command = (*QUICK, *SHORT, "episodes=2100")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        assert "No space left" in refused("run", *command, "out=out")
    saved = parts("out")
    assert len(saved) == 2 == len(list(Path("out/traces").iterdir()))
    run(*command, "out=out")
    assert saved.items() < parts("out").items() and tables("out") == tables(run(*command).folder)


def test_extending_and_repeating_leave_one_record_in_mlflow(monkeypatch):
    from mlflow import MlflowClient

    run(*LANE, *SHORT, "episodes=20", "out=out")
    saved = parts("out")
    with monkeypatch.context() as patch:  # as a kill in the middle of logging leaves it
        patch.setattr(MlflowClient, "set_terminated", lambda *_: None)
        run(*LANE, *SHORT, "episodes=50", "out=out")
    for _ in range(2):
        run(*LANE, *SHORT, "episodes=50", "out=out")
    client, runs = mlflow_runs()
    assert [(r.info.status, r.data.params["episodes"]) for r in runs] == [("FINISHED", "50")] * 3
    assert max(len(client.get_metric_history(r.info.run_id, "crash_rate")) for r in runs) == 1
    fresh = run(*QUICK, *SHORT, "episodes=50").folder
    assert (
        saved.items() < parts("out").items() and tables("out") == tables(fresh) and traces("out").equals(traces(fresh))
    )


def test_a_folder_holds_one_experiment(refused):
    Path("mine.py").write_text("def steer(obs): return 0.0")
    command = ("run", *QUICK, "controllers=[mine.py:steer]", "scenario.duration=1", "episodes=3", "out=out")
    run(*command[1:])
    before = tables("out")
    assert "scenario.noise.std was" in refused(*command, "scenario.noise.std=0.02")
    assert "risk.delta was" in refused(*command, "risk.delta=0.1")
    assert "not shrink" in refused(*command, "episodes=2")
    assert "results of a run" in refused("score", "traces=out", "out=out", "tracking=false")
    next(Path("out/traces").iterdir()).write_bytes(b"PAR1")
    assert "is damaged" in refused(*command)
    Path("mine.py").write_text("def steer(obs): return 0.1")
    assert "code of mine have changed" in refused(*command)
    manifest = json.loads(Path("out/manifest.json").read_text())
    Path("out/manifest.json").write_text(json.dumps(manifest | {"format": manifest["format"] + 1}))
    assert "upgrade stlrisk" in refused(*command)
    Path("out/manifest.json").unlink()
    assert "not from stlrisk" in refused(*command)
    assert tables("out") == before


def test_keeping_only_the_worst_traces(refused):
    command = (*QUICK, *SHORT, "episodes=2300")
    run(*command, "keep_traces=4", "episodes=1200", "out=out")
    run(*command, "keep_traces=4", "out=out")
    assert tables("out") == tables(run(*command).folder)
    worst = pd.read_csv("out/robustness.csv").sort_values("robustness").groupby("controller").head(4)
    kept = traces("out")[["controller", "episode"]].drop_duplicates()
    assert sorted(map(tuple, kept.values)) == sorted(map(tuple, worst[["controller", "episode"]].values))
    for path in ("out", "out/traces/*.parquet"):
        assert "only its worst" in refused("score", f"traces={path}", *QUICK)


@pytest.mark.parametrize("keep", [1, 3, 25])
def test_each_specs_worst_traces_are_kept_over_many_blocks_and_ties(keep, monkeypatch):
    monkeypatch.setattr("stlrisk.sim.stub.cars.StubVehicles.batch_limit", 10)
    Path("specs.yaml").write_text("specs: {left: G(c_e >= -2), right: G(c_e <= 2), tied: 'G(max(c_e, 0.5) >= 0)'}")
    command = ("controllers=[expert]", "scenario.duration=0.5", "spec_file=specs.yaml", "tracking=false")
    run(*command, "episodes=200", f"keep_traces={keep}", "out=out")
    worst = pd.read_csv("out/robustness.csv").sort_values(["robustness", "episode"]).groupby("spec").head(keep)
    assert set(traces("out")["episode"]) == set(worst["episode"])


def test_a_run_stored_in_format_1_opens_and_extends(root):
    with zipfile.ZipFile(root / "tests/experiments/storage/format_1_run.zip") as archive:
        archive.extractall("old")
    stored = pd.read_csv("old/robustness.csv")
    pd.testing.assert_frame_equal(pd.read_csv(score("traces=old", "tracking=false").folder / "robustness.csv"), stored)
    run(*QUICK, "controllers=[expert]", "scenario.duration=1", "episodes=5", "out=old")
    pd.testing.assert_frame_equal(pd.read_csv("old/robustness.csv")[:3], stored)
