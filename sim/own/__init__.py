"""A user's own simulator, in a process of its own: a Gymnasium environment, or a function that runs an episode."""

from .function_simulator import FunctionSimulator
from .gym_simulator import GymSimulator

__all__ = ["FunctionSimulator", "GymSimulator"]
