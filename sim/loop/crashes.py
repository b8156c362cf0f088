"""When an episode ends in a crash."""

import math

import numpy as np

from ..arrays import Bools, Floats, Ints, compiled
from ..scene.course import Errors
from ..scene.scenario import Scenario
from ..traces import NEVER, Ending, Traces, ended_at, first_true
from .vehicles import State

_BACKWARDS = math.pi / 2


def faces_backwards(theta_e: Floats) -> Bools:
    return np.abs(theta_e) > _BACKWARDS


class CrashRule:
    """A car crashes when it hits something, strays `off_road` metres from the course, or drives that far the wrong way.

    The wrong way is summed over the episode, so a car that spins on the spot crashes too.
    """

    def __init__(self, scenario: Scenario, batch: int) -> None:
        self._off_road = float(scenario.off_road)
        self._dt = scenario.dt
        self._wrong_way = np.zeros(batch)  # m
        self.sample: Ints = np.full(batch, NEVER)  # of each car's crash

    def watch(self, state: State, errors: Errors, sample: int) -> None:
        _watch(errors.c_e, errors.theta_e, state.v, self._dt, self._off_road, self._wrong_way, sample, self.sample)
        self.record(state.collision)

    def record(self, samples: Ints) -> None:
        np.minimum(self.sample, samples, out=self.sample)

    def adopt(self, rows: Ints, fresh: "CrashRule") -> None:
        """Restart the cars in `rows` with the state of `fresh`."""
        self._wrong_way[rows] = fresh._wrong_way
        self.sample[rows] = fresh.sample

    @property
    def moving(self) -> Bools:
        return np.equal(self.sample, NEVER)


@compiled
def _watch(
    c_e: Floats, theta_e: Floats, v: Floats, dt: float, off_road: float, wrong_way: Floats, sample: int, crash: Ints
) -> None:
    for car in range(len(crash)):
        if abs(theta_e[car]) > _BACKWARDS:
            wrong_way[car] += abs(v[car]) * dt
        if max(abs(c_e[car]), wrong_way[car]) > off_road:
            crash[car] = min(crash[car], sample)


def under_way(traces: Traces) -> Bools:
    """Which samples come before each car's crash or arrival."""
    return ~traces.crashed & (np.arange(len(traces.t)) < _arrivals(traces)[:, None])


def _arrivals(traces: Traces) -> Ints:
    return np.where(traces.endings == Ending.ARRIVED, traces.lengths - 1, NEVER)


def crash_margins(traces: Traces, dt: float, off_road: float) -> dict[str, Floats]:
    """How near each episode came to each way of crashing, by name. Below zero, it crashed in that way.

    A margin for the wrong way falls from 2 to 1 as the car turns round, and from 1 to 0 as it drives on.
    """
    c_e, theta_e, v = (traces.signals[name] for name in ("c_e", "theta_e", "v"))
    is_counted = faces_backwards(theta_e)
    is_counted[:, 1:] &= under_way(traces)[:, :-1]  # a car that has stopped only holds its last state
    wrong_way = np.abs(v).sum(axis=1, where=is_counted) * dt / off_road
    margins = {}
    for side, sign in (("left", -1), ("right", 1)):
        turned = (sign * theta_e).max(axis=1) / _BACKWARDS
        margins[f"off the road to the {side}"] = 1 - (sign * c_e).max(axis=1) / off_road
        margins[f"the wrong way, turning {side}"] = np.where(turned > 1, 1 - wrong_way, 2 - turned)
    return margins


def with_wrong_way_crashes(traces: Traces, dt: float, off_road: float) -> Traces:
    """End stored traces where the car had driven too far the wrong way, which folders of format 1 allowed."""
    backwards = faces_backwards(traces.signals["theta_e"])
    if not backwards.any():
        return traces
    wrong_way = np.cumsum(np.abs(traces.signals["v"]) * dt * backwards, axis=1)
    crash = first_true((wrong_way > off_road) | traces.crashed)
    signals = {name: values.copy() for name, values in traces.signals.items()}
    for row in np.flatnonzero(crash < first_true(traces.crashed)).tolist():
        for name in {"u", "throttle", "brake"} & set(signals):  # a crashed car gets no new command
            signals[name][row, crash[row]] = signals[name][row, max(crash[row] - 1, 0)]
    return ended_at(crash, traces.episodes, traces.t, signals, _arrivals(traces))
