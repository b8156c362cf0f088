"""The back end, with the real client against the stand-in."""

from dataclasses import replace

import numpy as np
import pytest
from standin import physics
from standin.world import DEFAULT_SETTINGS

from stlrisk.controllers.paper.expert import Expert
from stlrisk.experiments import load_scenario
from stlrisk.sim import ControllerError, Initial, SimError, simulate
from stlrisk.sim.carla.lanes import follow_lane
from stlrisk.sim.carla.live_check import live_check
from stlrisk.sim.carla.settings import CarlaSettings
from stlrisk.sim.carla.vehicles import CarlaVehicles

pytestmark = pytest.mark.slow
SETTINGS = CarlaSettings(collision_wait=0)


@pytest.fixture(scope="module")
def scenario():
    return load_scenario()


def test_the_experts_traces_match_the_stubs(standin, scenario):
    server = standin()
    with CarlaVehicles(server.address, SETTINGS) as vehicles:
        described = vehicles.prepare(scenario)
        ours = simulate(Expert, scenario, 3, vehicles=vehicles)
    stub = simulate(Expert, scenario, 3)
    for name, tolerance in {"c_e": 0.06, "theta_e": 0.02, "v": 0.1, "d": 0.4, "x": 0.3, "y": 0.3}.items():
        assert np.abs(ours.signals[name] - stub.signals[name]).max() < tolerance, name
    measured = [described[key] for key in ("wheelbase", "track", "rear_axle", "max_steer_degrees")]
    assert measured == pytest.approx([physics.WHEELBASE, physics.TRACK, physics.REAR, physics.MAX_STEER], abs=1e-3)
    state = server.state()
    assert (state["map"], state["roles"], state["settings"]) == ("Town06", [], DEFAULT_SETTINGS)
    assert state["counts"]["load_new_episode"] == 1 and state["mounts"] == []


@pytest.mark.parametrize("angle", [0.3, -0.3])
def test_a_steering_angle_gives_its_turning_circle(standin, scenario, angle):
    free = replace(scenario, duration=8, off_road=99, noise=replace(scenario.noise, std=0))
    with CarlaVehicles(standin().address, SETTINGS) as vehicles:
        signals = simulate(lambda obs: angle, free, 1, vehicles=vehicles).signals
    steps = np.diff(signals["x"][0, 100:] + 1j * signals["y"][0, 100:])
    curvature = np.angle(steps[1:] / steps[:-1]).sum() / np.abs(steps[1:]).sum()
    assert curvature == pytest.approx(np.tan(angle) / physics.WHEELBASE, rel=0.005)


def test_late_images_are_matched_by_frame(standin, scenario):
    seen = []

    def watch(obs):
        seen.append((obs.v[0], obs.image.copy()))
        return 0.0

    watch.camera = (12, 20)
    server = standin(image_delay=0.01)
    with CarlaVehicles(server.address, SETTINGS) as vehicles:
        simulate(watch, replace(scenario, duration=1.5), 1, vehicles=vehicles)
    for v, image in seen:
        assert image.shape == (1, 12, 20, 3) and (image[..., 2] == 200).all()
        assert abs(int(image[0, 0, 0, 1]) - 20 * v) < 0.6  # one frame off would be 3 or more
    state = server.state()
    assert state["counts"]["images_without_rendering"] == 0
    assert state["mounts"][0] == pytest.approx([2.3 - physics.REAR, 0, 1.6], abs=1e-3)


def test_a_late_collision_is_put_at_its_own_frame(standin, scenario):
    centred, results = replace(scenario, duration=3, initial=Initial((0, 0), (0, 0))), []
    for delay in (0, 0.3):
        server = standin(wall=-165, collision_delay=delay)
        with CarlaVehicles(server.address, replace(SETTINGS, collision_wait=1)) as vehicles:
            results.append(simulate(Expert, centred, 1, vehicles=vehicles))
    x, crashed = results[1].signals["x"][0], results[1].crashed[0]
    assert (crashed == results[0].crashed[0]).all() and crashed[-1]
    assert x[crashed.argmax() - 1] > -165 + physics.REAR > x[-1] == x[crashed.argmax()]


def test_only_our_leftovers_are_cleared_even_when_the_controller_fails(standin, scenario):
    synchronous = [True, False, [True, 0.05], *DEFAULT_SETTINGS[3:]]
    server = standin(map="Town06", cars={"stlrisk": -158, "hero": -50}, settings=synchronous)
    with pytest.raises(ControllerError, match="NaN"), CarlaVehicles(server.address, SETTINGS) as vehicles:
        simulate(lambda obs: np.nan, scenario, 1, vehicles=vehicles)
    state = server.state()
    assert (state["roles"], state["settings"]) == (["hero", ""], DEFAULT_SETTINGS)
    assert "load_new_episode" not in state["counts"]


@pytest.mark.parametrize(("gain", "failing"), [(1, []), (0.7, ["gain"]), (-1, ["gain", "sign"])])
def test_the_live_check_finds_wrong_steering(standin, scenario, gain, failing):
    with CarlaVehicles(standin(steer_gain=gain).address, SETTINGS) as vehicles:
        failed = " ".join(check.name for check in live_check(vehicles, scenario) if not check.passed)
    assert [word for word in ("gain", "sign") if word in failed] == failing and bool(failed) == bool(failing)


def test_following_a_lane():
    pytest.importorskip("carla")
    course = follow_lane(physics.opendrive(0, 0, 0), (250, 1, 0), 120)
    assert course.nodes[0, :2] == pytest.approx([250, 1.75], abs=0.05)
    assert course.nodes[[200, 900], 5] == pytest.approx([0, -1 / 51.75], abs=5e-4)
    for start, length, message in [
        ((250, 1, 180), 50, "against"),
        ((0, 90, 0), 50, "no driving"),
        ((9, 1, 0), 900, "ends"),
    ]:
        with pytest.raises(SimError, match=message):
            follow_lane(physics.opendrive(0, 0, 0), start, length)
    with pytest.raises(SimError, match="not valid"):
        follow_lane("<a>", (0, 0, 0), 50)


def test_the_double_left_turn_lies_in_town06s_lane(shared, scenario):
    pytest.importorskip("carla")
    lane = follow_lane(shared("carla/Town06.xodr").read_text(), (-157.42, 149.87, 180), 260)
    progress = np.zeros(1, np.int64)
    offsets = [lane.errors(pose[None, :3].copy(), progress).c_e[0] for pose in scenario.course.nodes[:2000:10]]
    assert max(map(abs, offsets)) < 1.75 - 0.5 and np.median(offsets) == pytest.approx(-0.67, abs=0.15)


@pytest.mark.parametrize("ticks_later", [1, 3])
def test_a_collision_stands_if_the_server_then_dies(standin, scenario, ticks_later):
    centred = replace(scenario, duration=3, initial=Initial((0, 0), (0, 0)))
    server = standin(wall=-165, die_after_collision=ticks_later)
    with CarlaVehicles(server.address, replace(SETTINGS, timeout=1)) as vehicles:
        traces = simulate(Expert, centred, 1, vehicles=vehicles)
    assert server.process.poll() is not None and traces.crashed[0, -1]
    assert traces.signals["x"][0, -1] == pytest.approx(-165 + physics.REAR, abs=0.6)
