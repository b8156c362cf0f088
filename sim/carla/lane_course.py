"""Courses that follow a lane of an OpenDRIVE map. Needs the carla package, but no server."""

from collections.abc import Sequence

from ..errors import require
from ..scene.course import MAX_LENGTH, Course
from ..scene.waypoints import course_from_waypoints
from .client_process import ClientProcess
from .settings import require_package


def follow_lane(opendrive: str, start: Sequence[float], length: float, python: str | None = None) -> Course:
    """Follow the centre of the lane nearest `start` (x, y, heading in degrees), going straightest at forks."""
    require(4 <= length <= MAX_LENGTH, "scenario.course.follow_lane", length, "between 4 m and 50 km")
    require_package(python)
    client = ClientProcess(lambda: False, python)
    try:
        points = client.call("lane_points", opendrive, list(map(float, start)), float(length), timeout=600)
    finally:
        client.close(timeout=5)
    return course_from_waypoints(points, closed=False)
