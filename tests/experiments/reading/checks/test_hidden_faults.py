"""Logs that hide a crash, a second drive or a copy get no certificate, and the key that is named settles each."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import mlflow_runs, written
from scipy.io import savemat

from stlrisk.experiments import InputError, run
from stlrisk.experiments.judging import verdicts

SPEED = "formula=G(speed < 14)"
SLOWS = "formula=F(speed < 9.8)"
REACHES = "formula=F(x >= 2)"
KEY = re.compile(r"'[\w.]+=[^']*'|\b(?:early_end|copies|new_episode|columns\.\w+)=[a-z_]+")
EPISODES, SAMPLES = 40, 21


def keys(text):
    """The overrides that a message names, as a shell would pass them."""
    return [shlex.split(key)[0] for key in KEY.findall(str(text)) if "=NAME" not in key]


def remedy(found):
    assert safe(found) == "none"
    return keys(found.analysis.doubts[0].remedy)


def safe(found):
    return verdicts.certified(found.analysis, found.analysis.specs[0], "safe")


def satisfied(found):
    held = np.concatenate([scores.satisfied[:, 0] for scores in found.analysis.scores.values()])
    return int(held.sum()), len(held)


def refusal(read, *arguments):
    with pytest.raises(InputError) as caught:
        read(*arguments)
    return str(caught.value)


def drives(lengths=(SAMPLES,) * EPISODES, seed=0):
    """Safe drives, with `step` and `left` counting each one's rows from its two ends."""
    step = np.concatenate([np.arange(length) for length in lengths])
    speed = np.random.default_rng(seed).uniform(8, 12, len(step))
    columns = {"episode": np.repeat(range(len(lengths)), lengths), "t": step / 2, "speed": speed}
    return pd.DataFrame(columns | {"step": step, "left": np.repeat(lengths, lengths) - 1 - step})


def saved(table, form="csv"):
    table = table.drop(columns=["step", "left"], errors="ignore")
    arrays = {name: np.array(table[name].tolist()) for name in table}
    if form == "folder":
        for episode, rows in table.groupby("episode"):
            written(rows.drop(columns="episode").to_csv(index=False), f"log.folder/{episode}.csv")
    {
        "csv": lambda path: table.to_csv(path, index=False),
        "tsv": lambda path: table.sample(frac=1, random_state=0).to_csv(path, index=False, sep="\t", decimal=","),
        "parquet": table.to_parquet,
        "jsonl": lambda path: table.to_json(path, orient="records", lines=True),
        "npz": lambda path: np.savez(path, **arrays),
        "mat": lambda path: savemat(path, arrays),
        "folder": str,
    }[form](f"log.{form}")
    return f"log.{form}"


@pytest.mark.parametrize("dropped", [[], ["collisions"]])
def test_half_end_early(evidence, dropped):
    path = saved(pd.read_csv("logs/stops_early.csv").drop(columns=dropped))
    crash, arrival = remedy(evidence(path, "formula=G(x <= 2)"))
    crashed = evidence(path, "formula=G(x <= 2)", crash)
    assert satisfied(crashed) == (30, 60) and not crashed.analysis.doubts
    assert safe(evidence(path, "formula=G(x <= 2)", arrival)) == (
        "log (ended early in 30 of 60 episodes)" if dropped else "none"
    )


@pytest.mark.parametrize(
    ("lengths", "early"),
    [
        ([41] * 59 + [5], 1),
        ([41] + [5] * 59, 59),
        ([41] * 3 + [31] * 57, 57),
        ([41] * 50 + [34] * 10, 10),
        ([*range(37, 42)] * 10 + [20] * 10, 10),
        ([41] * 40 + [*range(15, 35)], 20),
    ],
)
def test_few_or_most_end_early(evidence, lengths, early):
    path = saved(drives(lengths))
    assert satisfied(evidence(path, SPEED, "early_end=crash")) == (60 - early, 60)
    assert safe(evidence(path, SPEED)) == ("log (ended early in 1 of 60 episodes)" if early == 1 else "none")


