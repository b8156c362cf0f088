"""Every command works on a simulator that is no car. With a gain of 1 its levels are independent standard normals."""

from pathlib import Path

import pandas as pd
import pytest
from commands import mlflow_runs, parts, tables, traces, written
from scipy.stats import norm

from stlrisk.experiments import run, score, stress, sweep
from stlrisk.experiments.planning import simulators

pytestmark = pytest.mark.slow
TANK = ("sim=tank.yaml", "formula=G(level <= 3)", "clip=[-3,3]", "tracking=false")


@pytest.fixture(autouse=True)
def tank(here, monkeypatch):
    monkeypatch.setitem(simulators.SIMULATORS, "tank", "tank:Tank")
    written("name: tank\nspread: 1\nbrim: 100", "tank.yaml")


def chance_of_exceeding(level):
    return 1 - norm.cdf(level) ** 10


def test_it_runs_is_reported_logged_scored_and_explained(printed):
    output = printed("run", *TANK, "controllers=[1,0.1]", "sim.brim=4", "episodes=300", "tracking=true", "out=out")
    assert "Risk on a model tank" in output and "Certified safe: 1. Not certified: 0.1 (crashed in" in output
    rate = pd.read_csv("out/risk.csv").query("measure == 'satisfied' and controller == 1").iloc[0]
    assert rate["lower"] < 1 - chance_of_exceeding(3) < rate["upper"]
    last = traces("out").groupby(["controller", "episode"]).last()
    assert (last["crashed"] == (last["level"] > 4)).all() and (last["crashed"] == (last["ending"] == "crashed")).all()
    assert last["t"].min() < 5 and (last["t"][~last["crashed"]] == 5).all()
    page = Path("out/report.html").read_text()
    assert "a model tank" in page and "<img" in page and "c_e" not in page
    assert len(mlflow_runs()[1]) == 3
    assert tables(score("traces=out", "tracking=false").folder) == tables("out")
    assert "Violated by a crash" in printed("explain", "traces=out")


def test_it_stops_early_resumes_and_extends(no_report, refused):
    both = (*TANK, "controllers=[1,0.1]")
    assert run(*both, "stop=best", "episodes=5000").risk["n"].max() < 500
    run(*both, "episodes=250", "out=out")
    Path("out/traces", min(parts("out"))).unlink()
    saved = parts("out")
    run(*both, "episodes=320", "out=out")
    assert saved.items() < parts("out").items() and tables("out") == tables(run(*both, "episodes=320").folder)
    assert "sim.spread was 1.0" in refused("run", *both, "episodes=320", "sim.spread=2", "out=out")
    assert "Did you mean 'level'" in refused("run", *both, "formula=G(levl < 3)")


def test_it_sweeps(no_report):
    folder = sweep(*TANK, "controllers=[1]", "sim.spread=0.5,3", "episodes=100").folder
    assert pd.read_csv(folder / "certified.csv")["verdict"].tolist() == ["safe", "unsafe"]


def test_it_is_searched(printed):
    folder = stress(*TANK, "controllers=[1]", "formula=G(level <= 4.5)", "episodes=8000")
    found = pd.read_csv(folder / "stress.csv").iloc[0]
    assert 0 < found["lower"] < chance_of_exceeding(4.5) < found["upper"] <= found["proven_upper"]
    assert "Violated" in printed("stress", f"replay={folder}", "episodes=2")
