"""When an episode ends in a crash."""

import numpy as np

from .arrays import Bools, Ints
from .course import Errors
from .scenario import Scenario
from .vehicles import NEVER, State


class CrashRule:
    """A car crashes when it hits something or is over `off_road` metres from the course."""

    def __init__(self, scenario: Scenario, batch: int) -> None:
        self._off_road = scenario.off_road
        self.sample: Ints = np.full(batch, NEVER)  # of each car's crash

    @property
    def moving(self) -> Bools:
        moving: Bools = self.sample == NEVER
        return moving

    def watch(self, state: State, errors: Errors, sample: int) -> None:
        astray = np.abs(errors.c_e) > self._off_road
        self.record(np.where(astray, sample, NEVER))
        self.record(state.collision)

    def record(self, samples: Ints) -> None:
        self.sample = np.minimum(self.sample, samples)
