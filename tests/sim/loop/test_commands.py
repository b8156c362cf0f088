"""Commands with pedals, an acceleration or a speed, on the stub, against closed forms and an ODE solver."""

import json
import math
from collections import namedtuple
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from stlrisk.sim import ControllerError, Course, Disturbances, Initial, Noise, Scenario, SimError, simulate
from stlrisk.sim.loop.commands import PEDALS, Command
from stlrisk.sim.scene.car import CARS, car_from_physics
from stlrisk.sim.scene.draws import EVALUATION, draw, from_normals, normal_count
from stlrisk.sim.stub.fleet import Fleet
from stlrisk.sim.traces import Ending

NOISY = Scenario(Course.from_segments([(600, 0)]), duration=5, car=CARS["audi_a2"])
CALM = replace(NOISY, initial=Initial((0, 0), (0, 0)), noise=Noise(0), off_road=99)


def rolling(kmh, **changes):
    return replace(CALM, initial=replace(CALM.initial, speed_kmh=(kmh, kmh)), **changes)


def one(command, scenario):
    return {name: values[0] for name, values in simulate(lambda obs: command, scenario, 1).signals.items()}


def lane(obs):
    return -0.1 * obs.c_e - 0.8 * obs.theta_e


def test_the_throttle_follows_the_authors_model():
    signals = one({"steer": 0, "throttle": 0.6}, replace(CALM, duration=20))
    t = np.arange(401) * 0.05
    push = 8.45 * 0.6 - 2.345
    rate = math.sqrt(0.007 * push)
    np.testing.assert_allclose(signals["v"], math.sqrt(push / 0.007) * np.tanh(rate * t), atol=1e-3)
    np.testing.assert_allclose(signals["progress"], np.log(np.cosh(rate * t)) / 0.007, atol=0.01)
    np.testing.assert_allclose(signals["d"], 3.6 * signals["progress"] - 20 * t, atol=1e-6)
    assert (signals["throttle"] == 0.6).all() and not signals["brake"].any()


@pytest.mark.parametrize(
    ("car", "friction", "slowing"),
    [
        ("audi_a2", None, 2.345 + 4 * 450 / 0.33 / 995),
        ("tesla_model3", None, 2.345 + 4 * 700 / 0.37 / 1845),
        ("audi_a2", 0.3, 0.3 * 9.81),
    ],
)
def test_the_brakes_stop_the_car_within_its_grip_and_it_stays_there(car, friction, slowing):
    signals = one({"steer": 0, "brake": 1}, rolling(54, car=CARS[car], tire_friction=friction, duration=8))
    assert signals["progress"][-1] == pytest.approx(math.log(1 + 0.007 * 15**2 / slowing) / 0.014, abs=0.01)
    assert signals["v"][-1] == 0 and np.diff(signals["progress"]).min() >= 0


def test_a_car_file_gives_its_brakes(shared):
    values = json.loads(shared("carla/audi_a2_physics.json").read_text())
    assert car_from_physics(values).braking == CARS["audi_a2"].braking


@settings(max_examples=15)
@given(st.floats(-0.3, 0.3), st.floats(0, 1), st.floats(0, 1), st.floats(0.1, 0.6))
def test_pedals_and_steering_share_one_grip(steer, throttle, brake, friction):
    scenario = rolling(40, tire_friction=friction, duration=0.8, dt=0.02)
    signals = one({"steer": steer, "throttle": throttle, "brake": brake}, scenario)
    acceleration = np.abs(np.diff(signals["x"] + 1j * signals["y"], 2)) / 0.02**2
    assert acceleration.max() <= 1.05 * 9.81 * friction + 0.007 * signals["v"].max() ** 2


def test_an_acceleration_and_a_speed_are_followed():
    assert np.diff(one({"steer": 0, "acceleration": 1.5}, CALM)["v"]) / 0.05 == pytest.approx(1.5, abs=0.01)
    assert np.diff(one({"steer": 0, "acceleration": -5}, rolling(100))["v"]) / 0.05 == pytest.approx(-5, abs=0.06)
    for start, target in ((0, 8), (60, 3), (30, 0)):
        assert one({"steer": 0, "speed": target}, rolling(start, duration=9))["v"][-1] == pytest.approx(
            target, abs=0.01
        )


def test_the_logged_throttle_of_a_car_that_is_only_steered_drives_it_alike():
    steered = one(0.0, replace(CALM, dt=0.01))
    again = simulate(
        lambda obs: {"steer": 0, "throttle": steered["throttle"][round(obs.t * 100)]}, replace(CALM, dt=0.01), 1
    )
    np.testing.assert_allclose(again.signals["v"][0], steered["v"], atol=0.03)


