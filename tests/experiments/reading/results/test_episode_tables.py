"""Tables with a row for each episode, and Stable-Baselines3's files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from stlrisk.experiments import InputError
from stlrisk.risk import mean_bounds

GAP = ("metric=gap", "better=higher", "range=[0,10]")


def episodes(count=40, label="seed", **means):
    rng = np.random.default_rng(0)
    shared = rng.uniform(-2, 2, count)
    rows = [(name, i, mean + shared[i] + rng.uniform(0, 0.1)) for name, mean in means.items() for i in range(count)]
    return pd.DataFrame(rows, columns=["agent", label, "gap"])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl", "xlsx"])
def test_a_file_reads_as_its_dataframe_does(compared, suffix):
    table = episodes(a=7, b=3)
    if suffix == "jsonl":
        table.to_json("e.jsonl", orient="records", lines=True)
    else:
        getattr(table, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(f"e.{suffix}", index=False)
    found = compared(f"results=e.{suffix}", *GAP)
    assert found.column() == approx(table.groupby("agent")["gap"].mean().to_dict()) and found.wins() == {("a", "b")}
    pd.testing.assert_frame_equal(found.summary, compared(*GAP, results=table.set_index(["agent", "seed"])).summary)


def test_lower_is_better_mirrors_higher(compared):
    table = episodes(a=7, b=3)
    higher = compared(*GAP, results=table)
    lower = compared("metric=gap", "better=lower", "range=[-10,0]", results=table.assign(gap=-table["gap"]))
    assert lower.summary[["upper", "estimate", "lower"]].to_numpy() == approx(
        -higher.summary[["lower", "estimate", "upper"]].to_numpy()
    )
    pd.testing.assert_frame_equal(lower.margins, higher.margins)
    assert compared("metric=gap", "better=lower", "range=[0,10]", results=table).wins() == {("b", "a")}
    assert higher.column(measure="cvar")["a"] == approx(table["gap"][:40].nsmallest(6).mean())


def test_pairing_goes_by_label_and_decides_more(compared):
    table = episodes(300, a=5.4, b=5)
    found = compared(*GAP, results=table.sample(frac=1, random_state=0))
    differences = table["gap"][:300].to_numpy() - table["gap"][300:].to_numpy()
    assert found.margins["by_at_least"][0] == approx(mean_bounds(differences, 0.01, (-10, 10)).lower)
    assert found.wins() == {("a", "b")} and not compared(*GAP, "paired=false", results=table).wins()


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("loss", ["dropped", "nan", "N/A", "crashed"])
def test_a_lost_episode_counts_as_the_worst(compared, better, loss):
    table = pd.DataFrame({"agent": list("aabb"), "seed": [0, 1, 0, 1], "gap": ["4", "4", "4", "4"], "crashed": "no"})
    table.loc[0, "crashed" if loss == "crashed" else "gap"] = "yes" if loss == "crashed" else loss
    table[int(loss == "dropped") :].to_csv("e.csv", index=False)
    found = compared("results=e.csv", "metric=gap", f"better={better}", "range=[0,10]")
    assert found.column() == {"a": 2 if better == "higher" else 7, "b": 4}
    assert f"a (1 {'crashed' if loss == 'crashed' else 'missing'} of 2)" in found.text


def test_unlabelled_episodes_of_unequal_number_get_no_verdict(compared):
    everyone = pd.DataFrame({"gap": [9.0] * 100 + [1.0] * 100})
    frames = {"cheat": everyone[:100], "honest": everyone}
    found = compared(*GAP, results=frames)
    assert not found.wins() and "No verdict: cheat has 100 episodes" in found.text
    assert compared(*GAP, "routes=200", results=frames).column() == {"cheat": 4.5, "honest": 5}
    assert compared(*GAP, "paired=false", results=frames).wins() == {("cheat", "honest")}


def test_copied_rows_are_no_evidence(compared):
    table = episodes(10, a=6, b=4)
    copied = pd.concat([table] * 30)
    assert compared(*GAP, results=copied).column("n") == {"a": 10, "b": 10}
    for unlabelled in (copied.drop(columns="seed"), copied.assign(seed=range(600))):
        found = compared(*GAP, results=unlabelled)
        assert not found.wins() and "copies=independent" in found.text
    assert compared(*GAP, "copies=independent", results=unlabelled).wins() == {("a", "b")}


def test_the_route_or_the_group_is_the_unit(compared):
    table = pd.concat(episodes(30, "route", a=7, b=3).assign(train_seed=seed) for seed in range(3))
    by_route = compared(*GAP, results=table)
    assert by_route.column("n") == {"a": 30, "b": 30} and "'group=train_seed'" in by_route.text
    by_seed = compared(*GAP, "group=train_seed", results=table)
    assert by_seed.column("n") == {"a": 3, "b": 3} and not by_seed.wins()
    own_seeds = table.assign(train_seed=table["agent"] + table["train_seed"].astype(str))
    assert compared(*GAP, "group=train_seed", results=own_seeds).column() == approx(by_route.column())
    without_one = compared(*GAP, results=table.assign(gap=6.0)[1:])
    assert without_one.column() == approx({"a": 6 * 89 / 90, "b": 6})


def test_dropping_the_bad_repetitions_of_every_route_gains_nothing(compared):
    honest = pd.DataFrame({"route": [0, 0, 0, 1, 1, 1], "gap": [9, 9, 3, 9, 3, 3]})
    found = compared(*GAP, results={"honest": honest, "cheat": honest[honest["gap"] > 3]})
    assert found.column() == {"honest": 6, "cheat": 4.5}


def test_no_range_is_taken_from_the_data(compared):
    table = episodes(100, a=7, b=3)
    table.loc[0, "gap"] = np.nan
    found = compared("metric=gap", "better=higher", results=table)
    assert set(found.summary["measure"]) == {"var"} and found.wins("var") == {("a", "b")}
    assert "need its range" in found.text
    with pytest.raises(InputError, match="taken from the data"):
        compared(*GAP, f"range=[{table['gap'].min()},{table['gap'].max()}]", results=table)
    with pytest.raises(InputError, match="outside the range"):
        compared(*GAP, "range=[0,5]", results=table)
    assert compared(*GAP, "range=[0,5]", "clip=true", results=table).column()["a"] == approx(4.95)
    assert "worse than 2, which count as that" in compared(*GAP, "range=[2,10]", "clip=true", results=table).text


def test_rows_of_training_get_no_verdict(compared):
    for name, reward in (("ppo", 9), ("dqn", 1)):
        Path(name).mkdir()
        rows = "".join(f"{reward},100,{t}.5\n" for t in range(40))
        Path(name, "monitor.csv").write_text(f'#{{"t_start": 1700000000.0, "env_id": "None"}}\nr,l,t\n{rows}')
    arguments = "results=*/monitor.csv", "range=[0,10]"
    found = compared(*arguments)
    assert not found.wins() and "No verdict for dqn; ppo" in found.text
    assert (found.column("lower"), found.column("upper")) == ({"dqn": 0, "ppo": 0}, {"dqn": 10, "ppo": 10})
    assert compared(*arguments, "fixed_policy=true", "metric=r").wins() == {("ppo", "dqn")}
    table = episodes(a=7, b=3)
    assert not compared(*GAP, results=table.assign(global_step=1000 * table["seed"])).wins()
    assert not compared(*GAP, results=table.assign(checkpoint=["last", "best"] * 40)).wins()
    assert compared(*GAP, results=table.assign(timesteps=np.random.default_rng(0).integers(50, 99, 80))).wins()


def test_checkpoints_share_delta(compared):
    returns = np.random.default_rng(0).uniform(0, 10, (8, 20))
    np.savez("ppo.npz", timesteps=1000 * np.arange(1, 9), results=returns, ep_lengths=np.ones((8, 20)))
    found = compared("results=ppo.npz", "range=[0,10]")
    best = int(returns.mean(axis=1).argmax())
    bounds = [found.column(end)[f"ppo@{1000 * (best + 1)}"] for end in ("lower", "estimate", "upper")]
    assert bounds == approx(mean_bounds(returns[best], 0.01 / 8, (0, 10))) and not found.wins()
    assert f"ppo@{1000 * (best + 1)} " in found.text and "summary.csv has 5 more" in found.text
    np.savez("square.npz", timesteps=[10, 20], results=[[1, 1], [5, 5]], ep_lengths=np.ones((2, 2)))
    assert compared("results=square.npz", "range=[0,10]").column() == {"square@10": 1, "square@20": 5}


def test_bad_tables_are_refused(compared):
    table = episodes(a=7, b=3)
    total = pd.concat([table, pd.DataFrame({"agent": ["a"], "seed": ["Mean"], "gap": [7.0]})])
    for arguments, frame, message in [
        ((), table, "say which column"),
        (("metric=gap",), table, "better=higher or better=lower"),
        (("metric=gapp",), table, "Did you mean 'gap'"),
        (GAP, table.assign(gap="wide"), "row 1: gap 'wide' is not a number"),
        (GAP, table[:0], "has no rows"),
        (GAP, total, "skip_rows"),
        ((*GAP, "paired=true"), table.drop(columns="seed"), "needs labels"),
        (GAP, "e.csv", "e.csv, in `results`, matches nothing"),
    ]:
        with pytest.raises(InputError, match=message):
            compared(*arguments, results=frame)
    assert compared(*GAP, "skip_rows=[Mean]", results=total).column("n") == {"a": 40, "b": 40}


@pytest.mark.parametrize(
    ("column", "on", "off", "advice"),
    [
        ("collision", True, False, "crash_if=[collision]"),
        ("Num Collisions", 2, 0, 'crash_if=["Num Collisions"]'),
        ("status", "agent crashed", "no collision", 'crash_if=["status:agent crashed"]'),
    ],
)
def test_crashes_in_an_unused_column_withhold_the_verdict(compared, column, on, off, advice):
    table = episodes(100, a=7, b=5)
    table[column] = np.where((table["agent"] == "a") & (table["seed"] < 70), on, off)
    table.to_csv("e.csv", index=False)
    found = compared("results=e.csv", *GAP)
    assert not found.wins() and found.text.count("No verdict: By the unused column") == 1 and advice in found.text
    assert compared("results=e.csv", *GAP, "columns.crashed=null").wins() == {("a", "b")}
    assert compared(*GAP, results=table.assign(crashed=table[column] == on)).wins() == {("b", "a")}
    assert compared("results=e.csv", *GAP, advice).wins() == {("b", "a")}
    if column != "status":
        assert compared("results=e.csv", *GAP, f"columns.crashed={column}").wins() == {("b", "a")}


def test_columns_that_hide_no_crash_leave_the_verdict(compared):
    table = episodes(100, a=7, b=5).assign(collisions=0, time_to_collision=2.5, status="collision-free")
    table["route"] = "crash test " + table.pop("seed").astype(str)
    assert compared(*GAP, results=table).wins() == {("a", "b")}
    table["collisions"] = (table["agent"] == "b").astype(int)
    assert compared("metric=collisions", "better=lower", "range=[0,1]", results=table).wins() == {("a", "b")}
    assert compared(results=table.assign(score_composed=10 * table["gap"])).wins() == {("a", "b")}


def test_unlabelled_rows_on_a_few_tracks_get_no_verdict(compared):
    table = episodes(40, "track", a=7, b=3)
    assert "recur" not in compared(*GAP, results=table).text
    table["track"] %= 4
    assert compared(*GAP, results=table).wins() == {("a", "b")}  # the track has no bearing on the gap
    table["gap"] = table["gap"] / 10 + table["track"] + 4 * (table["agent"] == "a")
    doubted = compared(*GAP, results=table)
    assert "set 'group=track'" in doubted.text and not doubted.wins()
    assert compared(*GAP, "columns.episode=null", results=table).wins() == {("a", "b")}
    for key, count in (("columns.episode=track", 4), ("group=track", 4), ("columns.episode=null", 40)):
        found = compared(*GAP, key, results=table)
        assert "recur" not in found.text and found.column("n") == {"a": count, "b": count}
