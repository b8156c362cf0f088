"""Folders that the released format 1 wrote still score, resume and extend.

Each was made with COMMON and its own settings below. `*_extended` is what that release gave for more episodes.
"""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK, certified, parts, written

from stlrisk.experiments import run, score, sweep

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("old_folders", "no_report")]
COMMON = (*QUICK, "scenario.duration=2", "scenario.dt=0.25")
SETTINGS = {
    "plain": ("controllers=[il_full,cbf_full,controllers/p/p.py:steer]",),
    "stopped": ("controllers=[expert,il_full]", "stop=best"),
    "pruned": ("controllers=[expert]", "keep_traces=2"),
    "random": ("controllers=[controllers/laws.py:one_draw]",),
    "backwards": ("controllers=[controllers/laws.py:left_positive]", "scenario.duration=6"),
}


@pytest.fixture
def old_folders(root, cases):
    with zipfile.ZipFile(root / "tests/experiments/storage/format_1_folders.zip") as archive:
        archive.extractall()


def assert_same(folder, expected, names=("risk.csv", "robustness.csv", "decisions.csv")):
    for name in names:
        ours, theirs = (pd.read_csv(Path(place, name)) for place in (folder, expected))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("name", ["plain", "stopped"])
def test_scoring_gives_its_tables_and_leaves_it_as_it_was(name):
    assert_same(score(f"traces={name}", "tracking=false").folder, name)
    assert json.loads(Path(name, "manifest.json").read_text())["format"] == 1


@pytest.mark.parametrize(("name", "episodes"), [("plain", 60), ("stopped", 98), ("pruned", 60)])
def test_resuming_and_extending_give_what_that_release_gave(name, episodes):
    before = pd.read_csv(Path(name, "risk.csv"))
    if name != "pruned":
        Path(name, "traces", max(parts(name))).unlink()
    pd.testing.assert_frame_equal(run(*COMMON, *SETTINGS[name], "episodes=50", f"out={name}").risk, before, atol=1e-5)
    run(*COMMON, *SETTINGS[name], f"episodes={episodes}", f"out={name}")
    assert_same(name, f"{name}_extended")


def test_a_sweep_keeps_its_stopping_rule(monkeypatch):
    monkeypatch.setattr("stlrisk.experiments.commands.sweep.sweep_page", lambda *_: "")
    before = pd.read_csv("sweep/certified.csv")
    sweep(*COMMON, "controllers=[expert]", "stop=safe", "seed=0,1", "out=sweep")
    pd.testing.assert_frame_equal(pd.read_csv("sweep/certified.csv"), before)


def test_another_car_is_refused_and_its_own_may_be_named(refused):
    command = (*COMMON, *SETTINGS["pruned"], "episodes=60")
    assert "sim.car was 'kinematic'" in refused("run", *command, "sim.car=audi_a2", "out=pruned")
    fresh = run(*command, "sim.car=kinematic").folder
    assert_same(fresh, "pruned_extended", ["robustness.csv", "decisions.csv"])
    ours, theirs = (pd.read_csv(Path(place, "risk.csv")) for place in (fresh, "pruned_extended"))
    is_narrower = (ours["measure"] == "cvar") & (ours["method"] == "tight")  # a new folder does not use the band here
    assert (ours["lower"] >= theirs["lower"])[is_narrower].all()
    ours.loc[is_narrower, "lower"] = theirs["lower"]
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-5)


def test_its_controllers_must_be_the_same(refused):
    written("SIGN = -2", "controllers/p/gains.py")
    assert "code of p have changed" in refused("run", *COMMON, *SETTINGS["plain"], "episodes=60", "out=plain")


def test_a_random_controllers_episodes_are_in_doubt(printed):
    assert "without checking that the episodes are independent" in printed("score", "traces=random", "tracking=false")
    output = printed("run", *COMMON, *SETTINGS["random"], "episodes=60", "out=random")
    assert "No verdict for laws: an earlier stlrisk" in output and not certified("random")


def test_driving_the_wrong_way_is_corrected():
    assert pd.read_csv("backwards/robustness.csv")["satisfied"].any()
    assert not pd.read_csv(score("traces=backwards", "tracking=false").folder / "robustness.csv")["satisfied"].any()
    run(*COMMON, *SETTINGS["backwards"], "episodes=51", "out=backwards")
    assert not pd.read_csv("backwards/robustness.csv")["satisfied"].any()
