import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import mlflow_runs, parts

from stlrisk.controllers.paper.ensemble import train_imitations
from stlrisk.controllers.paper.recipe import Recipe
from stlrisk.experiments import load_scenario
from stlrisk.experiments.paper import design
from stlrisk.experiments.paper.published import carla_runs
from stlrisk.experiments.settings.compose import compose
from stlrisk.sim import simulate

pytestmark = pytest.mark.slow
SMALL = ("reproduce", "episodes=2", "training_seeds=2", "training.drives=2", "training.imitation_steps=5", "out=out")


def test_it_runs_what_it_can_and_then_adds_their_barriers_and_carla(printed, shared, standin, monkeypatch):
    monkeypatch.setattr(design, "LOOP_STEPS", (0.125,))
    assert "rocbf=RO-CBF" in printed(*SMALL, "tracking=false")
    findings = pd.read_csv("out/findings.csv")
    assert list(findings) == ["spec", "finding", "verdict", "evidence"] and len(findings) == 13
    assert findings["evidence"].str.endswith("our barriers, stub's Audi A2").all()
    saved = parts("out/runs/cbf_partial")

    server = standin()
    carla = ("sim=carla", f"sim.servers=[{server.address}]", "sim.collision_wait=0")
    assert "git clone" not in printed(*SMALL, f"rocbf={shared('paper/authors/RO-CBF')}", *carla)
    assert (
        pd.read_csv("out/findings.csv")["evidence"].str.endswith("their barriers (camera error modelled), CARLA").all()
    )
    assert parts("out/runs/cbf_partial") == saved
    identity = json.loads(Path("out/runs/rocbf_full-carla/manifest.json").read_text())["identity"]
    assert (identity["sim"]["steering"], identity["scenario"]["initial"]["point"]) == ("uncorrected", "origin")
    late = json.loads(Path("out/runs/rocbf_full-loop_0.125_late/manifest.json").read_text())["identity"]["scenario"]
    assert (late["dt"], late["assumed_dt"], late["disturbances"]["control_delay"]) == (0.125, 0.1, 0.125)
    page = Path("out/report.html").read_text()
    variants = pd.read_csv("out/variants.csv")["variant"].nunique()
    assert page.count("<img") == 2 and page.count("<h3>") == 6 and "Still unexplained" in page
    assert page.count("the timings mend") == 4
    assert "G[settle,inf)(abs(c_e) &lt;= limit)  with limit = 2.25, settle = 10" in page
    assert len(mlflow_runs()[1]) == 1 + variants == 1 + len(list(Path("out/runs").iterdir()))


def test_no_timing_of_the_authors_loop_can_enter_the_tally():
    timed = {variant for plain in design.IN_THE_LOOP for variant in design.loop_timings(plain).values()}
    tallied = {variant for set_up in design.set_ups(True, True) for variant in set_up.variants}
    assert len(timed) == 24 and timed <= set(design.variants(True, False)) and not timed & tallied


def test_the_study_keeps_its_own_set_up(refused):
    assert "sets sim.car itself" in refused(*SMALL, "sim.car=kinematic")
    assert "git clone" in refused(*SMALL, "rocbf=nowhere") and not Path("out").exists()


def test_networks_that_train_side_by_side_learn_and_do_not_affect_each_other():
    def teacher(obs):
        return -0.1 * obs.c_e - 0.8 * obs.theta_e

    scenario = load_scenario("scenario.duration=3")
    recipe = Recipe(**compose("train", [])["training"] | {"imitation_steps": 600})
    drives = [simulate(teacher, scenario, 40, seed) for seed in (0, 1)]
    networks = [
        *train_imitations("il_partial", drives, [0, 1], recipe),
        *train_imitations("il_partial", drives[1:], [1], recipe),
    ]
    first, second, alone, taught = (simulate(each, scenario, 9, 5).signals["u"] for each in (*networks, teacher))
    assert np.abs(second - alone).max() < 1e-4 < np.abs(second - first).max() and np.abs(first - taught).mean() < 0.01


def test_their_runs_are_as_read_off_their_plots(shared):
    full = pd.read_csv(shared("paper/authors/carla_runs.csv"))
    for (_, ours), (_, theirs) in zip(carla_runs().groupby("episode"), full.groupby("episode"), strict=True):
        assert np.abs(np.interp(theirs["t"], ours["t"], ours["c_e"]) - theirs["c_e"]).max() < 0.1
        assert ours["c_e"].abs().max() == pytest.approx(theirs["c_e"].abs().max(), abs=0.02)
