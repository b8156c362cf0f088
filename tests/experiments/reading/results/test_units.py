"""What the independent units are, and what is comparable: found in the data, whatever the columns are called."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from leaderboards import part, record, records
from pytest import approx

SCORE = ("metric=score", "better=higher", "range=[0,100]")
SHARE = ("metric=score", "better=higher", "range=[0,1]")
TIME = ("metric=time_s", "better=lower", "range=[0,100]")
pytestmark = pytest.mark.usefixtures("cases")


def last_key(found):
    """The key with which the one line that withholds a verdict ends."""
    (line,) = [line for line in found.text.splitlines() if line.startswith("No verdict:")]
    return shlex.split(re.findall(r"set (\S+)\.$", line)[0])[0]


def table(**scores):
    rows = [(name, route, score) for name, own in scores.items() for route, score in enumerate(own)]
    return pd.DataFrame(rows, columns=["agent", "route", "score"])


def noisy(count=100, **means):
    rng = np.random.default_rng(0)
    return table(**{name: rng.normal(mean, 5, count).round(2) for name, mean in means.items()})


def test_tails_are_compared_at_equal_counts_only(compared):
    found = compared("results=results/reps.csv", *SCORE)
    assert found.margins.empty and "worst 15% of route averages: no verdict" in found.text
    assert "By the mean: undecided" in found.text
    first = compared("results=results/reps.csv", *SCORE, last_key(found))
    means = pd.read_csv("results/reps.csv").groupby(["agent", "route"])["score"].first().groupby("agent").mean()
    assert first.column() == approx(means.to_dict()) and "no verdict" not in first.text.lower()


def test_only_the_pairs_with_unequal_counts_lose_their_tails(compared):
    once = noisy(300, a=80, b=45)
    found = compared(*SCORE, results=pd.concat([once, *[noisy(300, c=20)] * 2]))
    assert found.wins("cvar") == found.wins("var") == {("a", "b")} and len(found.wins()) == 3


def test_groups_of_unequal_size_have_no_common_tail(compared):
    frames = {name: noisy(count, x=mean)[["score"]] for name, count, mean in (("a", 600, 80), ("b", 300, 20))}
    frames = {name: own.assign(day=[f"{name}{i % 100}" for i in range(len(own))]) for name, own in frames.items()}
    keys = *SCORE, "group=day", "paired=false"
    found = compared(*keys, results=frames)
    assert not found.wins("var") and compared(*keys, last_key(found), results=frames).wins("var") == {("a", "b")}


def test_driving_a_route_until_it_passes_gets_no_verdict(compared):
    part("honest.json", records([100, 20] * 30))
    part("retry.json", records([100, 20] * 30) + [record(route, 100, repetition=1) for route in range(1, 60, 2)])
    for arguments in (("results=results/retry.csv", *SCORE), ("results=[honest.json,retry.json]", "metric=success")):
        found = compared(*arguments)
        assert found.margins.empty and "No verdict: retry drove" in found.text and "Warning" not in found.text
        assert "By the mean: undecided" in compared(*arguments, last_key(found)).text


def test_counts_that_all_agents_share_are_a_plan(compared):
    once = noisy(a=80, b=40)
    assert compared(*SCORE, results=pd.concat([once, once[once["route"] < 30]])).wins() == {("a", "b")}


def test_a_margin_is_also_given_with_missing_results_as_the_best(compared):
    found = compared("results=results/missing.csv", *SCORE)
    wide = pd.read_csv("results/missing.csv").pivot(index="route", columns="agent", values="score").fillna(100)
    hopeful = compared(*SCORE, results=table(a=wide["a"], b=wide["b"])).margins["by_at_least"][0]
    assert found.margins["without_forfeit"][0] == approx(hopeful) and hopeful < 25
    assert "by at least 28.9 (14.5 if those were the best)" in found.text


@pytest.mark.parametrize(
    ("results", "keys", "column", "groups"),
    [("route_file.csv", SCORE, "route_file", 5), ("clustered/*", SHARE, "log_name", 8)],
)
def test_a_column_that_explains_the_metric_is_a_grouping(compared, results, keys, column, groups):
    arguments = f"results=results/{results}", *keys
    found = compared(*arguments)
    assert found.margins.empty and f"'group={column}'" in found.text
    assert set(compared(*arguments, f"group={column}").summary["n"]) == {groups}
    assert compared(*arguments, last_key(found)).wins()


@pytest.mark.parametrize("form", ["a number", "names of its own", "files", "crossed with routes"])
def test_the_luck_of_a_few_trainings_is_no_win(compared, form):
    rows = noisy(300, a=50, b=50)
    training = rows["route"] // 100
    rows["score"] += np.where(rows["agent"] == "a", np.array([14, 12, -2])[training], 0)
    rows["zq"] = rows["agent"] + training.astype(str) if form == "names of its own" else training
    if form == "crossed with routes":
        rows["route"] %= 100
    for (name, value), own in rows.groupby(["agent", "zq"]):
        Path("runs", name).mkdir(parents=True, exist_ok=True)
        own.drop(columns="zq" if form == "files" else []).to_csv(f"runs/{name}/{value}.csv", index=False)
    found = compared("results=runs/*", *SCORE)
    assert not found.wins() and compared("results=runs/*", *SCORE, last_key(found)).wins() == {("a", "b")}


def test_one_episode_many_times_gets_no_verdict(compared):
    arguments = "results=results/same/*", "metric=reward", "better=higher", "range=[0,100]"
    found = compared(*arguments)
    assert found.margins.empty and compared(*arguments, last_key(found)).wins() == {("a", "b")}


@pytest.mark.parametrize(
    ("scores", "are_copies"),
    [
        ([81.23714, 77.01932, 90.55187] * 16 + [81.23714], True),
        ([87.5] * 50, True),
        ([100.0] * 50, False),
        ([100.0, 66.6667, 83.3333, 66.6667, 100.0] * 10, False),
        ([100 - 0.140625 * (1 + i * i % 7) for i in range(50)], False),
    ],
)
def test_a_clock_does_not_tell_copies_apart(compared, scores, are_copies):
    rows = pd.concat([table(a=scores), noisy(len(scores), b=20)]).rename(columns={"route": "episode"})
    found = compared(*SCORE, results=rows.assign(seconds=np.random.default_rng(0).random(len(rows))))
    assert ("copies=independent" in found.text) == are_copies == (not found.wins())


@pytest.mark.parametrize(
    "columns",
    [
        lambda rows: rows[["outcome", "success"]],
        lambda rows: {"ende": rows["outcome"].map({"arrived": "Ziel", "off_road": "Graben"})},
        lambda rows: {"end": rows["outcome"].replace("off_road", "ditch")},
        lambda rows: {"progress": np.where(rows["success"], 1 - rows["time_s"] / 9000, rows["time_s"] / 50)},
        lambda rows: {"code": np.where(rows["success"], 0, 3)},
        lambda rows: {"flag": rows["success"].astype(int)},
        lambda rows: {"metres": np.where(rows["success"], 800, rows["time_s"] * 16)},
    ],
)
def test_good_values_that_an_outcome_explains_win_nothing(compared, columns):
    rows = pd.read_csv("results/time.csv")
    rows = rows[["agent", "route", "time_s"]].assign(**columns(rows))
    found = compared(*TIME, results=rows)
    assert not found.wins() and "recur" not in found.text and "110 of reckless's 220" in found.text
    assert compared(*TIME, last_key(found), results=rows).wins() == {("reckless", "careful")}
    counted = compared(*TIME, re.findall(r"'(crash_if=.*?)'", found.text)[0], results=rows)
    assert counted.wins() == {("careful", "reckless")} and "110 crashed" in counted.text


def test_a_win_that_survives_its_worst_reading_asks_nothing(compared):
    rows = noisy(a=80, b=40)
    rows["collision"] = rows.index.isin([3, 4, 5, 150])
    found = compared(*SCORE, results=rows)
    assert found.wins() == {("a", "b")} and "3 of a's 100 and 1 of b's 100" in found.text
    at_worst = compared(*SCORE, results=rows.assign(crashed=rows.index.isin([3, 4, 5])).drop(columns="collision"))
    assert found.margins["by_at_least"][0] == at_worst.margins["by_at_least"][0]
    assert found.column()["a"] == approx(rows["score"][:100].mean())


def test_a_grade_that_is_cut_from_the_metric_is_no_outcome(compared):
    rows = noisy(a=60, b=50)
    rows = rows.assign(note=pd.cut(rows["score"], [0, 45, 55, 62, 100], labels=list("DCBA")), gut=rows["score"] > 58)
    assert compared(*SCORE, results=rows).wins() == {("a", "b")}


def test_groups_that_were_drawn_in_any_order_are_found(compared):
    rows = noisy(200, a=0, b=0).assign(zq=np.random.default_rng(0).integers(5, size=400))
    rows["score"] += np.array([[70, 60, 65, 30, 80], [40, 70, 30, 50, 45]])[rows.index // 200, rows["zq"]]
    assert "'group=zq'" in compared(*SCORE, results=rows).text


def test_a_scenario_type_is_no_outcome(compared):
    rows = noisy(a=60, b=50)
    rows["kind"] = np.array(["rear collision", "cut in", "merge"])[rows["route"] % 3]
    assert "unused" not in compared(*SCORE, results=rows).text


@pytest.mark.parametrize("penalty", [lambda hits: 1 / (1 + 0.7 * hits), lambda hits: 0.8**hits])
def test_scores_by_different_rules_are_not_compared(compared, penalty):
    for name, rule in (("first", lambda hits: 0.6**hits), ("second", penalty)):
        drives = [record(i, round(100 * rule(3 + i % 3), 6), collisions_vehicle=3 + i % 3) for i in range(90)]
        part(f"{name}.json", drives)
    arguments = "results=[first.json,second.json]", "metric=[score_composed,score_route]"
    found = compared(*arguments)
    assert not found.wins() and "By the mean: undecided" in found.text
    assert compared(*arguments, last_key(found)).wins() == {("second", "first")}


def test_benchmarks_with_few_routes_in_common_are_not_paired(compared):
    part("a.json", records([100] * 60))
    part("b.json", [record(58 + i, 36) for i in range(60)])
    arguments = "results=[a.json,b.json]", "metric=score_composed"
    found = compared(*arguments)
    assert not found.wins() and found.column() == {"a": 100, "b": 36} and set(found.summary["n"]) == {60}
    restored = compared(*arguments, last_key(found))
    assert restored.wins() == {("a", "b")} and "missing of" not in restored.text


@pytest.mark.parametrize(
    ("label", "step", "is_doubted"), [("episode", 1000, 1), ("token", 1000, 1), ("episode", 100, 0)]
)
def test_tables_with_no_label_in_common_may_be_different_benchmarks(compared, label, step, is_doubted):
    rows = noisy(a=80, b=40)
    rows[label] = rows.pop("route") + step * (rows["agent"] == "b")
    found = compared(*SCORE, results=rows)
    assert ("paired=false" in found.text) == is_doubted == (not found.wins())


def test_labels_are_found_under_any_name_and_spelling(compared):
    rows = noisy(a=80, b=40)
    expected = compared(*SCORE, results=rows).margins
    clips = rows.assign(zq=[f"clip{route}" for route in rows["route"]]).drop(columns="route")
    padded = rows.assign(route=[f"{route:03}" if agent == "a" else str(route) for agent, route, _ in rows.to_numpy()])
    for other in (clips, padded):
        found = compared(*SCORE, results=other.sort_values("score", ascending=False))
        assert found.margins["by_at_least"].tolist() == approx(expected["by_at_least"].tolist(), rel=0.05)
        assert "paired by" in found.text and set(found.summary["n"]) == {100} and "Warning" not in found.text


@pytest.mark.parametrize(
    ("results", "count", "means"),
    [
        ("aggregator", 30, {"p1": 0.9, "p2": 0.45}),
        ("aggregator/*", 30, {"p1": 0.9, "p2": 0.45}),
        ("tokens/*", 60, {"good": 0.874433, "poor": 0.44535}),
    ],
)
def test_the_totals_of_nuplan_and_navsim_are_no_scenarios(compared, results, count, means):
    found = compared(f"results=results/{results}", *SHARE)
    assert found.column() == approx(means) and set(found.summary["n"]) == {count} and found.wins()
    assert "paired by" in found.text and "collisions" not in found.text and "Warning" not in found.text


@pytest.mark.parametrize("label", ["Gesamt", "", "average_all_frames", "Mean"])
def test_a_row_of_totals_is_known_by_its_value(compared, label):
    rows = noisy(20, a=60).astype({"route": str})
    total = pd.DataFrame({"agent": ["a"], "route": [label], "score": [round(rows["score"].mean(), 2)]})
    assert compared(*SCORE, results=pd.concat([rows, total])).column("n") == {"a": 20}


def test_a_total_of_all_agents_is_no_agent(compared):
    rows = noisy(20, a=60, b=30)
    rows.loc[40] = "Total", None, rows["score"].sum()
    assert compared(*SCORE, results=rows).column("n") == {"a": 20, "b": 20}


def test_episodes_that_only_resemble_totals_stay(compared):
    names = ["merge", "merge_2", "turn", "turn_2", "all_way_stop"]
    rows = table(a=[100] * 5).assign(route=names, kind=["merge", "merge", "turn", "turn", "stop"])
    assert compared(*SCORE, results=rows).column("n") == {"a": 5}


def test_a_column_in_which_1_means_no_collision_is_read_that_way(compared):
    rows = noisy(a=60, b=50)
    rows["no_at_fault_collisions"] = np.where(rows.index < 40, 0.0, 1.0)
    assert "crash_if=[no_at_fault_collisions:0]" in compared(*SCORE, results=rows).text


@pytest.mark.parametrize("name", ["semicolon.csv", "spaced.csv"])
def test_spaces_in_cells_do_not_hide_the_header(compared, name):
    assert compared(f"results=results/{name}", *SCORE).column() == {"new model": 65.5, "old model": 25.5}


def test_lerobots_records_and_arrays_of_runs_by_tasks_are_read(compared):
    found = compared("results=results/eval_info.json", "metric=success")
    assert found.column() == {"eval_info": 0.75} and found.column("n") == {"eval_info": 20}
    found = compared("results=results/matrix.npz", *SHARE)
    assert found.column() == approx({name: array.mean() for name, array in np.load("results/matrix.npz").items()})
    assert found.column("n") == {"a": 6, "b": 6}


def test_records_beyond_the_progress_get_no_verdict(compared):
    part("old.json", records([20] * 30))
    document = json.loads(Path(part("new.json", records([100] * 30))).read_text())
    document["_checkpoint"]["progress"] = [2, 5]
    Path("new.json").write_text(json.dumps(document))
    arguments = "results=[new.json,old.json]", "metric=score_composed"
    found = compared(*arguments)
    assert not found.wins() and compared(*arguments, last_key(found)).wins() == {("new", "old")}


def test_no_advice_drops_a_skipped_route(compared):
    drives = records([100] * 10)
    part("skipped.json", drives[:4] + drives[5:], total=10)
    found = compared("results=skipped.json", "metric=score_composed")
    assert found.column() == {"skipped": 90} and "routes=" not in found.text


def test_an_unused_column_is_never_refused(compared):
    rows = noisy(a=80, b=40).drop(columns="route")
    odd = {"seed": [None, 3] * 100, "checkpoint": None, "note": [[1], {"a": 2}] * 100, "size": ["1,5", "2.5"] * 100}
    assert compared(*SCORE, results=rows.assign(**odd)).wins() == {("a", "b")}
    traces = rows.assign(t=np.arange(200) / 10)
    found = compared(*SCORE, results=traces)
    assert "stlrisk score" in found.text and compared(*SCORE, last_key(found), results=traces).wins() == {("a", "b")}
