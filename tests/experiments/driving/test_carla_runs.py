"""Whole commands through the stand-in, and what happens when it misbehaves."""

import json
import os
import signal
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from commands import QUICK, launched, parts, traces, wait_for
from standin.world import DEFAULT_SETTINGS

from stlrisk.experiments import check, run, train

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
SHORT = (*QUICK, "scenario.duration=2", "sim=carla", "sim.collision_wait=0", "out=out")
TINY = [
    f"training.{key}=3" for key in ("drives", "camera_drives", "imitation_steps", "barrier_steps", "perception_steps")
]
SIX = ("controllers=[expert]", "episodes=6", *SHORT)


def on(*servers):
    return f"sim.servers=[{','.join(server.address for server in servers)}]"


def manifest():
    return json.loads(Path("out/manifest.json").read_text())


def assert_whole(episodes=6):
    """Every episode once, none a crash, and each from where the stub's starts, without a jump."""
    got = traces("out")
    run(*QUICK, "controllers=[expert]", f"episodes={episodes}", "scenario.duration=2", "out=stub")
    expected = traces("stub")
    assert got[["episode", "t"]].equals(expected[["episode", "t"]]) and not got["crashed"].any()
    assert (got["c_e"] - expected["c_e"])[got["t"] == 0].abs().max() < 1e-3
    assert got.groupby("episode")[["c_e", "v"]].diff().abs().max().max() < 0.3


def assert_tidy(server):
    state = server.state()
    assert (state["roles"], state["settings"]) == ([], DEFAULT_SETTINGS)


def test_all_four_controllers_share_two_servers(standin, capsys):
    servers = standin(), standin()
    risk = run("episodes=3", *SHORT, on(*servers)).risk
    assert set(risk["controller"]) == {"il_full", "il_partial", "cbf_full", "cbf_partial"} and len(parts("out")) == 12
    assert "will not transfer" in capsys.readouterr().err
    assert manifest()["simulator"] == "carla"
    for server in servers:
        assert manifest()["carla"][server.address]["max_steer_degrees"] == 62
        assert server.state()["counts"]["spawn_actor"] > 1
        assert_tidy(server)


def test_training_and_the_live_check(standin, capsys):
    server = standin()
    train(*TINY, "scenario.duration=3", "sim=carla", on(server), "out=weights", "tracking=false")
    run("weights=weights", "episodes=1", *SHORT, on(server))
    assert "were trained on" not in capsys.readouterr().err
    run("weights=weights", "episodes=1", "scenario.duration=1", *QUICK)
    assert "trained on carla, not on stub" in capsys.readouterr().err
    check(on(server), "out=checked")
    assert capsys.readouterr().out.count(" ok ") == 14 and Path("checked/check.png").exists()
    assert pd.read_csv("checked/check.csv")["position_error"].max() < 0.5
    check("traces=checked/drive.csv", "sim.car=weights/car.json", "out=again")
    pd.testing.assert_frame_equal(pd.read_csv("again/check.csv"), pd.read_csv("checked/check.csv"), atol=1e-4)
    assert_tidy(server)


def test_a_blocked_start_is_redrawn_for_training_and_named_for_a_run(standin, refused):
    server = standin(kerb=(150.2, 9))
    message = refused("run", *SIX, on(server))
    assert "no car can stand at (" in message and "c_e = " in message and "narrow scenario.initial" in message
    train(*TINY, "training.drives=6", "scenario.duration=1", "sim=carla", on(server), "out=weights", "tracking=false")
    starts = [np.load(path)["y"][0, 0] for path in Path("weights/drives").iterdir()]
    assert len(set(starts)) == 9 and max(starts) < 150.9


def test_what_was_hit_is_recorded(standin, capsys):
    run(*SIX, "episodes=2", on(standin(wall=-160)))
    assert manifest()["collisions"] == [
        {"controller": "expert", "episode": i, "hit": "static.guardrail"} for i in (0, 1)
    ]
    assert "expert hit static.guardrail in 2 episode(s)" in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["die_at", "hang_at"])
def test_another_server_takes_over(standin, fault):
    run(*SIX, on(standin(**{fault: 50}), standin(tick_time=0.002)), "sim.timeout=2")
    assert_whole()
    assert len(manifest()["retries"]) == 1


@pytest.mark.parametrize(
    ("fault", "cause"),
    [({"hang_at": 110, "hang_for": 3}, "time-out"), ({"abort_client_at": 95, "slow_for": 4}, "status -6")],
)
def test_a_new_client_carries_on_with_the_same_server(standin, fault, cause):
    server = standin(**fault)
    run(*SIX, on(server), "sim.timeout=2")
    assert_whole()
    assert cause in manifest()["retries"][0]["cause"]
    assert_tidy(server)


def test_a_lost_image_is_not_replaced_by_another(standin):
    run("controllers=[cbf_partial]", "episodes=1", *SHORT, on(standin(drop_image_at=80)), "sim.timeout=2")
    assert "image" in manifest()["retries"][0]["cause"] and len(traces("out")) == 41


def test_retries_are_bounded(standin, refused):
    assert "2 times" in refused("run", *SIX, on(standin(extra_frame_every=30)), "sim.retries=1")
    assert not parts("out")


