"""The settings of a training run."""

import math
from dataclasses import dataclass, replace

from stlrisk.sim import Noise, Scenario
from stlrisk.sim.errors import require

IMAGE_EVERY = 5
"""Samples between the camera frames that are kept."""


@dataclass(frozen=True)
class Recipe:
    """How much data to collect and how to fit the networks. configs/training/default.yaml explains each key."""

    drives: int
    camera_drives: int
    held_out: float
    imitation_steps: int
    barrier_steps: int
    perception_steps: int
    learning_rate: float
    delta_f: float
    delta_g: float
    gamma_safe: float
    gamma_unsafe: float
    gamma_dyn: float
    gradient_penalty: float
    weight_decay: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = 2 if name.endswith("drives") else 1 if name.endswith("steps") else 0
            require(least <= value < math.inf, f"training.{name}", value, f"{least} or more")
        require(0 < self.held_out <= 0.5, "training.held_out", self.held_out, "above 0 and at most 0.5")
        require(0 < self.learning_rate <= 1, "training.learning_rate", self.learning_rate, "above 0 and at most 1")


def weaving(scenario: Scenario) -> Scenario:
    """Add slow, strong steering noise and wide starts, so that the camera sees the road from all across it."""
    reach = min(2.0, scenario.off_road)
    return replace(
        scenario,
        initial=replace(scenario.initial, cross_track=(-reach, reach), heading=(-0.5, 0.5)),
        noise=Noise(0.06, 0.15, 1.5),
    )
