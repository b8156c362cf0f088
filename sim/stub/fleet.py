"""A batch of the stub's cars in which each starts its next episode as soon as its last one ends, for training."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..loop.actuator import limited
from ..loop.commands import Command
from ..loop.controller import Observation
from ..loop.episode import MEASURED, SIGNALS, Episode
from ..loop.vehicles import State
from ..scene.course import Errors
from ..scene.draws import Draws
from ..scene.scenario import Scenario
from ..traces import NEVER, Traces, ended_at
from .cars import StubVehicles


class Fleet(Episode):
    """An `Episode` whose cars each have a clock of their own. Each drives exactly as it would in lockstep.

    After every `step`, the cars that have `ended` must be given a `restart`. Observations have no common `t`.
    """

    ended: Bools  # (batch,): crashed or arrived, or the last sample has had its command

    def __init__(self, scenario: Scenario) -> None:
        self._stub = StubVehicles()
        super().__init__(scenario, self._stub)

    def reset(self, draws: Draws) -> Observation:
        batch = len(draws.episodes)
        self._cars = np.arange(batch)
        self._ages = np.zeros(batch, np.int64)  # each car's sample
        self._signals = np.zeros((len(MEASURED), self._scenario.samples, batch))
        self._crash = np.full(batch, NEVER)
        self._has_moved = np.ones(batch, bool)
        self.ended = np.zeros(batch, bool)
        return super().reset(draws)

    def step(self, command: Command | Floats) -> Observation:
        now = self._ages, self._cars
        command = self._as_command(command)
        angles = np.where(self.moving, limited(command.steer), self._commands[now])
        pedals = np.where(self.moving, self._pedals_for(command), self._pedals[:, *now])
        self._commands[now] = angles
        self._pedals[:, *now] = pedals
        self._has_moved = self.moving & (self._ages + 1 < len(self._times))
        state = self._stub.step(self._controls(command, self._actuator.turn(angles, now), pedals), self._has_moved)
        self._ages = self._ages + self._has_moved
        self._commands[self._ages, self._cars] = angles
        self._pedals[:, self._ages, self._cars] = pedals
        obs = self._take_in(state)
        self.ended = ~self._has_moved | ~self.moving
        return obs

    def traces(self, rows: Ints) -> Traces:
        """Return the traces of the cars in `rows`, which must have ended."""
        logged = dict(zip(MEASURED, self._signals, strict=True)) | {"u": self._commands}
        logged["throttle"], logged["brake"] = self._pedals
        signals = {name: np.ascontiguousarray(logged[name][:, rows].T) for name in SIGNALS}
        return ended_at(self._crash[rows], self._numbers[rows], self._times, signals, self._arrival[rows])

    def restart(self, rows: Ints, draws: Draws) -> Observation:
        """Give these cars new episodes. Returns their first observation, without the other cars'."""
        fresh = Fleet(self._scenario)
        obs = fresh.reset(draws)
        self._stub.adopt(rows, fresh._stub)
        self._actuator.adopt(rows, fresh._actuator)
        self._sensors.adopt(rows, fresh._sensors)
        self._crashes.adopt(rows, fresh._crashes)
        self._numbers = self._numbers.copy()
        self.errors = Errors(*(values.copy() for values in self.errors))  # the last observation shares them
        for values, first in zip(self.errors, fresh.errors, strict=True):
            values[rows] = first
        logs = "_signals", "_commands", "_pedals"
        for name in (*logs, "_numbers", "_progress", "_ages", "_crash", "_arrival", "moving", "ended"):
            getattr(self, name)[..., rows] = getattr(fresh, name)
        return obs

    def _take_in(self, state: State) -> Observation:
        now = self._ages, self._cars
        values = np.array(self._measure(state))
        moved = np.flatnonzero(self._has_moved)
        self._signals[:, self._ages[moved], moved] = values[:, moved]
        self._crashes.watch(state, self.errors, 0)
        np.copyto(self._crash, self._ages, where=self._has_moved & ~self._crashes.moving)
        self.moving = self._crash == NEVER
        self._note_arrivals(self._ages)
        return self._sensors.observe(state, self.errors, now, np.nan, self._commands[now], self.moving)