def test_pedals_are_delayed_like_the_steering():
    late = replace(CALM, disturbances=Disturbances(control_delay=0.2))
    prompt, delayed = (one({"steer": 0, "throttle": 1}, each)["v"] for each in (CALM, late))
    assert (delayed[4:] == prompt[:-4]).all() and not delayed[:5].any()


def test_every_form_of_one_command_drives_alike():
    def as_dict(obs):
        return {"steer": lane(obs), "throttle": 0.5, "brake": obs.v > 4}

    def for_one_car(obs):
        return {"steer": lane(obs), "throttle": 0.5} | ({"brake": 1} if obs.v > 4 else {})

    def as_object(obs):
        return SimpleNamespace(**as_dict(obs) | {"steer": lane(obs) / math.radians(70)})

    def in_radians(obs):
        return namedtuple("Control", PEDALS)(**as_dict(obs))

    in_radians.output = "radians"
    expected = simulate(as_dict, NOISY, 3).signals
    for form in (for_one_car, in_radians):
        np.testing.assert_equal(simulate(form, NOISY, 3).signals, expected)
    uncorrected = simulate(as_dict, replace(NOISY, steering="uncorrected"), 3).signals["c_e"]
    np.testing.assert_allclose(simulate(as_object, NOISY, 3).signals["c_e"], uncorrected, atol=1e-12)
    assert np.abs(uncorrected - expected["c_e"]).max() > 0.01
    np.testing.assert_equal(
        simulate(lambda obs: {"steer": lane(obs)}, NOISY, 3).signals, simulate(lane, NOISY, 3).signals
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ({"steer": 0, "throtle": 1}, "unknown key 'throtle' .did you mean 'throttle'"),
        (SimpleNamespace(steer=0, throttle=1, brakes=1), "unknown key 'brakes'"),
        ({"throttle": 1}, "no 'steer'"),
        ({"steer": 0, "brake": 1, "speed": 3}, "brake and speed together"),
        ({"steer": 0, "throttle": [1, 1.01]}, "throttle = 1.01 in episode 1 at t = 0 s.*from 0 to 1"),
        ({"steer": 0, "brake": -0.1}, "brake = -0.1"),
        ({"steer": 0, "brake": np.nan}, "brake = NaN"),
        ({"steer": np.nan, "speed": 1}, "steer = NaN"),
        ({"steer": 0, "acceleration": np.inf}, "acceleration = inf"),
        ({"steer": 0, "speed": -1}, "speed = -1.0"),
        ({"steer": 0, "speed": None}, "speed = None"),
        ({"steer": 0, "speed": [1, 2, 3]}, r"speed of shape \(3,\) for 2"),
        (SimpleNamespace(steer=0, throttle=1, reverse=True), "set reverse"),
        ((0, 1, 0), "a dict of steer"),
    ],
)
def test_a_wrong_command_is_named(command, message):
    with pytest.raises(ControllerError, match=message):
        simulate(lambda obs: command, CALM, 2)


def test_the_kind_of_command_cannot_change():
    with pytest.raises(ControllerError, match=r"t = 1 s: it returned \(steer, speed\) at first, and then \(steer\)"):
        simulate(lambda obs: {"steer": 0, "speed": 1} if obs.t < 1 else 0, CALM, 2)
    first = simulate(lane, NOISY, 1).signals["c_e"][0, 0]
    with pytest.raises(ControllerError, match=r"\(steer\) at first, and then \(steer, speed\)"):
        simulate(lambda obs: 0.0 if obs.c_e == first else {"steer": 0, "speed": 1}, NOISY, 2)


def test_only_a_car_whose_speed_is_commanded_arrives():
    short = replace(NOISY, course=Course.from_segments([(20, 0)]), initial=Initial(speed_kmh=(0, 30)))
    traces = simulate(lambda obs: {"steer": lane(obs), "acceleration": 0}, short, 30)
    progress = traces.signals["progress"]
    arrived = traces.endings == Ending.ARRIVED
    assert 0 < arrived.sum() < 30 and (arrived == (progress[:, -1] >= 20)).all() and not traces.crashed.any()
    assert (traces.lengths == np.minimum((progress < 20).sum(axis=1) + 1, 101)).all()
    steered = simulate(lane, short, 30)
    assert (steered.lengths == 101).all() and steered.signals["progress"][:, -1].max() > 25