def test_one_controller_that_always_ends_early_wins_nothing(evidence):
    short = drives([5] * 40).assign(controller="short", speed=lambda table: table["speed"] - 5)
    path = saved(pd.concat([drives().assign(controller="long"), short]))
    found = evidence(path, SPEED)
    assert set(found.analysis.decisions["verdict"]) == {"undecided"}
    assert safe(found) == "long" and "early_end=crash" in verdicts.all_warnings(found.analysis)[0]
    assert set(evidence(path, SPEED, "early_end=crash").analysis.decisions["verdict"]) >= {"less_risky"}


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_an_arrival_with_nothing_to_check_is_said(evidence, time):
    arguments = saved(drives([21] * 30 + [5] * 10)), "formula=G[5,10](speed < 14)", f"time={time}"
    assert keys(refusal(evidence, *arguments)) == ["early_end=crash", "early_end=arrival"]
    assert satisfied(evidence(*arguments, "early_end=crash")) == (30, 40)
    warnings = " ".join(verdicts.all_warnings(evidence(*arguments, "early_end=arrival").analysis))
    assert "10 of 40 episodes count as satisfying spec formula with nothing to check" in warnings


def test_all_collided(evidence):
    found = evidence("logs/collision_flag.csv", SPEED)
    assert satisfied(found) == (40, 40)
    crash, harmless = remedy(found)
    assert satisfied(evidence("logs/collision_flag.csv", SPEED, crash)) == (0, 40)
    assert safe(evidence("logs/collision_flag.csv", SPEED, harmless)) == "log"
    assert safe(evidence("logs/collision_flag.csv", SPEED, "columns.crashed=null")) == "log"


