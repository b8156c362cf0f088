"""Folders of users' simulators that release dc13c81 wrote still score, resume and extend.

That commit made each, with COMMON and its own settings below, from the two Python files in the archive. `*_extended`
has the tables that it gave for more episodes. The reports were emptied, and the working folder was replaced by a dot.
"""

import json
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest
from commands import parts

from stlrisk.experiments import run, score, stress

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("old_folders", "no_report")]
COMMON = ("tracking=false", "clip=[-5,5]", "risk.betas=[0.85]")
GYM = (*COMMON, "sim=gym", "sim.env=lab.py:Walk", "formula=G(x<=4)")
FUNCTION = (*COMMON, "sim=function", "formula=G(gap>=2)", "sim.rollout=lab.py:drive", "controllers=[v1,v2]")
ONE = (*FUNCTION, "controllers=[v1]")
SETTINGS = {
    "gym": (*GYM, "controllers=[lab.py:calm,lab.py:shaky]"),
    "gym_seeded": (*GYM, "controllers=[lab.py:Own]"),
    "gym_counting": (*GYM, "sim.env=lab.py:Counting", "controllers=[lab.py:calm]"),
    "function": FUNCTION,
    "stopped": (*FUNCTION, "stop=best"),
    "pruned": (*FUNCTION, "keep_traces=2"),
    "constant": (*ONE, "sim.rollout=lab.py:limited", "formula=G(gap>=least)", "sim.late_signals=[least]"),
    "unexplained": (*ONE, "sim.rollout=lab.py:unexplained"),
    "lost": (*ONE, "sim.rollout=lab.py:flaky"),
}
SEARCH = (
    "tracking=false", "sim=gym", "sim.env=worlds.py:Drift", "controllers=[worlds.py:rest]", "formula=G(obs_0<=3.5)",
    "episodes=1500", "out=search",
)  # fmt: skip


@pytest.fixture
def old_folders(root, here):
    """Unpack them as if they had been made with the versions at hand, since a folder refuses any others."""
    with zipfile.ZipFile(root / "tests/experiments/storage/own_simulator_folders.zip") as archive:
        archive.extractall()
    for path in here.glob("*/manifest.json"):
        manifest = json.loads(path.read_text())
        packages = manifest["identity"]["sim"]["packages"]
        packages |= {name: metadata.version(name) for name in packages if name != "python"}
        packages["python"] = "{}.{}".format(*sys.version_info)
        path.write_text(json.dumps(manifest))


def assert_same(folder, expected):
    for name in ("risk.csv", "robustness.csv", "decisions.csv"):
        ours, theirs = (pd.read_csv(Path(place, name)) for place in (folder, expected))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("name", ["gym", "gym_seeded", "function", "stopped", "lost"])
def test_scoring_gives_its_tables_and_leaves_it_as_it_was(name):
    manifest = Path(name, "manifest.json").read_text()
    assert_same(score(f"traces={name}", "tracking=false").folder, name)
    assert Path(name, "manifest.json").read_text() == manifest


@pytest.mark.parametrize("name", ["gym", "function", "stopped", "pruned"])
def test_resuming_and_extending_give_what_that_release_gave(name):
    if name != "pruned":
        Path(name, "traces", max(parts(name))).unlink()
    run(*SETTINGS[name], f"episodes={98 if name == 'stopped' else 60}", f"out={name}")
    assert_same(name, f"{name}_extended")


def test_its_search_resumes_to_the_same_table_and_is_explained(printed):
    before = pd.read_csv("search/stress.csv")
    max(Path("search/searches").glob("*/*")).unlink()
    stress(*SEARCH)
    pd.testing.assert_frame_equal(pd.read_csv("search/stress.csv"), before)
    worst = pd.read_csv("search/failures.csv").sort_values("robustness").iloc[0]
    assert worst["explanation"] in printed("explain", "traces=search", "film=false")


def test_a_constant_on_the_last_sample_holds_throughout_and_the_folder_extends():
    def expected():
        rows = pd.read_parquet("constant/traces").groupby("episode")
        return (rows["gap"].min() - rows["least"].last()).tolist()

    scored = score("traces=constant", "tracking=false").folder
    assert pd.read_csv(scored / "robustness.csv")["robustness"].tolist() == pytest.approx(expected())
    run(*SETTINGS["constant"], "episodes=60", "out=constant")
    assert pd.read_csv("constant/robustness.csv")["robustness"].tolist() == pytest.approx(expected())
    assert len(expected()) == 60


@pytest.mark.parametrize(("name", "key"), [("unexplained", "early_end=arrival"), ("lost", "lost_attempts=unrelated")])
def test_one_key_settles_its_doubt(printed, name, key):
    assert "Certified safe: none" in printed("score", f"traces={name}", "tracking=false")
    assert "Certified safe: v1" in printed("score", f"traces={name}", "tracking=false", key)
    assert "Certified safe: v1" in printed("run", *SETTINGS[name], "episodes=60", f"out={name}", key)


def test_a_controller_that_it_found_dependent_keeps_its_tables():
    assert_same(score("traces=gym_counting", "tracking=false").folder, "gym_counting")
