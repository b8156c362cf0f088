"""The pose, the path and the last command, against the traces and plain geometry."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from stlrisk.sim import ControllerError, Course, Disturbances, Observation, Scenario, simulate

RADIUS = 25
CIRCLE = Scenario(Course.from_segments([(120, 1 / RADIUS)]), duration=8)  # round (0, RADIUS)


def seen_in(scenario):
    seen = []

    def steer(obs):
        seen.append(obs)
        return 0.1 - 0.1 * obs.c_e - 0.8 * obs.theta_e

    return seen, simulate(steer, scenario, 4).signals


def over_time(seen, name):
    return np.column_stack([getattr(obs, name) for obs in seen])


def test_without_noise_they_are_the_truth():
    seen, true = seen_in(CIRCLE)
    for name in "xy":
        np.testing.assert_allclose(over_time(seen, name), true[name], atol=1e-4)
    np.testing.assert_equal(over_time(seen, "steer"), np.column_stack([np.zeros(4), true["u"][:, :-1]]))
    np.testing.assert_allclose(seen[-1].curvature, 1 / RADIUS)


@pytest.mark.parametrize(
    "noise", [Disturbances(cross_track_noise=0.3, heading_noise=0.1), Disturbances(camera_error="per_step")]
)
def test_the_pose_and_the_path_tell_what_the_noisy_errors_tell(noise):
    seen, true = seen_in(replace(CIRCLE, disturbances=noise))
    obs = seen[-1]
    assert np.abs(obs.c_e - true["c_e"][:, -1]).max() > 0.05
    np.testing.assert_allclose(RADIUS - np.hypot(obs.x, obs.y - RADIUS), obs.c_e, atol=1e-6)
    turned = np.arctan2(obs.x, RADIUS - obs.y)
    np.testing.assert_allclose(obs.heading - turned, obs.theta_e, atol=1e-6)
    further = turned[:, None] + np.array([0, 3, 20]) / RADIUS
    dx, dy = RADIUS * np.sin(further) - obs.x[:, None], RADIUS * (1 - np.cos(further)) - obs.y[:, None]
    cos, sin = np.cos(obs.heading)[:, None], np.sin(obs.heading)[:, None]
    np.testing.assert_allclose(
        obs.path([0, 3, 20]), np.stack([dx * cos + dy * sin, dy * cos - dx * sin], -1), atol=1e-6
    )
    np.testing.assert_allclose(obs.row(2).path([3]), obs.path([3])[2:3])
    assert true["c_e"][0, -1].tobytes() not in pickle.dumps(obs)


def test_an_open_course_goes_straight_on_and_a_closed_one_round():
    quarter = Course.from_segments([(np.pi / 2 * RADIUS, 1 / RADIUS)])
    np.testing.assert_allclose(quarter.at(np.array([-5, quarter.length + 5]))[0], [-5, 25 + 30j], atol=1e-6)
    whole = Course.from_segments([(2 * np.pi * RADIUS, 1 / RADIUS)])
    loop = Course(whole.nodes[:-1], whole.spacing, closed=True)
    np.testing.assert_allclose(loop.at(np.array([1.5, -0.5]) * loop.length)[0], 50j, atol=1e-6)


def test_the_released_constructor_still_works():
    obs = Observation(*np.ones((5, 2)), np.ones((2, 2)), 0.0, 0.05, None)
    assert replace(obs, t=1.0).row(1).ahead.shape == (1, 2)
    with pytest.raises(ControllerError, match="given a course"):
        obs.path([1])


def test_a_textbook_mpc_holds_the_course():
    steps, spacing = 8, 1.0
    ahead = spacing * np.arange(1, steps + 1)
    effect = np.tril(ahead[:, None] - ahead + spacing / 2) * spacing / 2.51  # of each angle on each sideways offset
    changes = np.eye(steps) - np.eye(steps, k=-1)
    solver = np.linalg.pinv(np.vstack([effect, changes]))

    def mpc(obs):
        wanted_changes = obs.steer[:, None] * np.eye(steps)[0]
        return np.hstack([obs.path(ahead)[:, :, 1], wanted_changes]) @ solver[0]

    assert np.abs(simulate(mpc, CIRCLE, 4).signals["c_e"][:, -1]).max() < 0.15
