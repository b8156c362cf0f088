"""Courses, scenarios, and the episode loop with its two back ends."""

from .controller import Controller, Observation
from .course import Course
from .errors import ControllerError, SimError
from .scenario import Disturbances, Initial, Noise, Scenario
from .simulation import simulate
from .traces import Traces
from .waypoints import course_from_waypoints

__all__ = [
    "Controller",
    "ControllerError",
    "Course",
    "Disturbances",
    "Initial",
    "Noise",
    "Observation",
    "Scenario",
    "SimError",
    "Traces",
    "course_from_waypoints",
    "simulate",
]
