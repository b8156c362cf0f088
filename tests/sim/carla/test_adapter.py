"""The back end, with the real client against the stand-in."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest
from standin import physics
from standin.world import DEFAULT_SETTINGS, WEATHER

from stlrisk.controllers.paper.expert import Expert
from stlrisk.experiments import load_scenario
from stlrisk.sim import ControllerError, Course, Initial, Noise, SimError, simulate
from stlrisk.sim.carla.adapter import CarlaVehicles
from stlrisk.sim.carla.lane_course import follow_lane
from stlrisk.sim.carla.live_check import LiveCheck
from stlrisk.sim.carla.settings import CarlaSettings
from stlrisk.sim.scene.car import car_from_physics
from stlrisk.sim.traces import Ending, Recording

pytestmark = pytest.mark.slow
SETTINGS = CarlaSettings(collision_wait=0)


@pytest.fixture(scope="module")
def scenario():
    return load_scenario()


def test_the_experts_traces_match_the_stubs(standin, scenario):
    scenario = replace(scenario, noise=Noise(0))
    server = standin()
    with CarlaVehicles(server.address, SETTINGS) as vehicles:
        described = vehicles.prepare(scenario)
        ours = simulate(Expert, scenario, 3, vehicles=vehicles)
    stub = simulate(Expert, replace(scenario, car=car_from_physics(described["physics"])), 3)
    for row in range(3):  # the stand-in's launch is slower, so compare them by distance, where both are under way
        along, stubs = (np.cumsum(each.signals["v"][row]) * 0.05 for each in (ours, stub))
        for name, tolerance in {"c_e": 0.15, "theta_e": 0.05, "v": 0.4}.items():
            expected = np.interp(along, stubs, stub.signals[name][row])
            assert np.abs(ours.signals[name][row] - expected)[along > 50].max() < tolerance, name
    assert (ours.signals["c_e"][:, 0] - stub.signals["c_e"][:, 0]) == pytest.approx(0, abs=1e-4)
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
    # 140 pixels are needed, and 192 are rendered, over a field that is wider by as much.
    assert int(state["lens"]["image_size_x"]) == 192 and state["counts"]["tick_cue"] > 30 + 40
    assert math.tan(math.radians(float(state["lens"]["fov"]) / 2)) == pytest.approx(
        math.tan(math.radians(50)) * 192 / 140
    )
    assert state["mounts"][0] == pytest.approx([2.3 - physics.REAR, 0, 1.6], abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"render_times": [0.01] * 18 + [0.2]}, {"render_times": [0.7, 0.7, 0.02]}, {"images_before_connecting": 1}],
)
def test_no_image_is_stale_when_the_server_numbers_them_late(standin, scenario, options):
    errors = []

    def watch(obs):
        errors.append(abs(int(obs.image[0, 0, 0, 1]) - 20 * obs.v[0]))  # green is the speed
        return 0.0

    watch.camera = (12, 20)
    with CarlaVehicles(standin(**options).address, SETTINGS) as vehicles:
        simulate(watch, replace(scenario, duration=1, dt=0.1), 1, vehicles=vehicles)
    assert len(errors) >= 10 and max(errors) < 0.6


@pytest.mark.parametrize("version", ["0.10.0", "1.0", "1.0.0-dirty"])
def test_carla_on_unreal_5_is_refused_by_name(standin, scenario, version):
    server = standin(version=version)
    with pytest.raises(SimError, match="Unreal Engine 5"), CarlaVehicles(server.address, SETTINGS) as vehicles:
        vehicles.prepare(scenario)
    assert "set_episode_settings" not in server.state()["counts"]


def test_an_unreal_5_client_is_refused_even_if_the_server_matches(monkeypatch):
    carla = pytest.importorskip("carla")
    from stlrisk.sim.carla.client.world import Refused, _check_versions

    with pytest.raises(Refused, match="Unreal Engine 5"):
        _check_versions("server", "1.0.0", "1.0.0")
    monkeypatch.setattr(carla, "WheelPhysicsControl", object)
    with pytest.raises(Refused, match="Unreal Engine 5"):
        _check_versions("server", "294096eb1", "294096eb1")


def test_the_car_drives_on_a_large_map_where_only_a_hero_moves(standin, scenario):
    with CarlaVehicles(standin(large_map=True).address, SETTINGS) as vehicles:
        assert simulate(Expert, replace(scenario, duration=2), 1, vehicles=vehicles).signals["v"][0, -1] > 1


def test_a_late_collision_is_put_at_its_own_frame(standin, scenario):
    centred, results = replace(scenario, duration=4, initial=Initial((0, 0), (0, 0))), []
    for delay in (0, 0.3):
        server = standin(wall=-165, collision_delay=delay)
        with CarlaVehicles(server.address, replace(SETTINGS, collision_wait=1)) as vehicles:
            results.append(simulate(Expert, centred, 1, vehicles=vehicles))
    x, crashed = results[1].signals["x"][0], results[1].crashed[0]
    assert (crashed == results[0].crashed[0]).all() and crashed[-1]
    assert x[crashed.argmax() - 1] > -165 + physics.REAR > x[-1] == x[crashed.argmax()]


def test_only_our_leftovers_are_cleared_even_when_the_controller_fails(standin, scenario):
    synchronous = [True, False, [True, 0.05], *DEFAULT_SETTINGS[3:]]
    server = standin(map="Town06", cars={"stlrisk": -158, "stlrisk_hero": -100, "hero": -50}, settings=synchronous)
    with pytest.raises(ControllerError, match="NaN"), CarlaVehicles(server.address, SETTINGS) as vehicles:
        simulate(lambda obs: np.nan, scenario, 1, vehicles=vehicles)
    state = server.state()
    assert (state["roles"], state["settings"]) == (["hero", ""], DEFAULT_SETTINGS)
    assert "load_new_episode" not in state["counts"]


@pytest.mark.parametrize(
    ("options", "gear", "failing"),
    [
        ({}, 3, set()),
        ({"steer_gain": 0.7}, 3, {"steering gain"}),
        ({"ignored_controls": [2, 5]}, 3, {"brake", "throttle", "start gear", "d"}),  # no brake or manual gear
        ({"steer_gain": -1}, 3, {"steering gain", "sign", "no false crash", "speed", "d"}),
        ({"silent_sensor": True, "kerb": (151.2, 9)}, "auto", {"collision sensor", "extreme starts", "d"}),
    ],
)
def test_the_live_check(standin, scenario, options, gear, failing):
    with CarlaVehicles(standin(**options).address, replace(SETTINGS, gear=gear, collision_wait=0.05)) as vehicles:
        checks = LiveCheck(vehicles, scenario).checks()
    failed = {check.name.partition(",")[0] for check in checks if check.result == "FAILED"}
    assert failed == failing or (options == {"steer_gain": -1} and {"steering gain", "sign"} <= failed <= failing)
    assert "not tested" not in checks[-1].detail


def test_the_live_check_finds_a_dead_throttle_and_a_start_in_too_low_a_gear(standin, scenario):
    settings = replace(SETTINGS, gear="auto", start_gear=None)
    with CarlaVehicles(standin(ignored_controls=[0]).address, settings) as vehicles:
        results = {check.name: check.result for check in LiveCheck(vehicles, scenario).checks()}
    assert (results["throttle"], results["start gear"], results["start speed"]) == ("FAILED", "FAILED", "warning")


def test_an_automatic_car_starts_in_the_gear_for_its_speed_and_then_shifts_by_itself(standin, scenario):
    server = standin()

    def drive(kmh, **settings):
        rolling = replace(scenario, duration=1, initial=Initial((0, 0), (0, 0), speed_kmh=(kmh, kmh)))
        with CarlaVehicles(server.address, replace(SETTINGS, gear="auto", **settings)) as vehicles:
            traces = simulate(lambda obs: {"steer": 0, "throttle": 0.6, "brake": 0}, rolling, 1, vehicles=vehicles)
        return 3.6 * traces.signals["v"][0], [control[5:] for control in server.state()["controls"][-24:]]

    for kmh, gear in [(10, 1), (35, 2), (60, 3), (80, 4), (120, 5)]:  # it shifts up at 23, 46, 69 and 93 km/h
        v, (before, *during) = drive(kmh)
        assert before == [True, gear] and not any(manual for manual, _ in during)
        assert v[0] == pytest.approx(kmh, rel=0.03)
    assert drive(60)[0].min() > 58 and drive(60, start_gear=None)[0].min() < 50


def test_it_drives_as_the_authors_did_and_passes_carlas_steer_unchanged(standin, scenario):
    def normalised(obs):
        return 0.01

    normalised.output = "normalised"
    server = standin(scrapes=True)
    fast = replace(scenario, duration=12, speed_kmh=30, tire_friction=0.5, noise=Noise(0), off_road=99)
    with CarlaVehicles(server.address, SETTINGS) as vehicles:
        traces = simulate(normalised, fast, 1, vehicles=vehicles)
        during = server.state()
    throttle, steer, brake, _, _, manual, gear = np.array(during["controls"][-243:-3]).T
    assert steer == pytest.approx(0.01) and throttle.max() == pytest.approx(0.8) and not brake.any()
    assert manual.all() and (gear == 3).all() and during["frictions"] == [[0.5] * 4]
    assert not traces.crashed.any() and traces.signals["v"][0, -1] == pytest.approx(30 / 3.6, rel=0.1)
    assert during["weather"] != WEATHER == server.state()["weather"]


def test_a_start_on_a_kerb_is_tried_from_higher_up(standin, scenario):
    on_the_kerb = replace(scenario, duration=1, initial=Initial((-1, -1), (0, 0)))
    with CarlaVehicles(standin(kerb=(150.5, 1.5)).address, SETTINGS) as vehicles:
        assert simulate(Expert, on_the_kerb, 1, vehicles=vehicles).signals["c_e"][0, 0] == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("version", ["0.9.16-dirty", "294096eb1-dirty"])
def test_source_builds_are_accepted(standin, scenario, version):
    with CarlaVehicles(standin(version=version).address, SETTINGS) as vehicles:
        assert vehicles.prepare(scenario)["version"] == version


def test_the_real_client_of_0_9_15_drives_from_another_python(standin, scenario, root):
    python = root / ".venv-carla15" / "bin" / "python"
    if not os.path.exists(python):
        pytest.skip("scripts/venv found no Python 3.10 with which to make .venv-carla15")
    server = standin(version="0.9.15", wall=-165)
    centred = replace(scenario, duration=4, tire_friction=1.0, initial=Initial((0, 0), (0, 0)))
    with CarlaVehicles(server.address, replace(SETTINGS, python=str(python))) as vehicles:
        traces = simulate(Expert, centred, 1, vehicles=vehicles, recording=Recording((16, 32), 10))
    assert traces.signals["x"][0, -1] == pytest.approx(-165 + physics.REAR, abs=0.6) and traces.crashed[0, -1]
    assert vehicles.hit == "static.guardrail" and (traces.images[..., 2] == 200).all()
    assert (server.state()["settings"], server.state()["weather"]) == (DEFAULT_SETTINGS, WEATHER)
    assert follow_lane(physics.opendrive(0, 0, 0), (250, 1, 0), 40, str(python)).length == pytest.approx(40, abs=1)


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
    centred = replace(scenario, duration=4, initial=Initial((0, 0), (0, 0)))
    server = standin(wall=-165, die_after_collision=ticks_later)
    with CarlaVehicles(server.address, replace(SETTINGS, timeout=1)) as vehicles:
        traces = simulate(Expert, centred, 1, vehicles=vehicles)
    assert server.process.poll() is not None and traces.crashed[0, -1]
    assert traces.signals["x"][0, -1] == pytest.approx(-165 + physics.REAR, abs=0.6)


def test_a_vehicle_control_reaches_the_car_unchanged_from_a_rolling_start(standin, scenario):
    import carla

    def drive(obs):
        return carla.VehicleControl(throttle=0.875, steer=-0.03125, brake=0.25 * (obs.t > 0.2))

    drive.camera, drive.camera_mount = (
        (4, 8),
        {"forward": 1, "right": 0.5, "height": 2, "pitch": -5, "field_of_view": 60},
    )
    rolling = replace(scenario, duration=0.5, noise=Noise(0), initial=Initial((0.5, 0.5), (0, 0), speed_kmh=(30, 30)))
    server = standin()
    with CarlaVehicles(server.address, SETTINGS) as vehicles:
        signals = simulate(drive, rolling, 1, vehicles=vehicles).signals
    state = server.state()
    sent = np.array(state["controls"][-13:-3])
    assert sent[:, :3].tolist() == [[0.875, -0.03125, 0.25 * (step > 4)] for step in range(10)]
    assert sent[:, 5:].tolist() == [[True, 3]] * 10 and signals["brake"][0, :10].tolist() == sent[:, 2].tolist()
    assert [signals[name][0, 0] for name in ("c_e", "progress")] == pytest.approx([0.5, 0], abs=0.01)
    assert signals["v"][0, 0] == pytest.approx(30 / 3.6, abs=0.1)  # the step before the start is driven freely
    np.testing.assert_allclose(state["mounts"], [[1 - physics.REAR, 0.5, 2], [-5, 0, 0]], atol=1e-3)
    assert float(state["lens"]["fov"]) == 60


@pytest.mark.parametrize("gear", [3, "auto"])
def test_a_speed_is_held_on_a_car_that_is_not_the_stubs_until_it_arrives(standin, scenario, gear):
    short = replace(scenario, course=Course.from_segments([(70, 0)], (-157.42, 149.87, 180)), dt=0.1, noise=Noise(0))
    with CarlaVehicles(standin().address, replace(SETTINGS, gear=gear)) as vehicles:
        traces = simulate(lambda obs: {"steer": -0.1 * obs.c_e - obs.theta_e, "speed": 8}, short, 1, vehicles=vehicles)
    assert traces.endings[0] == Ending.ARRIVED and traces.episode(0)["v"][-20:] == pytest.approx(8, abs=0.1)
    assert traces.signals["v"].max() < 8.5