def test_a_fleet_drives_with_pedals_as_in_lockstep():
    late = Disturbances(control_delay=0.1)
    scenario = replace(NOISY, course=Course.from_segments([(9, 0)]), duration=2, disturbances=late)
    scenario = replace(scenario, initial=Initial(speed_kmh=(0, 30)), tire_friction=0.3)

    def law(obs):
        return Command(PEDALS, np.array([lane(obs), 0.6 + 0 * obs.v, 0.5 * (obs.v > 6)]))

    expected = simulate(law, scenario, 12)
    fleet = Fleet(scenario)
    obs = fleet.reset(draw(scenario, 0, EVALUATION, range(3)))
    started = 3
    while started < 10:
        obs = fleet.step(law(obs)).copy()
        for row in np.flatnonzero(fleet.ended):
            ended = fleet.traces(np.array([row]))
            np.testing.assert_equal(ended.episode(0), expected.episode(ended.episodes[0]))
            fresh = fleet.restart(np.array([row]), draw(scenario, 0, EVALUATION, [started]))
            obs.c_e[row], obs.theta_e[row], obs.v[row] = fresh.c_e[0], fresh.theta_e[0], fresh.v[0]
            started += 1
    assert {Ending.ARRIVED, Ending.TIME_UP} <= set(expected.endings[:7])


def test_the_start_speed_is_uniform_and_shifts_no_other_draw():
    ranged = replace(NOISY, initial=Initial(speed_kmh=(10, 40)))
    plain, drawn = (draw(each, 0, EVALUATION, range(400)) for each in (NOISY, ranged))
    np.testing.assert_equal(vars(replace(drawn, speed=None)), vars(plain))
    assert normal_count(ranged) == normal_count(NOISY) + 1 == normal_count(rolling(30)) + 1
    normals = np.random.default_rng(0).standard_normal((400, normal_count(ranged)))
    for draws in (drawn, from_normals(ranged, normals, np.zeros((400, 2), int))):
        assert stats.kstest(3.6 * draws.start_speeds(ranged), stats.uniform(10, 30).cdf).pvalue > 1e-3
    assert one(0.0, rolling(20))["v"] == pytest.approx(20 / 3.6, abs=0.002)  # the speed controller is already cruising
    with pytest.raises(SimError, match="speed_kmh must be"):
        Initial(speed_kmh=(30, 10))


def test_a_speed_controller_that_assumes_a_shorter_step_integrates_more_slowly():
    def model(_, state):
        v, d = state
        return -1.0954 * v - 0.007 * v**2 - 0.1521 * d + 3.7387, 0.8 * (3.6 * v - 20)

    signals = one(0.0, replace(CALM, dt=0.125, assumed_dt=0.1))
    exact = integrate.solve_ivp(model, (0, 5), [0, 0], t_eval=np.arange(41) / 8, rtol=1e-9, atol=1e-9).y
    np.testing.assert_allclose([signals["v"], signals["d"]], exact, atol=1e-4)


def test_the_course_is_seen_as_waypoints_and_curvature():
    seen = []
    course = Course.from_segments([(10, 0), (30, -0.05)], start=(5, 7, 90))
    simulate(lambda obs: seen.append(obs) or 0.0, replace(CALM, course=course, duration=0.05), 2)
    points = seen[0].waypoints
    np.testing.assert_allclose(points[:11], [(5, 7 + metres) for metres in range(11)], atol=1e-6)
    assert len(points) == 41 and np.hypot(*(points[10:] - (25, 17)).T) == pytest.approx(20, abs=1e-3)
    assert seen[0].curvature_ahead([5, 20, 50]) == pytest.approx(np.array([[0, -0.05, 0]] * 2))
    assert seen[0].car(1).curvature_ahead([20]) == pytest.approx([-0.05])
    points[:] = 0
    assert seen[0].car(0).waypoints.any()


@pytest.mark.parametrize("cars", [1, 3])
def test_one_car_code_that_indexes_a_batch_is_told_of_scalar(cars):
    def law(obs):
        ahead = np.arange(1.0, 6)
        return np.interp(3, obs.path(ahead)[:, 0], ahead)

    with pytest.raises(ControllerError, match="scalar = True"):
        simulate(law, CALM, cars)


@pytest.mark.parametrize(
    ("mount", "message"),
    [({"fov": 90}, "unknown key 'fov'.*field_of_view"), ({"pitch": np.nan}, "pitch must be"), ((1, 2), "a dict")],
)
def test_a_wrong_camera_mount_is_named(mount, message):
    def law(obs):
        return 0.0

    law.camera, law.camera_mount = True, mount
    with pytest.raises(ControllerError, match=message):
        simulate(law, CALM, 1)
