import json
import shutil
import signal
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import LANE, launched, mlflow_runs, traces, wait_for, written
from scipy import stats

from stlrisk.experiments import load_controller, load_scenario, stress
from stlrisk.experiments.driving import searches
from stlrisk.experiments.driving.jobs import Drive
from stlrisk.experiments.driving.places import ThisProcess, WorkerProcess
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
DEGREES = "def steer(obs):\n    return 57.3 * (-0.1 * obs.c_e - 0.8 * obs.theta_e)\n"
OF_FORMAT_2 = (
    "stress", "formula=G(abs(c_e) <= 2.3)", "tracking=false", "scenario.duration=2", "scenario.dt=0.25",
    "controllers=[il_full,expert]", "episodes=1500",
)  # fmt: skip


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr("stlrisk.experiments.commands.stress.stress_page", lambda *_: "")


def table(folder):
    return pd.read_csv(Path(folder, "stress.csv"))


def test_a_known_chance_is_found_and_nothing_can_feed_the_failures_to_a_bound(printed, refused):
    said = printed("stress", *EDGE[:-1], "episodes=6000", "out=out")
    assert "not certificates" in said and "at most 0.0" in said
    assert ",".join(table("out")) == "controller,spec,estimate,lower,upper,closest,episodes,proven_upper"
    (row,) = table("out").itertuples()
    assert row.upper <= row.proven_upper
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


def test_with_no_failure_it_says_how_close_and_claims_only_what_half_the_budget_proves(printed, refused):
    said = printed("stress", *EDGE, "formula=c_e <= 1.5", "episodes=2000", "out=out")
    (row,) = table("out").itertuples()
    assert np.isnan([row.estimate, row.lower, row.upper]).all() and row.closest == pytest.approx(0.5, abs=1e-3)
    assert row.proven_upper <= 1 - 0.005 ** (1 / 1000) and "deep" not in said + Path("out/report.html").read_text()
    assert "no failure found" in said and not list(Path("out").glob("traces/*"))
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


def stored_batches(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).glob("searches/**/*.npy")}


@pytest.mark.parametrize("damage", [None, "cut short", "twice over"])
def test_an_interruption_loses_no_finished_part_of_a_batch(here, no_page, monkeypatch, damage):
    search = (*EDGE, "formula=c_e <= 1.5", "episodes=4000", "workers=1")
    drive, driven = Drive.__call__, []
    stop_at = None

    def counted(job, runner):
        if job.block.start == stop_at:
            raise KeyboardInterrupt
        driven.append(len(job.block.episodes))
        return drive(job, runner)

    monkeypatch.setattr(Drive, "__call__", counted)
    stress(*search, "out=whole")
    needed = sum(driven)
    driven.clear()
    stop_at = 1000
    with pytest.raises(KeyboardInterrupt):
        stress(*search, "out=cut")
    (part,) = Path("cut").glob("searches/*/*.parts/*.npy")
    if damage == "cut short":
        part.write_bytes(part.read_bytes()[:500])
    elif damage:
        shutil.copy(part, part.with_stem("00-1000"))
    stop_at = None
    stress(*search, "out=cut")
    assert sum(driven) == needed + 1000 * (damage == "cut short")
    assert stored_batches("cut") == stored_batches("whole")


def test_a_search_that_uses_side_processes_equals_one_on_a_single_thread(here, no_page, monkeypatch):
    search = (*EDGE, "formula=G(c_e <= 1.05)", "controllers=[il_full,cbf_partial]", "episodes=1000")
    stress(*search, "workers=1", "out=alone")
    in_a_child, run_here, answers = WorkerProcess.run, ThisProcess.run, []

    def once_a_child_has_answered(place, job):
        wait_for(lambda: answers)
        return run_here(place, job)

    monkeypatch.setattr(WorkerProcess, "run", lambda *a: answers.append(got := in_a_child(*a)) or got)
    monkeypatch.setattr(ThisProcess, "run", once_a_child_has_answered)
    monkeypatch.setattr(searches, "_WORTH_A_PROCESS", 0)
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    stress(*search, "out=shared")
    assert answers and stored_batches("shared") == stored_batches("alone")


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