def test_with_every_server_gone_it_stops_and_then_resumes(standin, refused):
    assert "sim.wait" in refused("run", *SIX, on(standin(die_at=200)), "sim.timeout=1.5", "sim.wait=1")
    saved = parts("out")
    assert 0 < len(saved) < 6
    assert "unfinished" in refused("score", "traces=out", "tracking=false")
    server = standin()
    assert "seed was 0" in refused("run", *SIX, on(server), "seed=1")
    run(*SIX, on(server))
    assert saved.items() <= parts("out").items()
    assert server.state()["counts"]["spawn_actor"] == 1 + 6 - len(saved)
    assert_whole()


def test_a_restarted_server_is_used_again(standin):
    server = standin(die_at=200)
    with launched("run", *SIX, on(server), "sim.timeout=2") as process:
        wait_for(lambda: server.process.poll() is not None, process)
        standin(port=server.port)
        assert process.wait(120) == 0, process.stdout.read()
    assert_whole()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_the_server_tidy(standin, how):
    server = standin(tick_time=0.01)
    with launched("run", *SIX, on(server), "episodes=500") as process:
        wait_for(lambda: parts("out") and server.state()["roles"], process)
        os.killpg(process.pid, how)
        assert process.wait(60) != 0 and "Traceback" not in process.stdout.read()
    wait_for(lambda: server.state()["settings"] == DEFAULT_SETTINGS)
    assert_tidy(server)


def test_dask_workers_drive_one_server_each_at_a_time(standin):
    pytest.importorskip("distributed")
    server = standin()
    run(*SIX, "episodes=3", on(server), "workers=2")
    assert_whole(3)
    assert "retries" not in manifest()  # two clients at once would have blocked the spawn or skipped frames
    assert_tidy(server)


def test_a_local_cluster_stays_on_loopback_and_stops_cleanly(standin):
    pytest.importorskip("distributed")
    with launched("run", *SIX, "episodes=1000", on(standin()), "workers=2") as process:
        wait_for(lambda: parts("out"), process)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        assert {c.laddr.ip for member in family for c in member.net_connections()} == {"127.0.0.1"}
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130 and "Traceback" not in process.stdout.read()


def test_a_lane_of_the_servers_map(standin):
    run(*SIX, "episodes=1", on(standin()), "scenario.course.follow_lane=60", "scenario.initial.cross_track=[0,0]")
    assert traces("out")["y"][0] == pytest.approx(145.8, abs=0.05)


@pytest.mark.parametrize(
    ("options", "override", "message"),
    [
        ({"version": "0.9.15"}, "seed=0", "set sim.python"),
        ({"version": "0.10.0"}, "seed=0", "must be 0.9.15 or 0.9.16"),
        ({}, "sim.weather=Sunny", "ClearNoon"),
        ({}, "sim.python=nowhere", "cannot be run"),
        ({}, "sim.car=audi_a2", "sim.blueprint"),
        ({"maps": ["Town01"]}, "seed=0", "ImportAssets.sh"),
        ({}, "sim.blueprint=vehicle.audi.a3", "choose from: vehicle.audi.a2"),
        ({}, "scenario.dt=0.2", "substeps"),
        ({}, "scenario=s_bend", "no CARLA map"),
        ({}, "scenario.duration=60", "shorten scenario.duration"),
        ({}, "sim.servers=[localhost]", "HOST:PORT"),
    ],
)
def test_preflight(standin, refused, options, override, message):
    server = standin(**options)
    assert message in refused("run", *SIX, on(server), override)
    assert "spawn_actor" not in server.state()["counts"] and not Path("out/manifest.json").exists()
    assert_tidy(server)


def test_an_unreachable_server(standin, refused):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        assert f"{address} does not answer" in refused("run", *SIX, f"sim.servers=[{address}]", "sim.timeout=0.5")


def test_a_missing_package(refused, monkeypatch, no_server):
    import importlib.util

    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *rest: None if name == "carla" else find(name, *rest))
    assert "pip install carla==0.9.16" in refused("run", *SIX, *no_server)


def test_a_commanded_speed_is_rechecked_and_the_result_names_the_gearbox(standin):
    Path("mine.py").write_text("def drive(obs, pace): return {'steer': -0.1 * obs.c_e, 'speed': pace}")
    run("controllers=[mine.py:drive]", "controller_args.pace=2", "episodes=2", *SHORT, on(standin()))
    assert not manifest()["withheld"] and "held in gear 3" in manifest()["warnings"][0]
    assert traces("out").groupby("episode")["v"].last().tolist() == pytest.approx([2, 2], abs=0.35)
    assert json.loads(Path("out/car.json").read_text())["wheel"]["max_brake_torque"] == 1500


def test_a_folder_is_extended_only_with_the_start_gear_that_it_was_made_with(standin, refused):
    rolling = (*SIX, on(standin()), "sim.gear=auto", "scenario.initial.speed_kmh=[50,50]", "scenario.duration=0.5")
    run(*rolling, "episodes=1", "sim.start_gear=null")
    assert "start_gear" not in manifest()["identity"]["sim"]
    assert "sim.start_gear was None" in refused("run", *rolling, "episodes=2", "sim.start_gear=by_speed")
    run(*rolling, "episodes=2")
    run(*rolling, "episodes=1", "out=suited")
    assert traces("out").groupby("episode")["v"].first().max() < traces("suited")["v"].iloc[0] - 0.2