FLAGS = {
    "whole": lambda on: on.astype(int),
    "truth": lambda on: on,
    "inverted": lambda on: ~on,
    "intensity": lambda on: on * np.linspace(300.5, 900, len(on)),
    "health": lambda on: np.where(on, np.linspace(10.5, 60, len(on)), 100),
    "actor": lambda on: np.where(on, 100 + np.arange(len(on)), -1),
    "status": lambda on: np.where(on, "hit a wall", "ok"),
    "sparse text": lambda on: np.where(on, "vehicle.audi", ""),
    "sparse number": lambda on: np.where(on, 1, np.nan),
}


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        *((kind, "csv") for kind in FLAGS),
        *((kind, form) for kind in ("truth", "status") for form in ("tsv", "parquet", "jsonl", "npz", "mat", "folder")),
    ],
)
@pytest.mark.parametrize(("rows", "every"), [(1, 1), (8, 4)])
def test_a_flag_of_any_name_kind_and_format(evidence, kind, form, rows, every):
    table = drives()
    name = "zq" if form == "mat" else "Z q (1)"
    table[name] = FLAGS[kind]((table["left"] < rows) & (table["episode"] % every == 0))
    path = saved(table, form)
    crash, harmless = remedy(evidence(path, SPEED))
    crashed = evidence(path, SPEED, crash)
    assert satisfied(crashed) == (40 - 40 // every, 40) and not crashed.analysis.doubts
    assert safe(evidence(path, SPEED, harmless)) == "log"


@pytest.mark.parametrize(("rows", "idle", "on"), [(1, 1, 3), (14, 0, np.linspace(0.5, 99, EPISODES * SAMPLES))])
def test_a_code_on_the_last_row_and_an_intensity_that_lasts(evidence, rows, idle, on):
    table = drives()
    path = saved(table.assign(zq=np.where(table["left"] < rows, on, idle)))
    assert satisfied(evidence(path, SPEED, remedy(evidence(path, SPEED))[0])) == (0, 40)


@pytest.mark.parametrize("stand_in", [-np.inf, -1e9])
def test_a_huge_value_makes_no_copies(evidence, stand_in):
    table = drives()
    assert safe(evidence(saved(table.assign(speed=table["speed"].mask(table["step"] == 0, stand_in))), SPEED)) == "log"


def test_a_status_with_several_harmless_values(evidence):
    table = drives()
    status = np.select([table["step"] < 2, table["step"] < 9], ["starting", "cruising"], "turning")
    path = saved(table.assign(zq=np.where((table["left"] == 0) & (table["episode"] < 30), "wall", status)))
    crashed = evidence(path, SPEED, remedy(evidence(path, SPEED))[0])
    assert satisfied(crashed) == (10, 40) and not crashed.analysis.doubts


def test_two_flags_are_settled_one_after_the_other(evidence):
    table = drives()
    last = table["left"] == 0
    path = saved(table.assign(a=last & (table["episode"] < 5), b=last & (table["episode"] > 36)))
    first = remedy(evidence(path, SPEED))[0]
    both = evidence(path, SPEED, first, remedy(evidence(path, SPEED, first))[0])
    assert satisfied(both) == (32, 40) and not both.analysis.doubts


def test_an_outcome_for_each_episode_and_a_mistyped_value(evidence):
    table = drives()
    np.savez("grid.npz", t=np.arange(21), speed=table["speed"].to_numpy().reshape(40, 21), bad=np.arange(40) < 9)
    assert satisfied(evidence("grid.npz", SPEED, remedy(evidence("grid.npz", SPEED))[0])) == (31, 40)
    path = saved(table.assign(status=np.where(table["left"] == 0, "crashed", "ok")))
    assert safe(evidence(path, SPEED, "crash_if=[status:crash]")) == "none"


@pytest.mark.parametrize(
    ("name", "cells", "crashes"),
    [
        ("collision", lambda log: log["step"] // 7, 40),
        ("Collisions", lambda log: log["speed"] / 100, 40),
        ("has_collided", lambda log: 1, 40),
        ("crash", lambda log: (log["episode"] < 30) * 1, 30),
        ("collision", lambda log: ((log["step"] == 9) & (log["episode"] < 7)) * 1, 7),
        ("collision", lambda log: np.where(log["episode"] < 25, "wall", "none"), 25),
        ("collision", lambda log: ((log["step"] == 9) & (log["episode"] < 7)) * -1, 7),
        ("collision_actor", lambda log: np.where(log["episode"] < 20, log["episode"] + 5, -1), 20),
        ("collision_free", lambda log: (log["episode"] >= 30) * 1, 30),
        ("outcome", lambda log: np.where(log["episode"] < 20, "Crashed", "no crash"), 20),
        ("outcome", lambda log: "collision", 40),
    ],
)
@pytest.mark.parametrize("form", ["csv", "npz"])
def test_a_name_or_a_cell_that_says_crash(evidence, name, cells, crashes, form):
    path = saved(drives().assign(**{name: cells}), form)
    crash, harmless = remedy(evidence(path, SPEED))
    crashed = evidence(path, SPEED, crash)
    assert satisfied(crashed) == (40 - crashes, 40) and not crashed.analysis.doubts
    assert safe(evidence(path, SPEED, harmless)) == "log"


def test_words_that_report_no_crash_and_a_column_that_cannot_be_read(evidence):
    table = drives().assign(collision=False, outcome="no_collision", time_to_collision=lambda log: 50 / log["speed"])
    assert safe(evidence(saved(table), SPEED)) == "log"
    np.savez("grid.npz", t=np.arange(21), speed=table["speed"].to_numpy().reshape(40, 21), collision=[3, 17])
    assert remedy(evidence("grid.npz", SPEED))[1] == "ignore=[collision]"


def test_a_held_flag(evidence):
    path = written("episode,t,speed,hit\n1,0,10,\n1,1,11,\n1,1,,1\n2,0,9,\n2,1,8,", "log.csv")
    crash = remedy(evidence(path, SPEED, "hold=true"))[0]
    assert satisfied(evidence(path, SPEED, "hold=true", crash)) == (1, 2)


@pytest.mark.parametrize("arguments", [("logs/labels_return.csv", "dt=0.5"), ("logs/two_days",)])
def test_labels_that_come_back(evidence, arguments):
    another, same = keys(refusal(evidence, *arguments, REACHES))
    assert satisfied(evidence(*arguments, REACHES, another)) == (40, 80)
    assert satisfied(evidence(*arguments, REACHES, same)) == (40, 40)


@pytest.mark.parametrize("layout", ["appended", "sorted", "one clock", "no column"])
def test_two_days_in_one_file(evidence, layout):
    days = [pd.read_csv(f"logs/two_days/{day}.csv").assign(day=day) for day in ("monday", "tuesday")]
    table = pd.concat(days, ignore_index=True)
    if layout in ("appended", "no column"):
        table["t"] = table.groupby(["day", "episode"]).cumcount() / 2
    table = table.sort_values(["episode", "t"]) if layout == "sorted" else table
    path = saved(table.drop(columns="day") if layout == "no column" else table)
    assert satisfied(evidence(path, REACHES, keys(refusal(evidence, path, REACHES))[0])) == (40, 80)


@pytest.mark.parametrize("labels", [None, (1, 2), (0, 1), (42, 7), ("cut in", "merge")])
def test_a_column_that_splits_the_rows(rho, labels):
    path = "logs/vehicles.csv"
    if labels:
        path = saved(pd.read_csv(path).drop(columns="vehicle_id").assign(zq=np.repeat(labels, 2)))
    several, *_, one = keys(refusal(rho, path, SLOWS))
    assert sorted(rho(path, SLOWS, several)) == pytest.approx([-0.2, 0.8])
    assert rho(path, SLOWS, one) == pytest.approx([0.8])


@pytest.mark.parametrize("marks", [None, (1, 0, 1, 0)])
def test_a_column_that_marks_ends_or_starts(rho, marks):
    path = saved(pd.read_csv("logs/done.csv").assign(done=marks)) if marks else "logs/done.csv"
    several, one = keys(refusal(rho, path, SLOWS, "dt=0.1"))
    assert rho(path, SLOWS, "dt=0.1", several) == pytest.approx([-0.2, 0.8])
    assert rho(path, SLOWS, "dt=0.1", one) == pytest.approx([0.8])


def test_two_drives_in_each_file_of_a_folder(evidence):
    table = drives([20] * 40)
    second = table["step"] >= 10
    path = saved(table.assign(speed=table["step"] % 10 + table["speed"] / 9, seed=second + 5), "folder")
    assert satisfied(evidence(path, SPEED, keys(refusal(evidence, path, SPEED))[0])) == (80, 80)


def test_near_copies(evidence):
    drop, independent = remedy(evidence("logs/near_copies.csv", "formula=G(speed < 30)"))
    assert satisfied(evidence("logs/near_copies.csv", "formula=G(speed < 30)", drop)) == (1, 1)
    assert safe(evidence("logs/near_copies.csv", "formula=G(speed < 30)", independent)) == "log"


@pytest.mark.parametrize("copied", [1, 20])
@pytest.mark.parametrize(
    "change", [np.array, np.float32, lambda x: x.round(2), lambda x: x.round(4), lambda x: x * (1 + 1e-6)]
)
def test_copies_shifted_by_rounding(evidence, change, copied):
    table = drives()
    copies = table[table["episode"] < copied]
    copies = copies.assign(episode=copies["episode"] + 100, speed=change(copies["speed"]), t=copies["t"] + 50)
    both = pd.concat([table, copies])
    path = saved(both.assign(row=range(len(both)), load=np.random.default_rng(1).random(len(both))), "parquet")
    assert satisfied(evidence(path, SPEED, remedy(evidence(path, SPEED))[0])) == (40, 40)


def test_a_list_of_episodes(rho):
    assert rho(
        "logs/monitor.csv", "formula=G(r > 0)", keys(refusal(rho, "logs/monitor.csv", "formula=G(r > 0)"))[0]
    ) == [12.5, -3, 8]
    arguments = "logs/evaluations.npz", "formula=G(results > 0)"
    assert rho(*arguments, *keys(refusal(rho, *arguments))[:2]) == [1, 2, -3, 4, 5, 6]
    lengths = np.random.default_rng(0).integers(20, 200, 30)
    path = saved(pd.DataFrame({"time": (lengths.cumsum() / 99).round(2), "n": lengths, "speed": np.arange(30)}))
    assert rho(path, SPEED, keys(refusal(rho, path, SPEED))[0]) == list(14 - np.arange(30))


@pytest.mark.parametrize("form", ["csv", "tsv", "parquet", "folder"])
@pytest.mark.parametrize("seed", range(3))
def test_honest_logs_are_certified(evidence, form, seed):
    random = np.random.default_rng(seed)
    table = drives(random.integers(35, 42, 50), seed)
    step, episode = table["step"], table["episode"]
    lanes = random.integers(0, 3, (2, 50))
    table = table.assign(
        gear=np.minimum(1 + step // 6, 5),
        from_neutral=np.minimum((step + 4) // 5, 4),
        selector=np.where(step % 15 < 3, "N", "D"),
        brake=random.random(len(table)) < 0.2,
        brake_to_stop=(table["left"] < 3) | (step % 12 == 5),
        lap=step // 14,
        lane=np.where(step < 20, lanes[0][episode], lanes[1][episode]),
        distance=table.groupby("episode")["speed"].cumsum() - table["speed"],
        opendrive_lane=-1 - ((step > 20) & (episode % 3 == 0)),
        parked=np.where(step < 2, "P", "D"),
        town="Town04",
        weather=np.where(episode % 2, "rain", "sun"),
        seed=episode + 1000,
        collisions=0,
    )
    assert safe(evidence(saved(table, form), SPEED)) == "log"


@pytest.mark.parametrize(("count", "decimals"), [(60, 2), (2000, 15), (2000, 4)])
def test_drives_that_differ_in_one_number_are_no_copies(evidence, count, decimals):
    table = drives([5] * count)
    starts = np.random.default_rng(0).uniform(8, 10, count).round(decimals)
    assert safe(evidence(saved(table.assign(speed=starts[table["episode"]] + table["t"])), SPEED)) == "log"


def test_one_smooth_drive_with_laps_and_an_episode_in_two_files_are_read(rho):
    t = np.arange(90)
    table = pd.DataFrame({"t": t, "speed": 10 + np.sin(t / 9), "lap": 1 + t // 30})
    assert len(rho(saved(table), SPEED)) == 1
    for name, rows in (("a", table[:40]), ("b", table[40:])):
        written(rows.assign(episode=1).to_csv(index=False), f"parts/{name}.csv")
    assert len(rho("parts", SPEED)) == 1


@pytest.mark.slow
def test_a_runs_own_traces_are_certified(evidence, no_report):
    run("controllers=[stanley]", "episodes=50", "scenario.duration=3", "formula=G(v < 99)", "tracking=false", "out=out")
    for formula in ("G(abs(c_e) < 3)", "G(v < 99)", "G(crashed < 1)"):  # v is the same in every episode
        assert safe(evidence("out/traces/*.parquet", f"formula={formula}")) == "stanley"


@pytest.mark.parametrize(("differing", "verdict"), [(2, "none"), (3, "log")])
def test_a_constant_signal_is_a_copy_unless_several_other_columns_differ(evidence, differing, verdict):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"episode": np.repeat(np.arange(40), 30), "t": np.tile(np.arange(30), 40), "speed": 5.0})
    for column in range(8):
        log[f"other{column}"] = rng.normal(size=len(log)) if column < differing else np.sin(log["t"] + column)
    log.to_csv("log.csv", index=False)
    assert safe(evidence("log.csv", SPEED)) == verdict


@pytest.mark.slow
def test_the_terminal_the_report_and_mlflow_agree(cases, printed):
    output = printed("score", "traces=logs/collision_flag.csv", SPEED, "out=out")
    tags = "\n".join(mlflow_runs()[1][0].data.tags.values())
    for text in (output, Path("out/report.html").read_text(), tags):
        assert "Certified safe: none" in text and "columns.crashed=collision_flag" in text
    assert pd.read_csv("out/risk.csv").query("measure == 'var'")["upper"].min() < 0


@pytest.mark.parametrize(
    "name", ["with_object.mat", *(f"time_{form}.csv" for form in ("ctime", "minutes", "ros2", "timedelta"))]
)
def test_objects_and_forms_of_time(evidence, name):
    found = evidence(f"logs/{name}", SPEED)
    assert found.analysis.scores["log"].rho.tolist() == [[-2]]
    assert found.dt == (0.5 if name in ("time_ros2.csv", "time_timedelta.csv") else 1)


@pytest.mark.parametrize(
    ("times", "settings", "dt"),
    [
        (("Mon Mar  4 23:59:59 2024", "Tue Mar  5 00:00:01 2024"), (), 2),
        (("Mon, 04 Mar 2024 10:00:00 GMT", "Mon, 04 Mar 2024 10:00:03 GMT"), (), 3),
        (("Mar 4, 2024 10:00:00.5", "Mar 4, 2024 10:00:01"), (), 0.5),
        (("23:59:59", "1 day, 0:00:01"), (), 2),
        (("0:59", "1:00.5"), (), 1.5),
        (("12:05", "12:06"), ("time_unit=min",), 60),
    ],
)
def test_more_forms_of_time(evidence, times, settings, dt):
    path = written(f"time;speed\n{times[0]};10\n{times[1]};16", "log.csv")
    assert evidence(path, SPEED, *settings).dt == dt
    assert not settings or "time_unit=s or min" in refusal(evidence, path, SPEED)


def test_vehicles_that_share_their_times(rho):
    named = "columns.t=timestep_time", "columns.speed=vehicle_speed"
    for given in ((), named):
        advice = shlex.split(refusal(rho, "logs/fcd.csv", SPEED, *given).partition("Together: ")[2])
        assert rho("logs/fcd.csv", SPEED, *given, *advice) == [-2, 4.5]
    assert rho("logs/interleaved.csv", SPEED, *keys(refusal(rho, "logs/interleaved.csv", SPEED))) == [-2, 4.5]


def test_a_label_in_two_spellings(rho):
    assert rho("logs/label_case_short.csv", SPEED, *keys(refusal(rho, "logs/label_case_short.csv", SPEED))) == [-2]


@pytest.mark.parametrize(
    "text",
    [
        "episode,t,speed\n1,0,10\n1,1,16\nTotal,1,26",
        "episode,t,speed\n1,0,10\n1,1,16\nTotal,,26",
        "t,speed\n0,10\n1,16\nMean,13\nSum,26\n",
        "note,t,speed\n,0,10\n,1,16\nTotal,,26",
    ],
)
def test_a_row_of_totals(rho, text):
    message = refusal(rho, written(text, "log.csv"), SPEED)
    assert "row of totals" in message and rho("log.csv", SPEED, *keys(message)) == [-2]


def test_noisy_clocks_do_not_tell_copies_of_a_moving_signal_apart(evidence):
    rng = np.random.default_rng(0)
    table = drives().assign(speed=lambda log: 10 + np.sin(log["t"]))
    table = table.assign(**{f"ms{clock}": rng.random(len(table)) for clock in range(4)})
    assert remedy(evidence(saved(table), SPEED))[0] == "copies=drop"


@pytest.mark.parametrize(
    ("rate", "starts"), [(0.17, (0,)), (0.6, (0, 9, 99)), (0.17, (3, 12, 99, 99)), (0.9, (16, 99))]
)
def test_a_speed_that_settles_at_another_value_is_no_flag(evidence, rate, starts):
    table = drives()
    braking = np.maximum(table["step"] - np.resize(starts, EPISODES)[table["episode"]], 0)
    assert safe(evidence(saved(table.assign(v=20 + 10 * rate**braking)), SPEED)) == "log"


def test_a_goal_that_nobody_reaches_in_time_and_a_reward_that_falls_at_once_are_no_flags(evidence):
    table = drives()
    table = table.assign(is_success=False, speed_reward=1 * ((table["step"] < 2) | (table["episode"] < 20)))
    assert safe(evidence(saved(table), SPEED)) == "log"
