import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from stlrisk.experiments import check, load_scenario
from stlrisk.sim import Course, Initial, Noise, Scenario, simulate
from stlrisk.sim.scene.car import CARS, car_from_physics
from stlrisk.sim.stub.bodies import DynamicBody

A2 = CARS["audi_a2"]
OPEN = Scenario(
    Course.from_segments([(900, 0)]), 30, off_road=1e5, initial=Initial((0, 0), (0, 0)), noise=Noise(0), car=A2
)


def curvature(traces):
    """Of the path's last five seconds."""
    steps = np.diff(traces.signals["x"][0, -100:] + 1j * traces.signals["y"][0, -100:])
    return np.angle(steps[1:] / steps[:-1]).sum() / np.abs(steps[1:]).sum()


def holding(value, output="radians"):
    def steer(obs):
        return value

    steer.output = output
    return steer


@given(st.floats(-0.7, 0.7), st.floats(0, 20))
def test_the_steering_conversion_is_ackermanns_and_has_an_inverse(angle, v):
    control = A2.control_for(np.array([angle]), np.array([v]))
    assert A2.angle_for(control, np.array([v])) == pytest.approx(angle, abs=1e-12)
    if abs(angle) > 1e-3:  # the inner wheel turns about the same centre, from half a track nearer
        inner = abs(control[0]) * math.radians(70) * np.interp(3.6 * v, [0, 20, 60, 120], [1, 0.9, 0.8, 0.7])
        assert A2.wheelbase / math.tan(inner) == pytest.approx(A2.wheelbase / math.tan(abs(angle)) - A2.track / 2)


def test_the_body_solves_the_textbook_equations():
    """Written with the centre of mass and the yaw rate, which the product does without."""
    v, angle, grip = 15.0, 0.08, 0.9
    b = A2.rear_axle + A2.centre_of_mass
    a = A2.wheelbase - b

    def force(sideways, along):
        k = min(3, 15 * (1 - 1 / 3 + 1 / 27) * abs(math.atan(sideways / (abs(along) + 1))) / grip)
        return -math.copysign(grip * (k - k**2 / 3 + k**3 / 27), sideways) * 9.81 / A2.wheelbase

    def model(_, state):
        *_, yaw, vy, r = state
        cos, sin = math.cos(angle), math.sin(angle)
        front = b * cos * force((vy + a * r) * cos - v * sin, v * cos + (vy + a * r) * sin)
        rear = a * force(vy - b * r, v)
        axle = complex(v, vy - b * r) * np.exp(1j * yaw)
        return axle.real, axle.imag, r, front + rear - v * r, (a * front - b * rear) / (a * b)

    exact = integrate.solve_ivp(model, (0, 3), np.zeros(5), rtol=1e-9, atol=1e-9).y[:3, -1]
    body = DynamicBody(np.zeros((1, 3)), A2, grip)
    for _ in range(60):
        body.advance(A2.control_for(np.array([angle]), np.array([v])), np.array([v * 0.05]), np.array([0.05]))
    assert body.poses[0] == pytest.approx(exact, abs=0.1) and body.poses[0, 2] == pytest.approx(exact[2], abs=0.003)


def test_the_wheels_take_time_to_turn():
    body = DynamicBody(np.zeros((1, 3)), A2)
    reached = []
    for control in (1, 1, 0):
        body.advance(np.array([float(control)]), np.zeros(1), np.array([0.04]))
        reached.append(body.steer[0])
    assert reached == pytest.approx([0.1, 0.2, 0]) and not body.poses.any()


def test_an_angle_is_corrected_and_carlas_steer_is_not():
    wanted = math.tan(0.05) / A2.wheelbase
    assert curvature(simulate(holding(0.05), OPEN, 1)) == pytest.approx(wanted, rel=0.01)
    for controller, steering in (
        (holding(0.05 / math.radians(70), "normalised"), "as_given"),
        (holding(0.05), "uncorrected"),
    ):
        turned = curvature(simulate(controller, replace(OPEN, steering=steering), 1))
        assert turned / wanted == pytest.approx(0.88, abs=0.015)


def test_friction_limits_cornering():
    on_ice = curvature(simulate(holding(0.4), replace(OPEN, tire_friction=0.1), 1)) * (20 / 3.6) ** 2
    assert 0.8 * 0.981 < on_ice <= 0.981


