"""Results as tools and people write them. In each, `new` is clearly better, and that is said without ado."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from leaderboards import merged, record

SCORE = ("metric=score", "better=higher", "range=[0,100]")
COUNT = 120
SKILLS = {"new": 70, "old": 50}


def both(rng, columns, hard=0.0):
    """Stack both agents' rows. `columns` makes the others from an agent's scores."""
    luck = rng.normal(0, 10, COUNT) - hard
    tables = []
    for name, skill in SKILLS.items():
        score = (skill + luck + rng.normal(0, 10, COUNT)).clip(0, 100).round(2)
        tables.append(pd.DataFrame({"agent": name, **columns(score), "score": score}))
    return pd.concat(tables, ignore_index=True)


def saved(table, *keys, **options):
    table.to_csv("results.csv", **{"index": False} | options)
    return "results=results.csv", *(keys or SCORE)


def one_file_each(table, *keys, **options):
    for name, own in table.groupby("agent"):
        own.drop(columns="agent").reset_index(drop=True).to_csv(f"{name}.csv", **{"index": False} | options)
    return "results=[new.csv,old.csv]", *(keys or SCORE)


def towns_and_weathers(rng):
    town, weather = np.arange(COUNT) // 30, rng.choice(["ClearNoon", "HardRain", "WetSunset"], COUNT)
    known = {"route": range(COUNT), "town": [f"Town0{each + 1}" for each in town], "weather": weather}
    return saved(both(rng, lambda _: known, hard=4 * town + 8 * (weather == "HardRain")))


def towns_without_labels(rng):
    town = np.arange(COUNT) % 3
    return saved(both(rng, lambda _: {"map": [f"Town0{each + 1}" for each in town]}, hard=5 * town))


def a_seed_for_each_route(rng):
    return saved(both(rng, lambda _: {"route_id": range(COUNT), "seed": rng.integers(0, 10**6, COUNT)}))


def routes_in_three_weathers(rng):
    known = {"route": np.arange(COUNT) // 3, "weather": ["dry", "wet", "fog"] * (COUNT // 3)}
    return saved(both(rng, lambda _: known, hard=np.tile([0, 5, 12], COUNT // 3)))


def a_wall_clock(rng):
    def columns(_):
        seconds = rng.normal(60, 2, COUNT)
        return {"timestamp": (1.7e9 + seconds.cumsum()).round(1), "wall_time_s": seconds.round(2)}

    return one_file_each(both(rng, columns))


def a_success_flag(rng):
    def columns(score):
        return {"episode": range(COUNT), "success": score > 65, "status": np.where(score > 65, "goal", "timeout")}

    return saved(both(rng, columns))


def seeds_of_their_own(rng):
    return saved(both(rng, lambda _: {"seed": rng.integers(0, 2**31, COUNT), "steps": rng.integers(200, 400, COUNT)}))


def a_german_spreadsheet(rng):
    def columns(_):
        notes = rng.choice(["", "", "", "neu gestartet", "ok"], COUNT)
        return {"route": [f"Strecke {i}" for i in range(COUNT)], "Datum": "03.02.2025", "Notiz": notes}

    return saved(both(rng, columns), sep=";", decimal=",")


def a_sweeps_export(rng):
    table = both(rng, lambda _: {"episode": range(COUNT), "host": rng.choice(["gpu1", "gpu2"], COUNT), "seed": 42})
    is_new = table["agent"] == "new"
    return saved(table.assign(lr=np.where(is_new, 3e-4, 1e-3), commit=np.where(is_new, "9f2c1ab", "77d0e3c")))


def highway_returns(rng):
    def columns(score):
        crashed = rng.random(COUNT) < 0.04
        return {"seed": range(COUNT), "crashed": crashed, "length": np.where(crashed, rng.integers(3, 30, COUNT), 40)}

    return one_file_each(both(rng, columns), index=True)


def cartpole_at_its_limit(rng):
    returns = {"new": np.full(50, 500.0), "old": rng.integers(80, 300, 50).astype(float)}
    for name, own in returns.items():
        pd.DataFrame({"return": own, "length": own.astype(int), "truncated": own == 500}).to_csv(f"{name}.csv")
    return "results=[new.csv,old.csv]", "metric=return", "range=[0,500]"


def navsim(rng):
    tokens = [f"{each:016x}" for each in rng.integers(0, 2**62, COUNT)]
    for name, share in (("new", 0.97), ("old", 0.65)):
        clear, on_road = (rng.random((2, COUNT)) < share).astype(float)
        progress = rng.uniform(0.6, 1, COUNT)
        parts = {"no_at_fault_collisions": clear, "drivable_area_compliance": on_road, "ego_progress": progress}
        table = pd.DataFrame(
            {"token": tokens, "valid": True, **parts, "score": clear * on_road * (7 + 5 * progress) / 12}
        )
        table.loc[COUNT] = {"token": "average", "valid": True, **table.iloc[:, 2:].mean()}
        table.to_csv(f"{name}.csv")
    return "results=[new.csv,old.csv]", "metric=score", "better=higher", "range=[0,1]"


def lerobot(rng):
    for name, share in (("new", 0.9), ("old", 0.4)):
        passed = rng.random(COUNT) < share
        rows = [
            {"episode_ix": i, "sum_reward": rng.uniform(20, 90) + 60 * ok, "success": bool(ok), "seed": 1000 + i}
            for i, ok in enumerate(passed)
        ]
        whole = {"per_episode": rows, "aggregated": {"pc_success": 100 * passed.mean()}, "video_paths": ["0.mp4"]}
        Path(f"{name}.json").write_text(json.dumps(whole))
    return "results=[new.json,old.json]", "metric=success"


def controls_challenge(rng):
    rough = rng.lognormal(0, 0.4, COUNT)
    tables = []
    for name, size in (("new", 40), ("old", 110)):
        lateral, jerk = rough * size / 100, rough * size / 2 * rng.uniform(0.8, 1.2, COUNT)
        costs = {"lataccel_cost": lateral, "jerk_cost": jerk, "total_cost": 50 * lateral + jerk}
        tables.append(pd.DataFrame({"controller": name, "file": [f"data/{i:05}.csv" for i in range(COUNT)], **costs}))
    return saved(pd.concat(tables), "metric=total_cost", "better=lower", "range=[0,500]", "clip=true")


def lap_times_with_timeouts(rng):
    table = both(rng, lambda score: {"trial": range(COUNT), "result": np.where(score < 35, "timeout", "finished")})
    table["lap_s"] = np.where(table["result"] == "timeout", 120, 120 - table.pop("score"))
    return saved(table, "metric=lap_s", "better=lower", "range=[0,120]")


def json_lines_with_nesting(rng):
    table = both(rng, lambda _: {"scenario": [f"cut_in_{i}" for i in range(COUNT)]})
    rows = [
        row | {"config": {"dt": 0.05}, "events": ["brake"] * int(rng.integers(3))} for row in table.to_dict("records")
    ]
    Path("results.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return "results=results.jsonl", *SCORE


def infractions_and_gaps(rng):
    def columns(score):
        blanks = np.where(rng.random(COUNT) < 0.3, np.nan, rng.uniform(1, 5, COUNT))
        return {"route": range(COUNT), "infractions": ((100 - score) // 30).astype(int), "min_ttc": blanks}

    return saved(both(rng, columns).assign(checkpoint=None))


def bench2drive(rng):
    for name, rate in (("new", 0.3), ("old", 1.2)):
        drives = [
            record(i, 100 * 0.6**hits, collisions_vehicle=hits, min_speed_infractions=2)
            | {"scenario_name": f"Scenario{i // 5}", "town_name": f"Town{i % 12}", "weather_id": str(i % 23)}
            for i, hits in enumerate(rng.poisson(rate, 220).tolist())
        ]
        merged(f"{name}.json", drives)
    return "results=[new.json,old.json]", "metric=score_composed"


ORDINARY = [
    towns_and_weathers, towns_without_labels, a_seed_for_each_route, routes_in_three_weathers, a_wall_clock,
    a_success_flag, seeds_of_their_own, a_german_spreadsheet, a_sweeps_export, highway_returns, cartpole_at_its_limit,
    navsim, lerobot, controls_challenge, lap_times_with_timeouts, json_lines_with_nesting, infractions_and_gaps,
    bench2drive,
]  # fmt: skip


@pytest.mark.parametrize("write", ORDINARY)
def test_ordinary_results_get_their_verdict_and_no_warning(compared, write):
    found = compared(*write(np.random.default_rng(0)))
    assert found.wins() == {("new", "old")}, found.text
    assert not any(mark in found.text for mark in ("Warning", "No verdict", "Note:")), found.text
