"""Courses that follow a lane of an OpenDRIVE map. Needs the carla package, but no server."""

import math
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..course import MAX_LENGTH, Course
from ..errors import SimError, require
from ..waypoints import course_from_waypoints
from .settings import require_package

_STEP = 2.0  # m


def _turn(waypoint: Any, degrees: float) -> float:
    return abs(math.remainder(waypoint.transform.rotation.yaw - degrees, 360))


def follow_lane(opendrive: str, start: Sequence[float], length: float) -> Course:
    """The centre of the lane nearest `start` (x, y, heading in degrees), taking the straightest way at forks."""
    require(2 * _STEP <= length <= MAX_LENGTH, "scenario.course.follow_lane", length, "between 4 m and 50 km")
    require_package()
    import carla

    try:
        has_roads = ElementTree.fromstring(opendrive).find("road/planView/geometry") is not None
        road_map = carla.Map("course", opendrive) if has_roads else None
    except (ElementTree.ParseError, RuntimeError) as error:
        raise SimError(f"the map is not valid OpenDRIVE: {error}") from None
    place = carla.Location(float(start[0]), float(start[1]), 0.0)
    waypoint = road_map and road_map.get_waypoint(place)
    if not waypoint or waypoint.transform.location.distance_2d(place) > 5:
        raise SimError(f"no driving lane lies within 5 m of ({start[0]:g}, {start[1]:g}); set scenario.course.start")
    if _turn(waypoint, start[2]) > 90:
        raise SimError(
            f"the lane at ({start[0]:g}, {start[1]:g}) runs at {waypoint.transform.rotation.yaw % 360:.0f} degrees, "
            f"against the heading {start[2]:g} in scenario.course.start; turn round or move to the other lane"
        )
    path = [waypoint]
    while (len(path) - 1) * _STEP < length:
        heading = path[-1].transform.rotation.yaw
        options = path[-1].next(_STEP)
        if not options:
            raise SimError(f"the lane ends after {(len(path) - 1) * _STEP:g} m; shorten scenario.course.follow_lane")
        # Branches start out parallel, so judge each by where it points further on.
        path.append(min(options, key=lambda w: min(_turn(far, heading) for far in w.next(12.0) or [w])))
    return course_from_waypoints(np.array([(w.transform.location.x, w.transform.location.y) for w in path]), False)
