"""The baselines against their closed forms."""

import shutil

import numpy as np
import pytest

from stlrisk.experiments import load_controller
from stlrisk.experiments.car.controllers import find_controllers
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
