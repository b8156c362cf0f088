"""A simulator that is no car: the level of a tank with a random inflow, and valves that are named by their gains."""

from dataclasses import dataclass

import numpy as np

from stlrisk.sim.simulator import Rollout, Runner, SeededEpisodes, Simulator, TraceLayout
from stlrisk.sim.traces import Ending, from_episodes

STEPS = 10


@dataclass(frozen=True)
class Tank(Simulator, Runner):
    spread: float = 1.0
    brim: float = 100.0

    layout = TraceLayout("tank", "a model tank", ("level",), dt=0.5, samples=STEPS + 1, ends_early=True)

    @property
    def identity(self):
        return {"sim": {"name": "tank", **vars(self)}}

    def noise_size(self, controller):
        return STEPS

    def open(self, workplace, facts):
        return self

    def roll_out(self, controller, episodes, check):
        if isinstance(episodes, SeededEpisodes):
            inflows = [np.random.default_rng([episodes.seed, i]).standard_normal(STEPS) for i in episodes.numbers]
        else:
            inflows = episodes.normals
        levels = [self._fill(float(controller.name), inflow) for inflow in inflows]
        endings = [Ending.CRASHED if level[-1] > self.brim else Ending.TIME_UP for level in levels]
        return Rollout(from_episodes(episodes.numbers, 0.5, [{"level": level} for level in levels], endings))

    def _fill(self, gain, inflow):
        level = [0.0]
        while len(level) <= STEPS and level[-1] <= self.brim:
            level.append((1 - gain) * level[-1] + self.spread * inflow[len(level) - 1])
        return np.array(level)
