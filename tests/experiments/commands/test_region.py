import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import QUICK, mlflow_runs, written
from tank import Tank

from stlrisk.experiments import InputError, region, run, stress
from stlrisk.experiments.planning import simulators
from stlrisk.experiments.storage.run_folder import RunFolder

LOGS = ("traces=log.csv", "formula=G(gap > 0)", "over=[x,y]", "max_failure=0.05", "tracking=false")
TANK = ("sim=tank.yaml", "formula=G(level <= 5)", "tracking=false")
OF_THE_TANK = ("traces=out", "over=level", "max_failure=0.05", "tracking=false")


@dataclass(frozen=True)
class FilledTank(Tank):
    """It starts at a random level, which with `blind` is sometimes not measured."""

    blind: bool = False

    layout = replace(Tank.layout, signals=("level", "gauge"))

    def _fill(self, gain, inflow):
        return super()._fill(gain, inflow) + 4 * inflow[-1]

    def roll_out(self, controller, episodes, check):
        rollout = super().roll_out(controller, episodes, check)
        level = rollout.traces.signals["level"]
        rollout.traces.signals["gauge"] = np.where(self.blind & (level > 5), np.nan, level)
        return rollout


@pytest.fixture
def tank(here, monkeypatch, no_report):
    monkeypatch.setitem(simulators.SIMULATORS, "tank", f"{__name__}:FilledTank")
    written("name: tank\nspread: 0.1\nbrim: 100\nblind: false", "tank.yaml")


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr("stlrisk.experiments.commands.region.region_page", lambda *_: "")


def log(episodes=300, change=lambda table: table):
    """Write episodes that fail if they start with x above 0.5, and in which x and y then move far away."""
    x, y, z = np.random.default_rng(0).uniform(-1, 1, (3, episodes))
    first = pd.DataFrame({"episode": range(episodes), "t": 0, "x": x, "y": 100 * y, "z": z, "gap": 1.0})
    later = first.assign(t=1, x=9.0, y=900.0, gap=0.5 - x)
    change(pd.concat([first, later]).sort_values(["episode", "t"], ignore_index=True)).to_csv("log.csv", index=False)
    return first


@pytest.mark.slow
def test_a_cars_run_gets_regions_over_its_start_errors_a_report_and_metrics(printed, no_report):
    run(*QUICK, "controllers=[stanley,pure_pursuit]", "scenario.duration=1", "episodes=200", "out=out")
    output = printed("region", "traces=out", "formula=G(c_e < 0.6)", "max_failure=0.1", "out=found")
    page = Path("found/report.html").read_text()
    assert all("not about each point" in text and "divide risk.delta by 2" in text for text in (output, page))
    cells = pd.read_csv("found/region.csv")
    assert list(cells) == ["controller", "spec", "c_e_low", "c_e_high", "theta_e_low", "theta_e_high"]
    assert cells["c_e_low"].min() >= -1 and cells["c_e_high"].max() < 0.8 and "<img" in page
    shares = pd.read_csv("found/shares.csv").set_index("controller")["estimate"]
    logged = {each.info.run_name: each.data.metrics.get("formula/region_share/estimate") for each in mlflow_runs()[1]}
    assert logged == pytest.approx({"region found": None, **shares}) and shares.between(0.5, 0.85).all()


def test_the_result_and_the_file_agree_on_which_first_samples_are_inside(here, no_picture):
    starts = log()
    found = region(*LOGS)
    is_inside = found.contains(starts)
    assert 0.6 < is_inside.mean() < 0.8 and starts["x"][is_inside].max() < 0.6
    cells = pd.read_csv(found.folder / "region.csv")
    in_a_cell = sum(
        starts["x"].between(cell.x_low, cell.x_high) & starts["y"].between(cell.y_low, cell.y_high)
        for cell in cells.itertuples()
    )
    assert (in_a_cell == is_inside).all()
    assert found.contains({"x": 0, "y": 0}) is True and found.contains({"x": 0, "y": np.nan}) is False
    for start, name, message in [({"x": 0}, None, "lacks y"), ({"x": 0, "y": 0}, "other", "no controller 'other'")]:
        with pytest.raises(InputError, match=message):
            found.contains(start, name)


def test_the_shuffles_seed_is_recorded_and_a_folder_keeps_it(no_picture, refused):
    log()
    usual, again, other = region(*LOGS, "out=out"), region(*LOGS, "seed=0"), region(*LOGS, "seed=7")
    assert usual.cells.equals(again.cells) and not usual.cells.equals(other.cells)
    assert "seed: 7" in (other.folder / "config.yaml").read_text()
    assert "seed was None and is now 7" in refused("region", *LOGS, "seed=7", "out=out")


@pytest.mark.slow
@pytest.mark.parametrize("over", ["x", "[x,y,z]"])
def test_one_signal_and_three_are_drawn(here, over):
    log()
    found = region(*LOGS, f"over={over}")
    assert found.shares["estimate"][0] > 0.5 and "<img" in (found.folder / "report.html").read_text()


