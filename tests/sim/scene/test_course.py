import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stlrisk.experiments import load_scenario
from stlrisk.sim import Course, SimError, course_from_waypoints
from stlrisk.sim.scene.waypoints import deviation


def errors_along(course, poses):
    progress = np.zeros(1, np.int64)
    return np.array([np.ravel(course.errors(np.array([pose]), progress)[:3]) for pose in poses])


@given(st.sampled_from([-1, 1]), st.floats(0, 15), st.floats(-3, 3), st.floats(-3, 3), st.integers(-2, 2))
def test_errors_on_a_circle_in_closed_form(side, s, c_e, theta_e, turns):
    radius, angle = 20 - side * c_e, s / 20
    pose = (
        radius * math.sin(angle),
        side * (20 - radius * math.cos(angle)),
        side * angle + theta_e + 2 * math.pi * turns,
    )
    found = Course.from_segments([(40, side / 20)]).errors(np.array([pose]), np.array([3]))
    assert (found.c_e[0], found.theta_e[0]) == pytest.approx((c_e, theta_e), abs=1e-4)
    assert found.ahead[0] == pytest.approx([20 * math.sin(6.26 / 20), side * 20 * (1 - math.cos(6.26 / 20))], abs=1e-3)


def test_the_double_left_turn_follows_the_authors_path(shared):
    points = np.loadtxt(shared("courses/town06_loop.csv"), delimiter=",", skiprows=1)
    assert deviation(load_scenario().course, points[80:980]) < 0.15


@pytest.mark.parametrize("name", ["town06_loop", "town06_test_bend"])
def test_real_waypoints_give_usable_curvature(shared, name):
    points = np.loadtxt(shared(f"courses/{name}.csv"), delimiter=",", skiprows=1)
    course = course_from_waypoints(points)
    assert deviation(course, points) < 0.15 and np.abs(course.nodes[:, 5]).max() < 0.12


@pytest.mark.parametrize(("spacing", "noise"), [(0.02, 0), (0.25, 0), (8, 0), (15, 0), (0.1, 0.1), (1, 0.05), (2, 0.3)])
@pytest.mark.parametrize("closed", [False, True])
def test_curvature_of_a_circle(spacing, noise, closed):
    angle = np.linspace(0, 2 * np.pi if closed else 4, round((188 if closed else 120) / spacing), endpoint=False)
    points = 30 * np.c_[np.sin(angle), np.cos(angle)] + np.random.default_rng(0).normal(0, noise, (len(angle), 2))
    course = course_from_waypoints(np.repeat(points, 1 + np.arange(len(points)) % 3, axis=0) + 5e6)
    assert course.closed == closed
    inner = slice(None) if closed else slice(100, -100)
    assert np.abs(course.nodes[inner, 5] + 1 / 30).max() < (0.007 if noise else 0.003)
    assert course.length == pytest.approx(30 * (2 * np.pi if closed else angle[-1]), abs=1)


def test_a_long_gap_between_dense_stretches_is_straight():
    nodes = Course.from_segments([(30, 0.05), (100, 0), (30, -0.05)]).nodes[:, :2]
    assert deviation(course_from_waypoints(np.r_[nodes[:301], nodes[1300:]]), nodes) < 0.1


def test_a_car_keeps_to_its_own_stretch_of_a_figure_of_eight_for_two_laps():
    angle = np.linspace(0, 2 * np.pi, 300)
    course = course_from_waypoints(np.c_[60 * np.cos(angle), 25 * np.sin(2 * angle)])
    x, y, heading, cos, sin, _ = np.tile(course.nodes[::3], (2, 1)).T
    errors = errors_along(course, np.c_[x - 1.5 * sin, y + 1.5 * cos, heading])
    assert course.closed and np.abs(errors[:, :2] - [1.5, 0]).max() < 1e-3


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[48.1, 11.5], [48.101, 11.502]], "latitude"),
        ([[0, 0], [np.nan, 1]], "finite"),
        ([[0, 0], [1e7, 0]], "limit"),
        ([[0, 0], [10, 0], [30, 0], [20, 0], [40, 0]], "driving order"),
    ],
)
def test_bad_waypoints(points, message):
    with pytest.raises(SimError, match=message):
        course_from_waypoints(points)
