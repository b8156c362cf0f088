"""The baselines against their closed forms."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from stlrisk.controllers.baselines.names import baseline_source
from stlrisk.controllers.loading import builtin
from stlrisk.experiments import load_controller
from stlrisk.experiments.planning.car.controllers import find_controllers
from stlrisk.sim import Course, Noise, Observation, Scenario, simulate

C_E, THETA_E, V, ZERO = np.array([[0.5, -0.3], [0.1, 0.05], [4.0, 2.0], [0.0, 0.0]])
LOOK = 2 + V / 2
ON_A_STRAIGHT = {
    "pure_pursuit": np.arctan(2 * 2.51 * np.sin(np.arctan2(-C_E, LOOK) - THETA_E) / np.hypot(C_E, LOOK)),
    "stanley": -THETA_E - np.arctan2(C_E + 2.51 * np.sin(THETA_E), 1 + V),
    "lqr": -C_E - np.sqrt(1 + 2 * 2.51) * THETA_E,
}


@pytest.mark.parametrize("name", ON_A_STRAIGHT)
def test_each_is_its_textbook_law_and_can_be_copied(root, here, name):
    straight = Course.from_segments([(99, 0)])
    obs = Observation(C_E, THETA_E, V, ZERO, ZERO, None, 0, 0.05, curvature=ZERO, station=V, course=straight)
    shutil.copy(root / f"controllers/baselines/{name}.py", "mine.py")
    for entry in (name, "mine.py:steer"):
        np.testing.assert_allclose(load_controller(entry)(obs), ON_A_STRAIGHT[name], atol=1e-9)
    bend = Scenario(Course.from_segments([(150, -0.03)]), duration=15, noise=Noise(0))
    assert np.abs(simulate(load_controller(name), bend, 4).signals["c_e"][:, -1]).max() < 0.15


def test_their_names_stay_free_for_users(here):
    (here / "stanley.py").write_text("def steer(obs): return 0.0")
    assert [(s.name, s.kind) for s in find_controllers(["stanley.py:steer"], None)] == [("stanley", "python")]
    assert [s.name for s in find_controllers(["stanley", "stanley.py:steer"], None)] == ["stanley", "stanley.py:steer"]
    assert find_controllers(["stanley"], None, {"stanley": lambda obs: 0.0})[0].kind == "object"


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("stanley", {"k": 3, "softening": 2}, -THETA_E - np.arctan2(3 * (C_E + 2.51 * np.sin(THETA_E)), 2 + V)),
        ("lqr", {"q_c_e": 8, "q_theta_e": 6, "r": 2}, -2 * C_E - np.sqrt(3 + 2 * 2 * 2.51) * THETA_E),
        (
            "pure_pursuit",
            {"look_ahead": 7, "look_ahead_time": 0},
            np.arctan(2 * 2.51 * np.sin(np.arctan2(-C_E, 7) - THETA_E) / np.hypot(C_E, 7)),
        ),
    ],
)
def test_arguments_set_the_gains_of_that_copy_alone(name, arguments, expected):
    straight = Course.from_segments([(99, 0)])
    obs = Observation(C_E, THETA_E, V, ZERO, ZERO, None, 0, 0.05, curvature=ZERO, station=V, course=straight)
    plain = baseline_source(name)
    given = replace(plain, arguments=arguments)
    np.testing.assert_allclose(builtin(given)(obs), expected, atol=1e-9)
    np.testing.assert_allclose(builtin(plain)(obs), ON_A_STRAIGHT[name], atol=1e-9)
    assert given.digest != plain.digest


def test_the_planner_takes_a_bend_at_its_cornering_limit():
    course = Course.from_segments([(120, 0), (80, 0.04), (200, 0)])
    signals = simulate(load_controller("speed_planner"), Scenario(course, speed_kmh=45, duration=40), 1).signals
    in_bend = (signals["progress"] > 120) & (signals["progress"] < 200)
    assert signals["v"][in_bend] == pytest.approx(np.sqrt(1.5 / 0.04), rel=0.1)
    assert signals["v"][0, -1] == pytest.approx(12.5, abs=0.05) and signals["v"][signals["progress"] < 120].max() > 10
