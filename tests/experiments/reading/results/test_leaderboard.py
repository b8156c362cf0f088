"""The leaderboards' files: their totals, and each way in which they could give a wrong winner."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from leaderboards import merged, part, record, records, simulated
from pytest import approx
from scipy import stats

from stlrisk.experiments import InputError

SCORE = "metric=score_composed"


def test_estimates_equal_a_merged_files_totals(compared):
    rng = np.random.default_rng(0)
    drives = records(simulated(rng, rng.uniform(-0.5, 0.5, 210), 0.5))
    drives[0] = record(0, 100, min_speed_infractions=3)
    drives[1] = record(1, 35.0, "Failed - Agent crashed", completion=35.0, red_light=0)
    drives[2] = record(2, 80.0, "Failed - Agent got blocked", completion=80.0, red_light=0)
    stated = json.loads(Path(merged("uniad.json", drives)).read_text())
    found = compared("results=uniad.json")
    assert found.column() == {"uniad": approx(stated["driving score"])}
    assert found.column(metric="success") == {"uniad": approx(stated["success rate"])}
    assert found.column(metric="score_route") == {"uniad": approx((208 * 100 + 35 + 80) / 220)}
    assert found.column(metric="red_light") == {"uniad": approx(11 / 220)}  # ten missing, and one crashed
    assert set(found.summary["n"]) == {220} and "Warning" not in found.text
    worst = np.sort([0] * 10 + [drive["scores"]["score_composed"] for drive in drives])[:33]
    assert found.column(measure="cvar") == {"uniad": approx(worst.mean())}
    exact = stats.binomtest(round(220 * stated["success rate"]), 220).proportion_ci(0.99)
    assert [found.column(end, metric="success")["uniad"] for end in ("lower", "upper")] == approx(exact, abs=1e-4)


def test_the_full_set_comes_from_the_file_the_others_or_a_key(compared):
    part("stopped.json", records([100] * 6), total=10)
    part("short.json", records([100] * 6))
    part("whole.json", records([50] * 12))
    assert compared("results=stopped.json", SCORE).column() == {"stopped": 60}
    assert compared("results=short.json", SCORE, "routes=20").column() == {"short": 30}
    both = compared("results=[short.json,whole.json]", SCORE)
    assert both.column() == {"short": 50, "whole": 50} and "short (6 missing of 12)" in both.text


def test_a_merged_file_whose_bad_records_were_deleted_gains_nothing(compared):
    path = Path(merged("a.json", records([100] * 6 + [20] * 4), total=10))
    document = json.loads(path.read_text())
    del document["_checkpoint"]["records"][6:]
    path.write_text(json.dumps(document))
    found = compared("results=a.json", SCORE)
    assert found.column() == {"a": 60} and "states a driving score of 68" in found.text


@settings(max_examples=12)
@given(dropped=st.sets(st.integers(0, 23), max_size=20), seed=st.integers(0, 9))
def test_leaving_out_drives_never_gains(compared, dropped, seed):
    scores = np.random.default_rng(seed).choice([10, 60, 100], 24).tolist()
    drives = [record(i // 3, score, repetition=i % 3) for i, score in enumerate(scores)]
    part("honest.json", drives)
    part("cheat.json", [drive for i, drive in enumerate(drives) if i not in dropped or i == 23])
    found = compared("results=[honest.json,cheat.json]", "metric=[success,score_composed,collisions_vehicle]")
    for metric, sign in (("score_composed", 1), ("success", 1), ("collisions_vehicle", -1)):
        means = found.column(metric=metric)
        assert sign * means["cheat"] <= sign * means["honest"]
    assert "cheat" not in set(found.margins["better"])


def test_an_agent_that_crashes_at_once_has_not_the_fewest_collisions(compared):
    part("broken.json", records([0] * 40, status="Failed - Agent couldn't be set up", completion=0, red_light=0))
    part("driver.json", records([100] * 30 + [60] * 10))
    found = compared("results=[broken.json,driver.json]", "metric=collisions_vehicle")
    assert found.column() == {"broken": 1, "driver": 0.25} and found.wins() == {("driver", "broken")}
    assert "broken (40 crashed of 40) by at least" in found.text and "[by forfeit]" in found.text


def test_a_parked_cars_win_has_a_warning(compared):
    part("parked.json", records([2] * 40, status="Failed - Agent got blocked", completion=2, vehicle_blocked=1))
    part("driver.json", records([60] * 40))
    found = compared("results=[parked.json,driver.json]", "metric=collisions_vehicle")
    assert found.wins() == {("parked", "driver")} and "A car that drives less" in found.text
    assert not found.margins["rests_on_missing"].any()


def test_infractions_are_counted_within_a_given_range(compared):
    part("a.json", [record(0, 50, red_light=3), record(1, 100)])
    assert compared("results=a.json", "metric=red_light").column() == {"a": 0.5}
    assert compared("results=a.json", "metric=red_light", "range=[0,5]").column() == {"a": 1.5}
    with pytest.raises(InputError, match="outside the range"):
        compared("results=a.json", "metric=red_light", "range=[0,2]")


@pytest.mark.parametrize("form", ["numbered", "leaderboard 1", "a file for each run"])
def test_repetitions_do_not_add_routes(compared, form):
    for name, score in (("a", 100), ("b", 40)):
        for run in range(20) if form == "a file for each run" else ():
            part(f"{name}/{run}.json", records([score] * 3, seconds=run))
        numbers = {"numbered": range(20), "leaderboard 1": [None] * 20}.get(form, ())
        if numbers:
            part(f"{name}/all.json", [record(route, score, repetition=n) for route in range(3) for n in numbers])
    found = compared("results=[a,b]", SCORE)
    assert found.column("n") == {"a": 3, "b": 3} and found.column() == {"a": 100, "b": 40} and not found.wins()


def test_an_unfinished_last_run_counts_as_missing(compared):
    part("a/first.json", records([100] * 10))
    part("a/second.json", records([100] * 4, seconds=1), total=10)
    found = compared("results=a", SCORE)
    assert found.column() == {"a": 70} and found.column("n") == {"a": 10}


def test_fewer_repetitions_than_the_others_are_pointed_out(compared):
    part("once.json", records([100] * 4))
    part("twice.json", records([100] * 4) + records([50] * 4, repetition=1))
    found = compared("results=[once.json,twice.json]", SCORE)
    assert found.column() == {"once": 100, "twice": 75} and "set repetitions=2" in found.text
    assert compared("results=[once.json,twice.json]", SCORE, "repetitions=2").column() == {"once": 50, "twice": 75}


def test_a_route_that_two_parts_hold_counts_once(compared):
    drives = records([100] * 8 + [20, 0])
    drives[9]["status"] = "Failed - Simulation crashed"
    part("mine/0.json", drives[:6])
    part("mine/1.json", drives[4:])
    shutil.copy("mine/0.json", "mine/0 (copy).json")
    merged("mine/merged.json", drives, total=10)
    Path("mine/config.json").write_text('{"learning_rate": 0.001}')
    found = compared("results=mine/", SCORE)
    assert found.column() == {"mine": 82} and found.column("n") == {"mine": 10}
    part("mine/again.json", [record(8, 100), record(9, 70)])  # only the simulator's failure is mended
    found = compared("results=mine/", SCORE)
    assert found.column() == {"mine": 89} and found.column("n") == {"mine": 10}


def test_a_route_twice_in_one_file_adds_no_route(compared):
    drives = records([100] * 10 + [20] * 10)
    part("part.json", drives + drives[:5])
    merged("merged.json", drives + drives[:5], total=20)
    found = compared("results=[part.json,merged.json]", SCORE)
    assert found.column() == {"part": 60, "merged": 60} and set(found.summary["n"]) == {20}


@pytest.mark.parametrize("is_numbered", [True, False])
def test_leaving_out_a_whole_repetition_gains_nothing(compared, is_numbered):
    scores = enumerate([90, 90, 30] * 11)
    drives = [record(i // 3, score, repetition=i % 3 if is_numbered else None) for i, score in scores]
    part("honest.json", drives)
    part("cheat.json", [drive for i, drive in enumerate(drives) if i % 3 < 2], total=33)
    assert compared("results=[honest.json,cheat.json]", SCORE).column() == {"honest": 70, "cheat": 60}


def test_each_parts_shortfall_counts(compared):
    drives = records([100] * 10)
    drives[0] = record(0, 0, "Started")
    drives[1]["scores"]["score_composed"] = float("nan")
    part("mine/0.json", drives[:5], total=6)
    part("mine/1.json", drives[5:], total=8)
    part("mine/2.json", [], total=6)
    part("idle.json", [], total=20)
    found = compared("results=[mine,idle.json]", SCORE)
    assert found.column() == {"mine": 40, "idle": 0} and "mine (12 missing of 20)" in found.text


def test_a_key_names_another_unit(compared):
    for name, score in (("a", 100), ("b", 40)):
        for seed in range(3):
            drives = [
                drive | {"town_name": f"Town{i % 5}"} for i, drive in enumerate(records([score] * 30, seconds=seed))
            ]
            part(f"{name}/seed{seed}/{name}.json", drives[: 15 if (name, seed) == ("a", 2) else 30])
    assert compared("results=[a,b]", SCORE, "repetitions=3").wins() == {("a", "b")}
    by_seed = compared("results=[a,b]", SCORE, "group=folder")
    assert by_seed.column("n") == {"a": 3, "b": 3} and by_seed.column() == approx({"a": 250 / 3, "b": 40})
    assert not by_seed.wins()
    assert compared("results=b", SCORE, "group=town_name").column("n") == {"b": 5}


def test_different_benchmarks_get_no_verdict(compared):
    part("short.json", records([100] * 40))
    part("long.json", records([20] * 40, length=9000))
    part("other.json", [record(100 + route, 20) for route in range(40)])
    for other, key in (("long", "paired=true"), ("other", "paired=false")):
        found = compared(f"results=[short.json,{other}.json]", SCORE)
        assert not found.wins() and "No verdict" in found.text and key in found.text
        assert compared(f"results=[short.json,{other}.json]", SCORE, key).wins() == {("short", other)}


def test_namesakes_are_named_by_their_folders(compared):
    for name in ("uniad", "vad"):
        merged(f"{name}/eval/merged.json", records([100]), total=1)
    assert list(compared("results=*/eval/merged.json", SCORE).column()) == ["uniad", "vad"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["results=[a.json,./a.json]"], "twice"),
        (["results=b.json"], "matches nothing"),
        (["results=cut.json"], "cut.json is not valid JSON"),
        (["results=high.json"], "record 1: score_composed is 130"),
        (["results=a.json", "metric=colisions_vehicle"], "Did you mean 'collisions_vehicle'"),
        (["results=a.json", SCORE, "better=lower"], "higher is better"),
        (["results=a.json", SCORE, "range=[20,100]"], "leave out `range`"),
        (["results=a.json", "routes=1"], "hold 2 different"),
        (["results=a.json", "group=town"], "no 'town'"),
        ([], "say what to compare"),
    ],
)
def test_bad_input_is_refused(refused, arguments, message):
    Path("cut.json").write_text(Path(part("a.json", records([100, 20]))).read_text()[:300])
    part("high.json", records([130]))
    assert message in refused("compare", "tracking=false", *arguments)
