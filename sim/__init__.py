"""Simulators. `system.py` says what the commands need of one, and the built-in car is public here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import ControllerError, SimError
    from .loop.controller import Controller, Observation
    from .scene.course import Course
    from .scene.scenario import Disturbances, Initial, Noise, Scenario
    from .scene.waypoints import course_from_waypoints
    from .simulation import simulate
    from .traces import Traces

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
    "Controller": "loop.controller",
    "ControllerError": "errors",
    "Course": "scene.course",
    "Disturbances": "scene.scenario",
    "Initial": "scene.scenario",
    "Noise": "scene.scenario",
    "Observation": "loop.controller",
    "Scenario": "scene.scenario",
    "SimError": "errors",
    "Traces": "traces",
    "course_from_waypoints": "scene.waypoints",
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
