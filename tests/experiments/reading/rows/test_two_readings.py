"""What could be read two ways is refused with the key that settles it, and every result says what was read."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import written

from stlrisk.experiments import InputError, score
from stlrisk.experiments.reading.waypoints import read_waypoints

pytestmark = pytest.mark.usefixtures("cases", "no_report")
SPEED = ("formula=G[0,2](speed <= 30)", "tracking=false")
SLOWS = ("formula=F[1,3](speed <= 30)", "tracking=false")


def robustness(path, *arguments):
    return pd.read_csv(score(f"traces={path}", *arguments).folder / "robustness.csv")["robustness"].tolist()


def log(header, *rows):
    return written("\n".join([header, *(",".join(map(str, row)) for row in rows)]), "log.csv")


def test_microseconds_are_not_taken_for_seconds(refused, printed):
    assert "time_unit=ms, us or ns" in refused("score", "traces=logs/microseconds.csv", *SPEED)
    assert robustness("logs/microseconds.csv", *SPEED, "time_unit=us") == [-15]
    output = printed("score", "traces=logs/microseconds.csv", *SPEED, "time_unit=s")
    assert "Warning: Spec formula has the window [0,2], which is shorter than the time step of 500000 s" in output


def test_nor_in_an_irregular_log_or_in_one_file_of_several(refused):
    irregular = log("t,speed", (0, 10), (310, 45), (1200, 20), (2900, 20))
    assert "time_unit" in refused("score", f"traces={irregular}", *SPEED)
    assert robustness(irregular, *SPEED, "time_unit=ms") == [-15]
    for name, step in (("a", 1), ("b", 1), ("c", 1000)):
        written(f"t,speed\n0,10\n{step},45\n{2 * step},20", f"mixed/{name}.csv")
    assert "time_unit" in refused("score", "traces=mixed", *SPEED)


@pytest.mark.parametrize(
    ("header", "second"),
    [
        *((header, 1000) for header in ("Time [msec]", "millis", "time_millis", "timeMs", "t/ms", "t (milliseconds)")),
        *((header, 10**6) for header in ("time_usec", "TimeUS", "micros", "t [\u00b5s]")),
        ("stamp_nanosec", 10**9),
        ("time (min)", 1 / 60),
        ("hours", 1 / 3600),
    ],
)
def test_units_in_headers(printed, header, second):
    path = log(f"{header},speed", (0, 10), (second, 45), (2 * second, 20))
    output = printed("score", f"traces={path}", *SPEED, f"columns.t={header}", "out=out")
    assert "Read 1 episode, lasting 2 s, with a time step of 1 s; times were read as" in output
    assert "as the header says" in output and pd.read_csv("out/robustness.csv")["robustness"][0] == -15


@pytest.mark.parametrize("header", ["time [ticks]", "Time (0.1 s)", "time_10ms", "frame", "t [m]"])
def test_an_unknown_unit_is_refused(refused, header):
    path = log(f"{header},speed", (0, 10), (1, 45), (2, 20))
    assert "set time_unit" in refused("score", f"traces={path}", *SPEED, f"columns.t={header}")
    assert robustness(path, *SPEED, f"columns.t={header}", "time_unit=s") == [-15]


def test_the_case_with_msec():
    assert robustness("logs/msec_header.csv", *SPEED, "columns.t=Time [msec]") == [-15]
    assert robustness("logs/msec_header.csv", *SPEED) == [-15]


def test_a_run_column_tells_drives_apart(refused):
    assert robustness("logs/run_column.csv", *SLOWS) == [-15, 18]
    in_turn = log("trial,t,speed", (1, 0, 10), (1, 2, 10), (2, 4, 10), (2, 6, 45))
    message = refused("score", f"traces={in_turn}", *SPEED)
    assert "'columns.episode=trial'" in message and "columns.episode=null" in message
    assert robustness(in_turn, *SPEED, "columns.episode=trial") == [20, -15]
    assert robustness(in_turn, *SPEED, "columns.episode=null") == [20]


def test_appended_drives_are_refused(refused):
    assert "row 6: time starts again" in refused("score", "traces=logs/appended_runs.csv", *SLOWS)
    assert robustness("logs/appended_runs.csv", *SLOWS, "sort_rows=true") == [20]
    half_a_step_apart = log("episode,t,speed", *((1, t, 10) for t in (0, 1, 2, 3, 0.5, 1.5, 2.5, 3.5)))
    assert "time starts again" in refused("score", f"traces={half_a_step_apart}", *SLOWS)


@pytest.mark.parametrize("order", [(0, 1, 3, 2, 4, 5), (3, 4, 5, 0, 1, 2), (5, 4, 3, 2, 1, 0), (0, 2, 3, 4, 1, 5)])
def test_one_drive_out_of_order_is_sorted(order):
    assert robustness(log("t,speed", *((t, 29 + t) for t in order)), *SPEED) == [-1]


@pytest.mark.parametrize(
    ("header", "rows", "words"),
    [
        ("t,speed", [(0.001, 10), (3.002, 45), (0.003, 10), (3.004, 12)], "as two drives would be"),
        ("controller,t,speed", [("a", 0, 1), ("a", 1, 1), ("Total", 1, 2)], "row of totals"),
        ("episode,t,speed", [("run 1", 0, 1), ("Run1", 0, 1)], "were taken as two episodes"),
        ("policy,t,speed", [("a", 0, 1), ("b", 1, 1)], "'columns.controller=policy'"),
        ("collision,t,speed", [(0, 0, 1), (1, 1, 1)], "'columns.crashed=collision'"),
    ],
)
def test_warnings(printed, header, rows, words):
    output = printed("score", f"traces={log(header, *rows)}", "formula=speed < 30", "tracking=false")
    assert words in output.partition("Certified safe: ")[2].partition("\n\n")[0]


def test_labels_that_differ_in_case(printed):
    assert "'Stanley' and 'stanley' were taken as two" in printed("score", "traces=logs/label_case.csv", *SPEED)


def test_a_signal_with_an_operators_name(refused):
    path = log("t,Y,y_ref", (0, 10, 1), (1, 10, 1))
    assert "'columns.NAME=Y'" in refused("score", f"traces={path}", "formula=G(Y - y_ref < 0.5)")
    assert robustness(path, "formula=G(lateral - y_ref < 0.5)", "columns.lateral=Y", "tracking=false") == [-8.5]


def test_a_course_with_y_up_is_refused_and_one_with_heights_or_headings_is_not():
    points = np.loadtxt("courses/y_up.csv", delimiter=",")
    written("x,y,z\n" + Path("courses/y_up.csv").read_text(), "named.csv")
    for path in ("courses/y_up.csv", "named.csv"):
        with pytest.raises(InputError, match="ground plane"):
            read_waypoints(Path(path))
    ground = points[:, [0, 2]]
    heading = np.degrees(np.arctan2(*np.gradient(ground, axis=0).T[::-1]))
    for third in (np.sin(ground[:, 0] / 9), heading):
        np.save("course.npy", np.column_stack([ground, third]))
        assert (read_waypoints(Path("course.npy")) == ground).all()
