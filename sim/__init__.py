"""Simulators. `System` adds one of your own, and the built-in car is public here too."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import ControllerError, SimError
    from .loop.controller import Controller, Observation
    from .scene.course import Course
    from .scene.scenario import Disturbances, Initial, Noise, Scenario
    from .scene.waypoints import course_from_waypoints
    from .simulation import simulate
    from .system import Signals, System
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
    "Signals",
    "SimError",
    "System",
    "Traces",
    "course_from_waypoints",
    "simulate",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import a public name on first use, so that an error can be raised without waiting for Numba."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        by_cost = ("errors", "system", "traces", "scene.scenario", "scene.waypoints", "loop.controller", "simulation")
        modules = (import_module(f".{module}", __name__) for module in by_cost)
        return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
