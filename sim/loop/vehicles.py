"""What the episode loop needs of the stub's or CARLA's cars."""

from dataclasses import dataclass
from typing import Protocol

from ..arrays import Bools, Floats, Ints, Pixels
from ..scene.scenario import Scenario


@dataclass(frozen=True)
class State:
    poses: Floats  # (batch, 3): the rear axle's x and y, and the heading in radians
    v: Floats
    d: Floats
    collision: Ints  # the sample of each car's first collision, or NEVER; it may be reported late
    images: Pixels | None


class Vehicles(Protocol):
    batch_limit: int  # how many episodes it can drive at once

    def rear_axle(self, scenario: Scenario) -> float:
        """Metres from the car's origin back to its rear axle."""

    def reset(self, scenario: Scenario, poses: Floats, lighting: Ints, camera: tuple[int, int] | None) -> State:
        """Put cars at rest at `poses`. `lighting` seeds each episode's lighting."""

    def step(self, steer: Floats, moving: Bools) -> State:
        """Advance one time step. Cars that are not `moving` have crashed.

        `steer` holds bicycle-model angles, or with uncorrected steering, CARLA's steer times 70 degrees.
        """

    def finish(self) -> Ints:
        """End the episodes, and return the sample of each car's first collision, even one that came late."""
