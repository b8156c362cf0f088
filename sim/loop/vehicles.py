"""What the episode loop needs of the stub's or CARLA's cars."""

from typing import NamedTuple, Protocol

from ..arrays import Bools, Floats, Ints, Pixels
from ..scene.scenario import Scenario
from .pedals import PedalControl


class State(NamedTuple):
    poses: Floats  # (batch, 3): the rear axle's x and y, and the heading in radians
    v: Floats
    d: Floats
    collision: Ints  # the sample of each car's first collision, or NEVER; it may be reported late
    images: Pixels | None
    pedals: Floats  # (2, batch): the throttle and the brake that the scenario's speed controller would now give


class Controls(NamedTuple):
    """What reaches a batch of cars for one step."""

    steer: Floats  # bicycle-model angles, or if `is_uncorrected`, CARLA's steer times 70 degrees
    is_uncorrected: bool = False
    pedals: Floats | None = None  # (2, batch): throttle and brake. None leaves them to the scenario's speed controller


class Vehicles(Protocol):
    batch_limit: int  # how many episodes it can drive at once

    def rear_axle(self, scenario: Scenario) -> float:
        """Metres from the car's origin back to its rear axle."""

    def reset(
        self, scenario: Scenario, poses: Floats, v: Floats, lighting: Ints, camera: tuple[int, int] | None
    ) -> State:
        """Put cars at `poses`, with the speeds `v`. `lighting` seeds each episode's lighting."""

    def pedal_control(self, scenario: Scenario) -> PedalControl:
        """Make what follows the accelerations or speeds that a controller commands, for one batch of episodes."""

    def step(self, controls: Controls, moving: Bools) -> State:
        """Advance one time step. Cars that are not `moving` have crashed or arrived."""

    def finish(self) -> Ints:
        """End the episodes, and return the sample of each car's first collision, even one that came late."""