def test_a_crash_at_the_first_sample_is_a_failure_and_one_after_the_horizon_is_named(printed, no_picture):
    log(change=lambda table: table.assign(crashed=table.groupby("episode")["x"].transform("first") < -0.6))
    assert region(*LOGS).contains({"x": [-0.8, 0], "y": 0}).tolist() == [False, True]
    log(change=lambda table: table.assign(crashed=table["t"] == 1))
    assert "count as passes" in printed("region", *LOGS, "formula=gap > 0")


def test_a_region_in_which_the_premise_never_holds_is_warned_of(printed, no_picture):
    log()
    assert "premise never did" in printed("region", *LOGS, "formula=G(gap < -0.3 -> gap < -0.4) and G(gap > -0.2)")


def test_too_few_episodes_give_advice_and_no_cells(printed, no_picture):
    log(100)
    output = printed("region", *LOGS, "max_failure=0.01", "out=out")
    advice = pd.read_csv("out/shares.csv").iloc[0]
    assert (
        f"about {advice['episodes_needed']} new episodes" in output
        and f"can show max_failure={advice['provable_max_failure']}." in output
    )
    assert advice["upper"] == 0 and pd.read_csv("out/region.csv").empty


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("over=null", "names no run's folder"),
        ("over=[]", "say which signals"),
        ("over=[x,x]", "one to three different"),
        ("over=[x,y,z,gap]", "one to three different"),
        ("over=[x,t]", "t does not say where"),
        ("over=[xx]", "Did you mean 'x'"),
        ("over=gap", "starts with the same gap"),
        ("max_failure=5", "0.01 for 1%"),
        ("max_failure=0", "max_failure"),
        ("seed=-1", "seed"),
    ],
)
def test_bad_settings_are_refused(refused, key, message):
    log(20)
    assert message in refused("region", *LOGS, key, "out=out") and not Path("out").exists()


def test_logs_in_doubt_are_refused(refused):
    log(change=lambda table: table.assign(collision=(table["t"] == 1) & (table["episode"] % 7 == 0)))
    assert "columns.crashed=collision" in refused("region", *LOGS)


def test_copies_are_refused_but_starts_that_are_close_by_chance_are_not(refused, no_picture):
    log(change=lambda table: pd.concat([table, table.assign(episode=table["episode"] + 1000)]))
    assert "copies=drop" in refused("region", *LOGS)
    rng = np.random.default_rng(0)
    lane, v = rng.integers(0, 3, 1500), rng.lognormal(2, 0.6, 1500)
    first = pd.DataFrame({"episode": range(1500), "t": 0, "v": v, "gap": 5.0})
    pd.concat([first, first.assign(t=1, gap=12 + 4 * lane - v)]).sort_values(["episode", "t"]).to_csv(
        "log.csv", index=False
    )
    assert region(*LOGS, "over=v").shares["estimate"][0] > 0.7


def test_any_simulator_works_but_a_controller_without_a_verdict_gets_no_region(tank, no_picture, printed, refused):
    run(*TANK, "controllers=[1,0.5]", "episodes=200", "out=out")
    assert "Choose from: level, gauge" in refused("region", "traces=out")
    assert "Did you mean 'level'" in refused("region", "traces=out", "over=levl")
    RunFolder.find(Path("out")).withhold("0.5", "it remembers earlier episodes.")
    found = region(*OF_THE_TANK)
    assert found.contains({"level": [0, 7]}, "1").tolist() == [True, False] and not found.contains({"level": 0}, "0.5")
    with pytest.raises(InputError, match="which controller"):
        found.contains({"level": 0})
    assert "No verdict for 0.5: it remembers" in printed("region", *OF_THE_TANK)
    RunFolder.find(Path("out")).withhold("1", "so does this.")
    assert "without a verdict" in refused("region", *OF_THE_TANK)


def test_a_start_without_a_value_is_refused(tank, refused):
    run(*TANK, "controllers=[1]", "episodes=50", "sim.blind=true", "out=out")
    assert "gauge has no finite value at the first sample" in refused("region", *OF_THE_TANK, "over=gauge")


def test_a_run_that_could_stop_early_pays_for_its_looks_and_an_extended_one_is_warned_of(tank, no_picture, printed):
    safe = (*TANK, "controllers=[1]", "formula=G(level <= 99)")
    episodes = run(*safe, "stop=safe", "risk.betas=[0.95]", "out=out").risk["n"][0]
    assert region(*OF_THE_TANK).cells.empty
    shutil.rmtree("out")
    run(*safe, "episodes=20", "out=out")
    run(*safe, f"episodes={episodes}", "out=out")
    output = printed("region", *OF_THE_TANK)
    assert "was extended" in output and "none proved" not in output


@pytest.mark.slow
def test_biased_samples_are_refused(tank, refused):
    run(*TANK, "controllers=[1]", "episodes=50", "keep_traces=5", "out=out")
    assert "kept only its worst" in refused("region", *OF_THE_TANK)
    search = stress(*TANK, "controllers=[1]", "episodes=2000")
    shutil.copytree(search / "traces", "copies")
    for path in (search, "copies"):
        assert "a search picked" in refused("region", *OF_THE_TANK, f"traces={path}", "formula=G(level <= 5)")
