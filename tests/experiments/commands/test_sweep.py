import json
import math
from pathlib import Path

import pandas as pd
import pytest
from commands import LANE, QUICK, mlflow_runs, parts, tables

from stlrisk.experiments import InputError, run, sweep
from stlrisk.experiments.judging.analysis import RISK_COLUMNS
from stlrisk.risk import var_bounds

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
SHORT = ("controllers=[expert]", "scenario.duration=4", "episodes=150")


def test_two_keys_give_one_answer(capsys):
    command = (*LANE, *SHORT, "scenario.noise.std=0.01,0.5", "scenario.initial.heading=[0,0],[-1,1]", "out=out")
    sweep(*command)
    assert "cuts off 84%" in capsys.readouterr().err
    table, certified = pd.read_csv("out/sweep.csv"), pd.read_csv("out/certified.csv")
    assert list(table) == [*RISK_COLUMNS, "scenario.noise.std", "scenario.initial.heading"]
    alone = run(*QUICK, *SHORT, "scenario.noise.std=0.5", "scenario.initial.heading=[0,0]").folder
    assert tables(alone) == tables("out/points/002")
    assert table["upper"][16:24].tolist() == pd.read_csv(alone / "risk.csv")["upper"].tolist()
    z = -pd.read_csv(alone / "robustness.csv")["robustness"]
    assert certified["upper"][2] == pytest.approx(var_bounds(z, 0.85, 0.01 / 4).upper)
    assert certified["upper"][2] > table["upper"][16]
    assert certified["verdict"].tolist() == ["safe", "unsafe", "safe", "unsafe"]
    page = Path("out/report.html").read_text()
    assert page.count("<img") == 3 and 'href="points/003/report.html"' in page and "cuts off" in page

    saved = parts("out/points/001")
    sweep(*command)
    client, runs = mlflow_runs()
    assert saved == parts("out/points/001") and [r.info.status for r in runs] == ["FINISHED"] * 9
    (top,) = [r for r in runs if "mlflow.parentRunId" not in r.data.tags]
    query = f"params.`scenario.noise.std` = '0.5' and tags.`mlflow.parentRunId` = '{top.info.run_id}'"
    assert len(client.search_runs([top.info.experiment_id], query)) == 2


def test_an_infinite_risk_is_not_drawn_as_a_finite_one(monkeypatch):
    pictures = []
    monkeypatch.setattr(
        "stlrisk.experiments.reporting.sweep_page.embed", lambda picture: pictures.append(picture) or ""
    )
    noise = ("scenario.noise.std=0.01,3", "scenario.noise.limit=9", "scenario.duration=15", "episodes=40")
    result = sweep("formula=G(abs(c_e) <= 2.25)", "controllers=[il_full]", "tracking=false", *noise)
    calm, wild = pd.read_csv(result.folder / "certified.csv")["estimate"]
    lines = {line.get_marker(): line for line in pictures[0].axes[0].lines}
    assert wild == math.inf and lines["o"].get_ydata() == pytest.approx([calm, math.nan], nan_ok=True)
    assert list(lines["^"].get_xdata()) == [3]
    assert "stands for infinity" in (result.folder / "report.html").read_text()


@pytest.fixture
def no_sweep_report(monkeypatch):
    monkeypatch.setattr("stlrisk.experiments.commands.sweep.sweep_page", lambda *_: "")


@pytest.mark.parametrize(("episodes", "verdict"), [(36, "undecided"), (37, "safe")])
def test_too_few_episodes_for_the_shared_delta_are_named(episodes, verdict, no_sweep_report, capsys):
    assert 0.85**37 < 0.01 / 2 / 2 < 0.85**36  # two points, and two sides of each interval
    folder = sweep(*QUICK, "controllers=[expert]", "scenario.duration=1", "seed=0,1", f"episodes={episodes}").folder
    assert set(pd.read_csv(folder / "certified.csv")["verdict"]) == {verdict}
    assert ("at least episodes=37" in capsys.readouterr().err) == (verdict == "undecided")


def test_points_that_differ_only_in_specs_or_levels_share_traces(no_sweep_report):
    Path("count.py").write_text("""
def steer(obs):
    if obs.t == 1:
        print(len(obs.v), file=open("driven", "a"))
    return 0.0
""")
    formulas = "formula=G[0,1](abs(c_e) <= top),G[0,inf)(max(v, 0) <= top)"
    common = ("controllers=[count.py:steer]", "scenario.duration=2", "tracking=false")
    table = sweep(*common, formulas, "params.top=1,2", "episodes=20,12", "out=out").risk
    assert [cars for cars in Path("driven").read_text().split() if cars != "1"] == ["20"] and table[
        "formula"
    ].nunique() == 2
    alone = run(*common, "formula=G[0,inf)(max(v, 0) <= top)", "params.top=2", "episodes=12").folder
    assert tables(alone) == tables("out/points/007")


def test_every_point_is_checked_first(refused, here):
    assert "at scenario.noise.std=-1" in refused("run", "-m", *QUICK, *SHORT, "scenario.noise.std=0.1,-1", "out=out")
    assert "limit is 1,000" in refused("run", "-m", "seed=range(100)", "episodes=range(1,100)")
    assert not list(here.iterdir())


def test_a_failed_point_is_reported_and_the_rest_go_on(refused):
    Path("picky.py").write_text("""
import os
def steer(obs):
    return float("nan") if obs.dt == 0.1 and not os.path.exists("mended") else 0.0
""")
    command = (*LANE, *SHORT, "controllers=[picky.py:steer]", "scenario.dt=0.1,0.05", "out=out")
    assert "1 of 2 points failed" in refused("run", "-m", *command)
    assert set(pd.read_csv("out/sweep.csv")["scenario.dt"]) == {0.05}
    assert "returned NaN" in Path("out/report.html").read_text()
    assert sorted(r.info.status for r in mlflow_runs()[1]) == ["FAILED", "FAILED", "FINISHED", "FINISHED"]
    assert "swept.scenario.dt was" in refused("run", "-m", *command, "scenario.dt=0.1,0.2")
    Path("mended").touch()
    assert sweep(*command).risk["scenario.dt"].nunique() == 2
    assert [r.info.status for r in mlflow_runs()[1]] == ["FINISHED"] * 5


def test_a_named_sweep_yields_to_the_command_line(no_sweep_report):
    sweep("sweep=noise", "scenario.noise.std=0.2,0.3", *QUICK, *SHORT, "out=out")
    noise = json.loads(Path("out/points/001/manifest.json").read_text())["identity"]["scenario"]["noise"]
    assert (noise["std"], noise["limit"]) == (0.3, 1.0)


def test_the_joblib_launcher(no_sweep_report):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    sweep(*LANE, *SHORT, "seed=0,1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "out=out")
    assert (
        sweep(*QUICK, *SHORT, "seed=0,1").folder.joinpath("sweep.csv").read_text() == Path("out/sweep.csv").read_text()
    )
    assert [r.info.status for r in mlflow_runs()[1]] == ["FINISHED"] * 5


def test_checking_shows_its_progress_and_tells_the_points_apart(here, capsys):
    """What points share is worked out once, and only the last point has both the long window and the short episode."""
    arguments = ("formula=G[start,inf)(abs(c_e) < 2)", "params.start=1,3", "scenario.duration=4,2", "tracking=false")
    with pytest.raises(InputError, match=r"at params.start=3 scenario.duration=2: .* too short"):
        sweep("controllers=[expert]", *arguments)
    assert "points checked" in capsys.readouterr().err and not list(here.iterdir())
