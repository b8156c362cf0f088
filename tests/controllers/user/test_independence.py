"""Episodes that depend on each other get no verdict, and a folder keeps to one controller."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK, certified, parts, tables, traces, written

from stlrisk.experiments import run, score
from stlrisk.experiments.planning.car.controllers import find_controllers

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
MINE = (*QUICK, "scenario.duration=3", "controllers=[mine.py:steer,expert]", "out=out")
LAW = "-0.1 * obs.c_e - 0.8 * obs.theta_e"

# The trial refuses none of these. It never visits t = 2.
DEPENDENT = {
    "other cars": f"def steer(obs):\n    return {LAW} + (obs.t == 2) * obs.c_e.mean()",
    "a class attribute": f"""
        class steer:
            seen = []
            def __call__(self, obs):
                self.seen += [1] * (obs.t == 2)
                return {LAW} + 1e-4 * len(self.seen)
    """,
    "an earlier block": f"""
        blocks = 0
        def steer(obs):
            global blocks
            blocks += obs.t == 2
            return {LAW} + 0.01 * blocks
    """,
    "a draw that is kept in a library": f"""
        import math, random
        def steer(obs):
            return {LAW} + vars(math).setdefault("bias", 0.01 * random.random())
    """,
    "the system's entropy": f"import os\ndef steer(obs):\n    return {LAW} + 1e-4 * os.urandom(1)[0]",
}


@pytest.mark.parametrize("cause", DEPENDENT)
def test_no_verdict(printed, refused, cause):
    written(DEPENDENT[cause])
    episodes = 1040 if cause == "an earlier block" else 40
    output = printed("run", *MINE, f"episodes={episodes}", "workers=1")
    assert "Certified safe: expert.\n  No verdict for mine: its episodes cannot be shown to be independent" in output
    risk = pd.read_csv("out/risk.csv").query("controller == 'mine'")
    assert set(zip(risk["lower"], risk["upper"], strict=True)) == {(-2.25, 1.25), (0, 1)}
    assert set(pd.read_csv("out/decisions.csv")["verdict"]) == {"undecided"}
    assert tables(score("traces=out", "tracking=false").folder) == tables("out")
    assert "may not be independent" in refused("score", "traces=out/traces/*.parquet", *QUICK)


def test_a_withheld_verdict_stays_so_when_the_run_is_extended(printed):
    written(DEPENDENT["other cars"])
    run(*MINE, "episodes=40")
    assert "No verdict for mine" in printed("run", *MINE, "episodes=41") and certified("out") == {"expert"}


def test_an_earlier_folder_extends_and_keeps_only_the_verdicts_that_still_hold(cases, printed):
    shutil.copy("controllers/disk_cache.py", ".")
    command = (*MINE, "scenario.duration=0.5", "controllers=[controllers/lazy_draw.py:lazy,disk_cache.py:steer]")
    run(*command, "episodes=2")
    manifest = json.loads(Path("out/manifest.json").read_text())
    del manifest["checked_seeds"], manifest["weights"]["disk_cache"]["K_cache.json"]  # as format 2 wrote it
    manifest["identity"]["digests"]["disk_cache"] = find_controllers(["disk_cache.py:steer"], None)[0].digest
    Path("out/manifest.json").write_text(json.dumps(manifest))
    output = printed("run", *command, "episodes=3")
    assert "No verdict for lazy_draw: an earlier stlrisk" in output and "No verdict for disk_cache" not in output


def test_on_carla_the_check_costs_no_episode_and_a_failed_one_ends_the_spending(standin, printed):
    server = standin()
    written(f"import os\ndef steer(obs):\n    return {LAW} + (obs.t == 2) * 1e-4 * (os.getpid() % 1000)")
    written(f"import numpy as np\ndef steer(obs):\n    return {LAW} + np.random.normal(0, 0.01)", "noisy.py")
    carla = ("sim=carla", f"sim.servers=[{server.address}]", "sim.collision_wait=0", "episodes=5")
    output = printed("run", *MINE, *carla, "controllers=[mine.py:steer,noisy.py:steer]")
    assert "No verdict for mine" in output and "No verdict for noisy" not in output
    driven = json.loads(Path("out/manifest.json").read_text())["driven"]
    assert driven["noisy"] == 5 and driven["mine"] < 5
    assert server.state()["counts"]["spawn_actor"] == 1 + sum(driven.values())  # one more is measured


WRAPPERS = {
    "onnx": """
        import pathlib, onnxruntime
        session = onnxruntime.InferenceSession(str(pathlib.Path(__file__).with_name("w.onnx")))
        def steer(obs):
            return session.run(None, {"x": [[0.0]]})[0].item()
    """,
    "pt": """
        import glob, os, torch
        model = torch.jit.load(glob.glob(os.path.dirname(__file__) + "/w.p*")[0])
        def steer(obs):
            return model(torch.zeros(1)).item()
    """,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", WRAPPERS)
def test_weights_that_compiled_code_opens_are_part_of_the_controller(refused, suffix):
    import torch

    pytest.importorskip("onnxruntime")
    for folder, angle in (("a", 0.25), ("b", 0.5)):
        written(WRAPPERS[suffix], f"{folder}/mine.py")
        layer = torch.nn.Linear(1, 1)
        torch.nn.init.constant_(layer.bias, angle)
        if suffix == "pt":
            torch.jit.script(layer).save(f"{folder}/w.pt")
        else:
            torch.onnx.export(layer, (torch.zeros(1, 1),), f"{folder}/w.onnx", dynamo=False, input_names=["x"])
    command = (*MINE, "controllers=[a/mine.py:steer,b/mine.py:steer]")
    run(*command, "episodes=2")
    assert traces("out").groupby("controller")["u"].first().tolist() == [0.25, 0.5]
    saved = parts("out")
    shutil.copy(f"b/w.{suffix}", "a")
    assert "have changed" in refused("run", *command, "episodes=4") and parts("out") == saved


def test_a_change_that_only_real_episodes_show_is_refused_too(refused, monkeypatch):
    written(f"import os\ndef steer(obs):\n    return {LAW} + (obs.t == 2) * float(os.environ['KICK'])")
    monkeypatch.setenv("KICK", "0.1")
    run(*MINE, "episodes=3")
    manifest = Path("out/manifest.json").read_text()
    monkeypatch.setenv("KICK", "0.2")
    assert "no longer drives as it did" in refused("run", *MINE, "episodes=5")
    assert Path("out/manifest.json").read_text() == manifest


def test_a_module_that_is_imported_only_on_a_rare_step_is_part_of_it(refused):
    written("def steer(obs):\n    if obs.t == 999:\n        import rare\n    return 0.0")
    written("GAIN = 1", "rare.py")
    run(*MINE, "episodes=1")
    written("GAIN = 2", "rare.py")
    assert "have changed" in refused("run", *MINE, "episodes=2")
