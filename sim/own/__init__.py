"""A user's own simulator, in a process of its own: a Gymnasium environment, or a function that runs an episode."""

from .function_system import FunctionSystem
from .gym_system import GymSystem

__all__ = ["FunctionSystem", "GymSystem"]