@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [
        # Of 200,000 plain episodes, 61 crash, all before the window opens.
        (("formula=G[10,inf)(abs(c_e) <= 2.25)", "scenario.initial.heading=[-0.63,0.63]", "seed=1"), 2.2e-4, 4.2e-4),
        # About 2.3e-4 fail, mostly by a crash on the side that the formula does not watch.
        (("formula=G(c_e <= 2.24)", "scenario.off_road=2.3", "scenario.duration=8", "seed=38"), 1.7e-4, 3e-4),
    ],
)
def test_a_crash_that_the_robustness_does_not_lead_to_is_found(printed, no_page, settings, low, high):
    printed("stress", "controllers=[il_full]", "scenario.duration=11", *settings, "tracking=false", "out=out")
    (row,) = table("out").itertuples()
    assert row.lower < high and low < row.upper <= row.proven_upper and low / 3 < row.estimate < 3 * high


def test_the_units_of_a_conjunct_do_not_matter(printed, no_page):
    for out, right in (("m", "c_e <= 0.999"), ("cm", "100 * c_e <= 99.9")):
        printed("stress", *EDGE, f"formula={right} and theta_e >= -1", "episodes=4000", f"out={out}")
    pd.testing.assert_frame_equal(*(table(out).drop(columns="closest") for out in ("m", "cm")))
    assert table("cm")["lower"][0] < 1 / 2000 < table("cm")["upper"][0]


def test_it_and_explain_warn_of_all_that_a_run_does(printed, no_page):
    settings = (f"controllers=[{written(DEGREES)}:steer]", *LANE[:2], "scenario.duration=8", "tracking=false")
    for command in ("run", "stress"):
        assert "steered at full lock" in printed(command, *settings, "episodes=200", f"out={command}")
        assert "steered at full lock" in printed("explain", f"traces={command}", f"out=why_{command}")
        assert "steered at full lock" in Path(f"why_{command}/report.html").read_text()
    assert "steered at full lock" in printed("stress", *settings, "episodes=200", "out=stress")


@pytest.mark.parametrize("is_finished", [True, False])
def test_a_search_of_format_2_goes_on_by_its_own_method_and_says_so(root, printed, is_finished):
    with zipfile.ZipFile(root / "tests/experiments/storage/format_2_folders.zip") as archive:
        archive.extractall(members=[name for name in archive.namelist() if name.startswith(("search/", "replayed/"))])
    before, failures = table("search"), pd.read_csv("search/failures.csv")
    batches = sorted(Path("search").glob("searches/*/*.npy"))
    if not is_finished:
        manifest = Path("search/manifest.json")
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"complete": False}))
        for path in (path for path in batches if int(path.stem) > 5):
            path.unlink()
    written_at = {path: path.stat().st_mtime_ns for path in batches if path.exists()}

    said = printed(*OF_FORMAT_2, "out=search")
    assert "followed one margin" in said and "deep" not in said
    assert {path: path.stat().st_mtime_ns for path in written_at} == written_at
    assert sorted(Path("search").glob("searches/*/*.npy")) == batches
    after = table("search")
    same = ["estimate", "closest", "episodes"]
    pd.testing.assert_frame_equal(after[same], before[same], atol=1e-5)
    pd.testing.assert_frame_equal(pd.read_csv("search/failures.csv"), failures, atol=1e-5)
    assert after["proven_upper"].notna().all() and not (after["upper"] > after["proven_upper"]).any()
    if is_finished:
        assert "followed one margin" in printed("explain", "traces=search")
        printed("stress", "replay=search", "episodes=2", "tracking=false", "out=again")
        replayed = traces("replayed")  # it lacks the signals that came later
        pd.testing.assert_frame_equal(traces("again")[list(replayed)], replayed, atol=1e-5)
        printed("stress", "replay=search", "episodes=2", "tracking=false", "out=replayed")


def test_a_search_by_a_later_method_is_not_resumed(printed, refused, no_page):
    search = ("stress", *EDGE, "episodes=200", "out=out")
    printed(*search)
    manifest = Path("out/manifest.json")
    manifest.write_text(manifest.read_text().replace('"method": 2', '"method": 3'))
    assert "upgrade stlrisk" in refused(*search)
