"""Courses, scenarios, and the episode loop with its two back ends."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

_HOMES = {
    "Controller": "controller",
    "ControllerError": "errors",
    "Course": "course",
    "Disturbances": "scenario",
    "Initial": "scenario",
    "Noise": "scenario",
    "Observation": "controller",
    "Scenario": "scenario",
    "SimError": "errors",
    "Traces": "traces",
    "course_from_waypoints": "waypoints",
    "simulate": "simulation",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Imports on first use, so that an error can be raised without waiting for Numba."""
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
