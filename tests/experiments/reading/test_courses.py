"""Course files from other tools: with headings, at 1:10, and right-handed."""

from pathlib import Path

import numpy as np
import pytest
from commands import written

from stlrisk.experiments import InputError
from stlrisk.experiments.reading.waypoints import load_waypoints
from stlrisk.sim import course_from_waypoints
from stlrisk.sim.scene.waypoints import fit_warnings

pytestmark = pytest.mark.usefixtures("cases")
ANGLE = np.linspace(0, 2 * np.pi, 300, endpoint=False)
OVAL = np.c_[12 * np.cos(ANGLE), 5 * np.sin(ANGLE)]  # its tightest radius is 25 / 12 m
ZEROS = np.zeros(len(OVAL))


def saved(columns, header="", delimiter=", "):
    np.savetxt("course.csv", np.column_stack(columns), delimiter=delimiter, header=header)
    return Path("course.csv")


def test_four_columns_with_a_heading():
    x, y, z, yaw = np.loadtxt("courses/x_y_z_yaw.csv", delimiter=",").T
    assert (load_waypoints(Path("courses/x_y_z_yaw.csv")) == np.c_[x, y]).all()
    for columns in ([x, y, np.sin(x / 9), np.degrees(yaw)], [x, y, yaw, z + 5]):
        assert (load_waypoints(saved(columns)) == np.c_[x, y]).all()
    assert (load_waypoints(saved([x, z, z, z])) == np.c_[x, z]).all()


def test_four_columns_that_may_be_something_else():
    x, y, z, yaw = np.loadtxt("courses/x_y_z_yaw.csv", delimiter=",").T
    count = np.arange(len(x))
    for columns in ([x, z, y, yaw], [x, z, y, z], [z, z, x, z], [count, x, y, z], [x, np.sin(x / 9), y, yaw]):
        with pytest.raises(InputError, match="ground plane"):
            load_waypoints(saved(columns))


@pytest.mark.parametrize(
    ("columns", "header", "delimiter"),
    [
        ([OVAL, ZEROS + 1.1, ZEROS + 1.1], "x_m, y_m, w_tr_right_m, w_tr_left_m", ", "),
        ([ANGLE, OVAL, *[ZEROS] * 4], "17b4\n603f\ns_m; x_m; y_m; psi_rad; kappa_radpm; vx_mps; ax_mps2", "; "),
    ],
)
def test_an_f1tenth_track_needs_its_scale(columns, header, delimiter):
    path = saved(columns, header, delimiter)
    with pytest.raises(InputError, match=r"scenario\.course\.scale=10"):
        load_waypoints(path)
    points = load_waypoints(path, scale=10)
    assert points == pytest.approx(10 * OVAL)
    assert fit_warnings(course_from_waypoints(points), points, "course.csv") == []


def test_a_gentle_model_track_is_known_by_its_width():
    header = "x_m,y_m,w_tr_right_m,w_tr_left_m"
    with pytest.raises(InputError, match=r"2\.2 m wide"):
        load_waypoints(saved([5 * OVAL, ZEROS + 1.1, ZEROS + 1.1], header))
    assert load_waypoints(saved([5 * OVAL, ZEROS + 5, ZEROS + 5], header)) == pytest.approx(5 * OVAL)


def test_any_other_tight_course_gets_a_warning():
    points = load_waypoints(saved([OVAL], "x, y"))
    assert "scenario.course.scale=10" in fit_warnings(course_from_waypoints(points), points, "course.csv")[-1]


def test_a_right_handed_left_turn_is_a_left_turn_once_mirrored():
    course = course_from_waypoints(load_waypoints(saved([10 * OVAL]), mirror=True))
    assert (course.nodes[:, 5] < 0).all()


def test_bad_scales_and_units():
    for scale in (0, -1, np.inf):
        with pytest.raises(InputError, match="above 0"):
            load_waypoints(saved([OVAL]), scale)
    with pytest.raises(InputError, match="not in metres"):
        load_waypoints(Path(written("x,y\n[mm],[mm]\n0,0\n9000,0", "course.csv")))
