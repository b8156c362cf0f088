"""Folders that the released format 2 wrote still score, resume and extend.

Commit 0198341 made each, with COMMON and its own settings below. `*_extended` is what it gave for more episodes.
`standin` was driven on the stand-in for CARLA. The reports were emptied to keep the archive small.
"""

import zipfile
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK, parts

from stlrisk.experiments import reproduce, run, score, sweep

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("old_folders", "no_report")]
COMMON = (*QUICK, "scenario.duration=2", "scenario.dt=0.25")
SETTINGS = {
    "plain": ("controllers=[il_full,stanley,controllers/p/p.py:steer]",),
    "stopped": ("controllers=[expert,il_full]", "stop=best"),
    "pruned": ("controllers=[expert,controllers/laws.py:left_positive]", "keep_traces=2"),
    "random": ("controllers=[controllers/laws.py:one_draw]",),
    "waypoints": ("controllers=[lqr,pure_pursuit]", "scenario.course.file=bend.csv"),
}
SEARCH = (
    "formula=G(abs(c_e) <= 2.3)", "tracking=false", "scenario.duration=2", "scenario.dt=0.25",
    "controllers=[il_full,expert]", "episodes=1500",
)  # fmt: skip
"""Of `search`, whose first two failures `replayed` drove again."""


@pytest.fixture
def old_folders(root, cases):
    with zipfile.ZipFile(root / "tests/experiments/storage/format_2_folders.zip") as archive:
        archive.extractall()


def assert_same(folder, expected):
    for name in ("risk.csv", "robustness.csv", "decisions.csv"):
        ours, theirs = (pd.read_csv(Path(place, name)) for place in (folder, expected))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("name", ["plain", "stopped", "waypoints", "standin"])
def test_scoring_gives_its_tables_and_leaves_it_as_it_was(name):
    manifest = Path(name, "manifest.json").read_text()
    assert_same(score(f"traces={name}", "tracking=false").folder, name)
    assert Path(name, "manifest.json").read_text() == manifest


@pytest.mark.parametrize("name", SETTINGS)
def test_resuming_and_extending_give_what_that_release_gave(name):
    if name != "pruned":
        Path(name, "traces", max(parts(name))).unlink()
    episodes = 98 if name == "stopped" else 60
    run(*COMMON, *SETTINGS[name], f"episodes={episodes}", f"out={name}")
    assert_same(name, f"{name}_extended")


@pytest.mark.parametrize("name", ["plain", "stopped"])
def test_a_new_run_gives_the_same_tables(name):
    assert_same(run(*COMMON, *SETTINGS[name], "episodes=50").folder, name)


def test_scoring_warns_of_the_older_checks_until_the_run_is_repeated(printed):
    warning = "An earlier stlrisk drove p, and missed"
    assert warning in printed("score", "traces=plain", "tracking=false")
    run(*COMMON, *SETTINGS["plain"], "episodes=50", "out=plain")
    assert warning not in printed("score", "traces=plain", "tracking=false")


def test_a_sweep_keeps_its_certificates():
    before = pd.read_csv("sweep/certified.csv")
    sweep(*COMMON, "controllers=[expert]", "stop=safe", "seed=0,1", "out=sweep")
    pd.testing.assert_frame_equal(pd.read_csv("sweep/certified.csv"), before)


def test_a_study_resumes_without_driving_again():
    findings = pd.read_csv("study/findings.csv")
    saved = parts("study/runs/cbf_partial")
    small = ("episodes=1", "training_seeds=1", "training.drives=2", "training.imitation_steps=5")
    reproduce(*small, "tracking=false", "out=study")
    pd.testing.assert_frame_equal(pd.read_csv("study/findings.csv"), findings)
    assert parts("study/runs/cbf_partial") == saved


def test_its_search_is_explained(printed):
    worst = pd.read_csv("search/failures.csv").sort_values("robustness").iloc[0]
    assert worst["explanation"] in printed("explain", "traces=search")
