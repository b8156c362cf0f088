"""Controllers that command speed or take arguments, through the commands."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import QUICK, certified, traces, written

from stlrisk.experiments import load_scenario, run, sweep
from stlrisk.experiments.storage.formats import read_manifest
from stlrisk.sim import simulate

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
SHORT = ("scenario.duration=2", "scenario.dt=0.25")
MINE = """
    def lane(obs):
        return -0.1 * obs.c_e - 0.8 * obs.theta_e

    def parked(obs):
        return {"steer": lane(obs), "brake": 1}

    def leaky(obs):  # it mixes the cars' speeds, but only where the trial does not look
        return {"steer": lane(obs), "speed": 5 + (obs.c_e.mean() if obs.dt > 0.1 else 0)}

    class Looking:
        batched = True
        camera = (4, 8)
        camera_mount = {"pitch": -60, "right": 0.5}

        def __init__(self, pace=1):
            self.pace = pace

        def __call__(self, obs):
            return {"steer": lane(obs), "speed": self.pace + obs.image[:, 0].mean(axis=(1, 2)) / 255}
"""


def test_kinds_share_a_run_and_neither_parking_nor_arriving_early_passes_unremarked(printed):
    written(MINE)
    written("specs: {lane: 'G(abs(c_e) <= 2.25)', far: 'F[0,8](progress >= 25)', late: 'G[7,inf)(v >= 0)'}", "s.yaml")
    course = ("scenario.course.segments=[[30,0]]", "scenario.duration=8", "scenario.dt=0.1")
    command = ("run", "controllers=[stanley,speed_planner,mine.py:parked]", *course, "scenario.speed_kmh=40")
    output = " ".join(printed(*command, "spec_file=s.yaml", "episodes=50", "tracking=false", "out=out").split())
    held = pd.read_csv("out/robustness.csv").groupby(["controller", "spec"])["satisfied"].mean().unstack()
    assert held[["lane", "far", "late"]].T.to_dict("list") == {
        "mine": [1, 0, 1],
        "speed_planner": [1, 1, 0],
        "stanley": [1, 1, 1],
    }
    assert "mine covered little of the course in 50 of 50 episodes: a median of 0 m" in output
    assert "50 of 50 episodes of speed_planner count as violations, since they ended before a window" in output
    assert "only derived" in output and "stanley covered" not in output and "Spec far looks" not in output
    last = traces("out").groupby("controller").last()
    assert last["ending"].to_dict() == {"mine": "time_up", "speed_planner": "arrived", "stanley": "time_up"}
    assert last["progress"]["stanley"] > 50 and 30 <= last["progress"]["speed_planner"] < 31.2
    assert "mine covered little" in printed("score", "traces=out", "tracking=false", "out=again")
    assert Path("again/robustness.csv").read_text() == Path("out/robustness.csv").read_text()


def test_the_recheck_covers_the_speed(printed):
    written(MINE)
    output = printed("run", "controllers=[mine.py:leaky]", *QUICK, *SHORT, "episodes=50", "out=out")
    assert "it gave a throttle of" in " ".join(output.split()) and not certified("out")


def test_a_class_gets_its_arguments_and_its_mount_and_the_folder_knows_them(refused):
    written(MINE)
    command = ("controllers=[mine.py:Looking,stanley]", *QUICK, *SHORT, "episodes=50", "out=out")
    run(*command, "controller_args.pace=3")
    manifest = read_manifest(Path("out"))
    assert not manifest.controllers.withheld and list(manifest.controllers.weights["stanley"]) == ["stanley.py"]
    assert "controller_args.pace reaches mine, and not stanley." in manifest.simulator.warnings
    exec(Path("mine.py").read_text().replace("pace=1", "pace=3"), mine := {})
    expected = simulate(mine["Looking"], load_scenario(*SHORT), 50).signals["v"].ravel()
    np.testing.assert_array_equal(traces("out").query("controller == 'mine'")["v"], expected)
    mine["Looking"].camera_mount = None
    assert (simulate(mine["Looking"], load_scenario(*SHORT), 50).signals["v"].ravel() != expected).any()
    assert "controller_args of mine have changed" in refused("run", *command, "controller_args.pace=4")


def test_a_sweep_says_which_gains_are_certified(monkeypatch):
    monkeypatch.setattr("stlrisk.experiments.commands.sweep.sweep_page", lambda *_: "")
    spec = ("formula=G[5,6](abs(c_e) <= 0.3)", "scenario.duration=6", "scenario.dt=0.1", "risk.betas=[0.85]")
    sweep("controllers=[stanley]", "controller_args.k=0,2", *spec, "episodes=60", "tracking=false", "out=out")
    verdicts = pd.read_csv("out/certified.csv").set_index("controller_args.k")["verdict"]
    assert verdicts.to_dict() == {0: "unsafe", 2: "safe"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("controllers=[stanley,expert]", "controller_args.gain=2"), "stanley takes k, softening"),
        (("controllers=[stanley]", "controller_args.k=fast"), "controller_args.k must be a number"),
        (("sim=gym", "controller_args.k=1"), "is for controllers of the built-in car"),
        (("sim=function", "controller_args={k:1}"), "is for controllers of the built-in car"),
    ],
)
def test_an_argument_is_never_ignored(refused, arguments, message):
    assert message in refused("run", *arguments, *QUICK)


def test_an_older_folder_keeps_its_columns_and_says_what_it_lacks(root, refused):
    with zipfile.ZipFile(root / "tests/experiments/storage/format_2_folders.zip") as archive:
        archive.extractall(members=[name for name in archive.namelist() if name.startswith("stopped/")])
    columns = list(traces("stopped"))
    run(*QUICK, *SHORT, "controllers=[expert,il_full]", "stop=best", "episodes=98", "out=stopped")
    assert all(list(pd.read_parquet(file)) == columns for file in Path("stopped/traces").iterdir())
    assert "progress" not in json.loads(Path("stopped/manifest.json").read_text())["outline"]["signals"]
    message = refused("score", "traces=stopped", "formula=F(progress > 1)", "tracking=false")
    assert "uses progress, but this folder was begun before" in message


def test_the_shipped_specs_tell_a_planned_speed_from_a_constant_one():
    fast = ("scenario=right_turns", "scenario.speed_kmh=45", "scenario.duration=30", "scenario.dt=0.1")
    folder = run(
        "controllers=[pure_pursuit,speed_planner]", "specs=driving", *fast, "episodes=3", "tracking=false"
    ).folder
    held = pd.read_csv(folder / "robustness.csv").groupby(["controller", "spec"])["satisfied"].all()
    assert held["speed_planner"].all() and not held["pure_pursuit", "comfort"] and len(held) == 8


def test_a_spec_from_before_the_new_signals_may_keep_their_names():
    written("{params: {brake: 9}, define: {progress: x < 999}, specs: {old: G(v < brake and progress)}}", "s.yaml")
    folder = run("controllers=[stanley]", "spec_file=s.yaml", *SHORT, "episodes=2", "tracking=false").folder
    assert pd.read_csv(folder / "robustness.csv")["satisfied"].all()
