"""Follows a lane of an OpenDRIVE map, with no server."""

from __future__ import annotations

import math
from typing import Any
from xml.etree import ElementTree

import carla

from .errors import Refused

_STEP = 2.0  # m


def _degrees_off(waypoint: Any, degrees: float) -> float:
    return abs(math.remainder(waypoint.transform.rotation.yaw - degrees, 360))


def lane_points(opendrive: str, start: list[float], length: float) -> list[tuple[float, float]]:
    """List points along `length` m of the lane nearest `start` (x, y, heading in degrees)."""
    try:
        has_roads = ElementTree.fromstring(opendrive).find("road/planView/geometry") is not None
        road_map = carla.Map("course", opendrive) if has_roads else None
    except (ElementTree.ParseError, RuntimeError) as error:
        raise Refused(f"the map is not valid OpenDRIVE: {error}") from None
    place = carla.Location(float(start[0]), float(start[1]), 0.0)
    waypoint = road_map and road_map.get_waypoint(place)
    if not waypoint or waypoint.transform.location.distance_2d(place) > 5:
        raise Refused(f"no driving lane lies within 5 m of ({start[0]:g}, {start[1]:g}); set scenario.course.start")
    if _degrees_off(waypoint, start[2]) > 90:
        raise Refused(
            f"the lane at ({start[0]:g}, {start[1]:g}) runs at {waypoint.transform.rotation.yaw % 360:.0f} degrees, "
            f"against the heading {start[2]:g} in scenario.course.start; turn round or move to the other lane"
        )
    path = [waypoint]
    while (len(path) - 1) * _STEP < length:
        heading = path[-1].transform.rotation.yaw
        options = path[-1].next(_STEP)
        if not options:
            raise Refused(f"the lane ends after {(len(path) - 1) * _STEP:g} m; shorten scenario.course.follow_lane")
        # Branches start out parallel, so judge each by where it points further on.
        path.append(min(options, key=lambda w: min(_degrees_off(far, heading) for far in w.next(12.0) or [w])))
    return [(each.transform.location.x, each.transform.location.y) for each in path]
