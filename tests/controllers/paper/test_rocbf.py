import pickle
from pathlib import Path

import numpy as np
import pytest
from commands import QUICK

from stlrisk.controllers.paper.rocbf import FILES
from stlrisk.experiments import load_controller, load_scenario
from stlrisk.sim import Observation, simulate

# c_e, v, theta_e, d, theta_t_dot; then the network's h and the angle, as the authors' own code gives them.
STATES = np.array([[0, 0, 0, 0, 0], [1.1, 5.55, 0.05, -17, -0.15], [-1, 3, -0.3, -18, 0]])
EXPECTED = {
    "rocbf_full": ([0.2452, 0.0140, -0.0324], [0, -0.1387, 0.3131]),
    "rocbf_partial": ([0.0783, 0.0191, -0.1127], [0, -0.1440, 1.5074]),
}


@pytest.fixture
def clone(shared):
    return shared("paper/authors/RO-CBF")


@pytest.mark.parametrize("name", EXPECTED)
def test_their_barriers_give_their_values(clone, name):
    controller = load_controller(name, rocbf=str(clone))
    c_e, v, theta_e, d, turn = STATES.T
    h, angles = EXPECTED[name]
    level = 0.03 if name == "rocbf_full" else 0
    assert controller.barrier(np.array([c_e, theta_e, v, d], np.float32))[0] + level == pytest.approx(h, abs=1e-4)
    assert controller(Observation(c_e, theta_e, v, d, turn, None, 0, 0.05)) == pytest.approx(angles, abs=2e-4)


def test_their_cbf_full_rides_the_turn_as_it_did_on_carla(clone):
    calm = ("scenario.noise.std=0", "scenario.initial={cross_track:[-1,-1],heading:[-0.4,-0.4],point:origin}")
    c_e = simulate(load_controller("rocbf_full", rocbf=str(clone)), load_scenario(*calm), 1).signals["c_e"][0]
    assert c_e.min() == pytest.approx(-1.59, abs=0.2) and c_e[380] == pytest.approx(1.11, abs=0.05)


def test_the_camera_is_called_a_model(clone, printed, no_report):
    output = printed(
        "run", *QUICK, f"rocbf={clone}", "controllers=[rocbf_partial]", "episodes=2", "scenario.duration=1"
    )
    assert "Warning: rocbf_partial sees c_e through a model of the authors' camera error" in output


@pytest.mark.parametrize(("redrawn", "values"), [("per_step", 5), ("per_episode", 1)])
def test_any_controller_can_have_the_modelled_camera_error(redrawn, values):
    seen = []
    still = ("scenario.initial={cross_track:[-2,-2],heading:[0,0]}", "scenario.noise.std=0", "scenario.duration=0.2")
    scenario = load_scenario(*still, f"scenario.disturbances.camera_error={redrawn}")
    traces = simulate(lambda obs: seen.append(obs.c_e) or 0.0, scenario, 300)
    assert (np.min(seen), np.mean(seen), np.max(seen)) == pytest.approx((-0.37, -0.225, -0.08), abs=0.015)
    assert len(set(np.round(seen, 6)[:, 0])) == values and traces.signals["c_e"] == pytest.approx(-2)


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    "content",
    [pickle.dumps(Payload()), pickle.dumps({"linear": {"w": np.zeros(3), "b": np.zeros(3)}}, 4), b"", b"\x93NUMPY"],
)
def test_any_other_content_is_refused_unrun(refused, content):
    path = Path("clone", FILES["rocbf_full"])
    path.parent.mkdir(parents=True)
    path.write_bytes(content)
    assert "not one of the authors' barriers" in refused("run", "rocbf=clone", "controllers=[rocbf_full]")
    assert not Path("ran").exists()


def test_without_a_clone_it_says_how_to_get_one(refused):
    for more in ([], ["rocbf=."]):
        assert "git clone" in refused("run", "controllers=[rocbf_full]", *more)
