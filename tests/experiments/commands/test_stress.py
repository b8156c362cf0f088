import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import LANE, launched, mlflow_runs, traces, wait_for, written
from scipy import stats

from stlrisk.experiments import load_controller, load_scenario, stress
from stlrisk.sim import simulate

pytestmark = pytest.mark.slow
# Only the start matters, and it is uniform from -1 to 1: one episode in 2000 fails.
EDGE = ("formula=c_e <= 0.999", "clip=[-1,2]", "scenario.duration=0.5", "controllers=[expert]", "tracking=false")
LAUNCH = ("stress", *LANE[:2], "scenario.duration=4", "controllers=[il_full]", "episodes=20000", "tracking=false")

REMEMBERS = """
    class Steer:
        made = 0

        def __init__(self):
            Steer.made += 1
            self.bias = 0.01 if Steer.made > 100 else 0

        def __call__(self, obs):
            return self.bias - 0.1 * obs.c_e - 0.8 * obs.theta_e
"""


def table(folder):
    return pd.read_csv(Path(folder, "stress.csv"))


def test_a_known_chance_is_found_and_nothing_can_feed_the_failures_to_a_bound(printed, refused):
    said = printed("stress", *EDGE[:-1], "episodes=6000", "out=out")
    assert "not certificates" in said and "at most 0.0" in said
    assert list(table("out")) == ["controller", "spec", "estimate", "lower", "upper", "closest", "episodes"]
    (row,) = table("out").itertuples()
    assert row.lower < 1 / 2000 < row.upper < 8 * row.lower and -0.001 <= row.closest < 0 and row.episodes <= 6000
    starts = traces("out").query("t == 0")
    assert len(starts) == 20 and (starts["c_e"] > 0.999).all()
    metrics = {key: value for run in mlflow_runs()[1] for key, value in run.data.metrics.items()}
    assert metrics[f"{row.spec}/failure/estimate"] == pytest.approx(row.estimate)

    shutil.copytree("out/traces", "copied")
    traces("out").to_csv("exported.csv", index=False)
    for path in ("out", "out/traces", "copied", "exported.csv"):
        assert "search" in refused("score", f"traces={path}", *LANE)
    assert "out" in refused("run", *EDGE, "out=out")


def test_with_no_failure_it_says_how_deep_and_how_close_and_claims_no_chance(printed, refused):
    said = printed("stress", *EDGE, "formula=c_e <= 1.5", "episodes=2000", "out=out")
    (row,) = table("out").itertuples()
    assert np.isnan([row.estimate, row.lower, row.upper]).all() and row.closest == pytest.approx(0.5, abs=1e-3)
    assert "no failure found, looking as deep as" in said and not list(Path("out").glob("traces/*"))
    assert "robustness 0.5" in printed("explain", "traces=out")
    assert "holds no failure" in refused("stress", "replay=out")


def test_a_spec_that_is_never_put_to_the_test_is_no_comfort(printed):
    said = printed("stress", *EDGE, "formula=G(abs(c_e) > 9 -> v < 0)", "episodes=200")
    assert "no failure found" in said and "only because its premise never held" in said
    leaving = ("scenario.initial.heading=[1.5,1.5]", "scenario.off_road=1.5", "scenario.duration=4")
    assert "crashed at t =" in printed("stress", *EDGE, "formula=v >= 0", *leaving, "episodes=200")


def test_a_shipped_controller_agrees_with_brute_force_and_its_failures_drive_again(printed, standin):
    printed(*LAUNCH, "out=search")
    (row,) = table("search").itertuples()
    count, failures = 100_000, 0
    for first in range(0, count, 20_000):
        plain = simulate(load_controller("il_full"), load_scenario("scenario.duration=4"), range(first, first + 20_000))
        failures += int((np.abs(plain.signals["c_e"]).max(axis=1) > 2.25).sum())
    exact = stats.binomtest(failures, count).proportion_ci(0.99)
    assert failures > 30 and row.lower < exact.high and exact.low < row.upper < 3 * row.lower

    printed("stress", "replay=search", "out=again")
    pd.testing.assert_frame_equal(traces("again"), traces("search"), atol=1e-6)

    server = standin()
    carla = ("sim=carla", f"sim.servers=[{server.address}]", "sim.collision_wait=0")
    assert "CARLA" in printed("stress", "replay=search", "episodes=2", *carla, "out=carla")
    starts = [traces(folder).query("episode < 2 and t == 0")[["c_e", "theta_e"]] for folder in ("carla", "search")]
    pd.testing.assert_frame_equal(*starts, atol=1e-3)
    assert len(pd.read_csv("carla/replay.csv")) == 2


def test_the_result_is_the_same_after_an_interruption_and_with_workers(printed):
    search = ("stress", *EDGE, "formula=G(c_e <= 1.05)", "episodes=2000")
    printed(*search, "out=whole")
    with launched(*search, "out=cut") as process:
        wait_for(lambda: len(list(Path("cut").glob("searches/*/*.npy"))) > 3, process)
        process.send_signal(signal.SIGKILL)
    first = Path("cut/searches/c000-s000/00000.npy").stat().st_mtime_ns
    printed(*search, "out=cut", "workers=2")
    assert Path("cut/searches/c000-s000/00000.npy").stat().st_mtime_ns == first
    pd.testing.assert_frame_equal(table("cut"), table("whole"))


def test_a_function_and_a_file_of_the_users_are_searched_and_crashes_count(here):
    def swerves(obs):
        return np.where(obs.c_e > 0.99, 0.3, -0.1 * obs.c_e - 0.8 * obs.theta_e)

    mine = written("def steer(obs):\n    return -0.1 * obs.c_e - 0.8 * obs.theta_e\n") + ":steer"
    straight = ("scenario.initial.heading=[0,0]", "scenario.noise.std=0", "scenario.duration=4")
    settings = ("formula=G(c_e <= 9)", "clip=[-1,9]", *straight, "episodes=2000", "tracking=false", "out=out")
    stress(*settings, f"controllers=[{mine}]", controllers={"swerves": swerves})
    rows = table("out").set_index("controller")
    assert rows.loc["swerves", "lower"] < 0.005 < rows.loc["swerves", "upper"] and rows["estimate"].isna().sum() == 1
    assert rows.loc["swerves", "closest"] == -np.inf and "Violated by a crash" in Path("out/report.html").read_text()


def test_a_controller_whose_episodes_depend_on_each_other_gets_no_estimate(printed):
    mine = written(REMEMBERS) + ":Steer"
    said = printed("stress", *EDGE, f"controllers=[{mine}]", "episodes=1000", "out=out")
    assert "no estimate" in said and "at most 1," in said and table("out")["estimate"].isna().all()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ("episodes=10", "between 200 and"),
        ("episodes=9000000", "between 200 and"),
        ("spec=phi9", "no spec 'phi9'"),
        ("stop=safe", "is for `stlrisk run`"),
        ("replay=nowhere", "not the out folder"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(refused, mistake, words):
    assert words in refused("stress", "controllers=[expert]", mistake, "out=out") and not Path("out").exists()


def test_a_search_on_carla_is_refused(refused, no_server):
    assert "search on the stub" in refused("stress", "controllers=[expert]", *no_server, "out=out")
    assert not Path("out").exists()


def test_only_the_specs_that_are_searched_must_fit_the_episodes(printed, refused):
    short = ("stress", "controllers=[expert]", "scenario.duration=5", "episodes=200", "tracking=false")
    assert "phi2" not in printed(*short)
    assert "too short for spec 'phi2'" in refused(*short, "spec=[phi1,phi2]")