@pytest.mark.parametrize("kmh", [3, 20, 70])
@pytest.mark.parametrize("car", [None, A2])
def test_the_speed_settles_on_its_target_within_the_throttles_limits(kmh, car):
    v = simulate(holding(0), replace(OPEN, speed_kmh=kmh, car=car, duration=60), 1).signals["v"][0]
    assert (
        3.6 * v[-1] == pytest.approx(kmh, rel=1e-3) and v.min() == 0 and np.diff(v).max() / 0.05 <= 8.45 * 0.8 - 2.345
    )


def test_start_errors_may_apply_to_the_origin():
    start = Initial((-1, -1), (-0.4, -0.4), "origin")
    c_e = simulate(holding(0), replace(OPEN, initial=start, duration=1), 1).signals["c_e"][0, 0]
    assert c_e == pytest.approx(-1 + 1.26 * math.sin(0.4))


def test_the_a2_has_carlas_values(shared):
    path = shared("carla/audi_a2_physics.json")
    assert replace(car_from_physics(json.loads(path.read_text())), rear_axle=1.26) == A2 == load_scenario().car
    assert load_scenario(f"sim.car={path}").car.wheelbase == A2.wheelbase


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("20kmh", 0.4), ("34kmh", 1.0), ("racing", 8.0)])
def test_the_stub_predicts_real_carla_drives(here, shared, name, most):
    check(f"traces={shared(f'carla/recordings/tesla_{name}.csv')}", "sim.car=tesla_model3", "out=out")
    table = pd.read_csv("out/check.csv")
    assert list(table) == ["horizon", "position_error", "heading_error", "windows"]
    assert table["horizon"].tolist() == [1, 2, 5] and table["position_error"].is_monotonic_increasing
    assert table["position_error"][2] <= most


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"speed": 18.0}, "does not fit"),
        ({"yaw": 180.0}, "in radians"),
        ({"steer": 20.0}, "not an angle"),
        ({"t": np.arange(200) / 50, "speed": 25.0}, "record 10 s or more"),
    ],
)
def test_a_recording_in_other_units_is_refused(refused, change, message):
    t = np.arange(200) / 10
    drive = {"t": t, "steer": 0, "x": 0, "y": 5 * t, "yaw": math.pi / 2, "speed": 5, "vy": 0}
    pd.DataFrame(drive | change).to_csv("drive.csv")
    assert message in refused("check", "traces=drive.csv")


@pytest.mark.slow
def test_a_recording_takes_the_settings_that_its_refusal_names(refused, printed):
    t = np.arange(200) / 10
    drive = {"steer": 0, "x": 0, "y": 5 * t, "yaw": math.pi / 2, "car speed": 5, "vy": 0}
    pd.DataFrame(drive).to_csv("drive.csv", index=False)
    assert "dt=1 'columns.speed=car speed'" in refused("check", "traces=drive.csv")
    printed("check", "traces=drive.csv", "dt=0.1", "columns.speed=car speed", "out=out")
    assert pd.read_csv("out/check.csv")["position_error"].max() < 0.01


@pytest.mark.parametrize(
    ("text", "message"), [("{", "not JSON"), ('{"wheel": {}}', "lack 'wheelbase'"), ("[]", "laid out")]
)
def test_a_bad_car_file(refused, here, text, message):
    (here / "car.json").write_text(text)
    assert message in refused("run", "sim.car=car.json")


@pytest.mark.parametrize("curve", [A2.steering_curve, (), ((30, 0.5),), ((10, 1), (50, 0.25))])
def test_the_steering_curve_is_read_as_numpy_interpolates_it(curve):
    car = replace(A2, steering_curve=curve)
    v = np.append(np.random.default_rng(0).uniform(-40, 40, 196), np.array([0, 20, 30, 50]) / 3.6).reshape(2, -1)
    controls = np.random.default_rng(1).uniform(-1, 1, v.shape)
    factors = np.interp(3.6 * np.abs(v), *np.array(curve or [(0, 1)], float).T)
    inner = np.tan(controls * math.radians(car.max_steer_degrees) * factors)
    expected = np.arctan(inner / (1 + car.track / (2 * car.wheelbase) * np.abs(inner)))
    assert car.angle_for(controls, v) == pytest.approx(expected, abs=1e-14)
    assert car.control_for(expected, v) == pytest.approx(controls, abs=1e-14)
