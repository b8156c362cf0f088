"""The one episode loop, as an object that is reset and stepped. Every back end runs under it."""

import numpy as np

from ..arrays import Bools, Floats
from ..errors import SimError, SimulatorFailure, require
from ..scene.course import Errors
from ..scene.draws import Draws
from ..scene.scenario import Scenario
from ..traces import NEVER, SignalLog, Traces, ended_at, sample_times
from .actuator import Actuator, limited
from .controller import STATES, Observation
from .crashes import CrashRule
from .sensors import Sensors
from .vehicles import State, Vehicles

SIGNALS = (*STATES, "u", "x", "y")
"""What the traces of a car hold."""
MEASURED = (*STATES, "x", "y")


class Episode:
    """One episode for each of a batch of cars, in lockstep. A crashed car stands still while the others go on.

    Call `reset`, then `step` until `done`, and then `finish` for the traces.
    """

    moving: Bools  # (batch,): the cars that have not crashed
    state: State  # this and `errors` are the truth at the current sample, which is not for controllers
    errors: Errors

    def __init__(self, scenario: Scenario, vehicles: Vehicles, camera: tuple[int, int] | None = None) -> None:
        self._scenario = scenario
        self._vehicles = vehicles
        self._camera = camera
        self._times = sample_times(scenario.samples, scenario.dt)
        self.done = True  # every car has crashed, or the last sample has had its command

    def reset(self, draws: Draws) -> Observation:
        """Start one car for each row of `draws`, which hold all that is random in the episode."""
        scenario = self._scenario
        batch = len(draws.episodes)
        most = self._vehicles.batch_limit
        require(1 <= batch <= most, "the number of cars", batch, f"between 1 and {most} on this simulator")
        draws.check(scenario)
        self._numbers = draws.episodes
        self._actuator = Actuator(scenario, draws)
        self._sensors = Sensors(scenario, draws)
        self._crashes = CrashRule(scenario, batch)
        self._log = SignalLog(MEASURED, batch, scenario.samples)
        self._commands = np.zeros((scenario.samples, batch))
        self._progress = np.zeros(batch, np.int64)
        self._simulator_failed = False
        self.sample = 0
        poses = scenario.course.start_poses(*draws.start_errors(scenario))
        if scenario.initial.point == "origin":
            heading = poses[:, 2]
            poses[:, :2] -= self._vehicles.rear_axle(scenario) * np.column_stack([np.cos(heading), np.sin(heading)])
        return self._arrive(_require_finite(self._vehicles.reset(scenario, poses, draws.lighting, self._camera), 0.0))

    def step(self, angles: Floats) -> Observation:
        """Steer by `angles`, (batch,) radians, for one time step. At the last sample they are only logged."""
        if self.done:
            raise SimError("the episode is over; call reset to start another")
        command = self._commands[self.sample]
        np.copyto(command, limited(angles), where=self.moving)
        if self.sample + 1 == len(self._times):
            self.done = True
            return self._seen
        wheels = self._actuator.turn(command, self.sample)
        try:
            state = _require_finite(self._vehicles.step(wheels, self.moving), self._times[self.sample + 1])
        except SimulatorFailure as failure:
            self._end_after_failure(failure)
            return self._seen
        self.sample += 1
        self._commands[self.sample] = command  # a crashed car keeps its last
        return self._arrive(state)

    def finish(self) -> Traces:
        """Return the traces of a finished episode, with any collision that was reported late."""
        if not self.done:
            raise SimError("the episode is not over; step it until it is done")
        if not self._simulator_failed:
            try:
                self._crashes.record(self._vehicles.finish())
            except SimulatorFailure as failure:
                self._end_after_failure(failure)
        signals = self._log.signals() | {"u": np.ascontiguousarray(self._commands.T)}
        return ended_at(self._crashes.sample, self._numbers, self._times, {name: signals[name] for name in SIGNALS})

    def _end_after_failure(self, failure: SimulatorFailure) -> None:
        """End the episode if every car had crashed before the simulator failed. Otherwise it is lost."""
        if failure.collision is not None:
            self._crashes.record(np.array([min(failure.collision, self.sample)]))
        self.moving = self._crashes.moving
        if self.moving.any():
            raise failure
        self._simulator_failed = True
        self.done = True

    def _arrive(self, state: State) -> Observation:
        """Log the state at the current sample, check it for crashes, and return what the controller sees."""
        self._log.append(*self._measure(state))
        self._crashes.watch(state, self.errors, self.sample)
        self.moving = self._crashes.moving
        self.done = not self.moving.any()
        t = float(self._times[self.sample])
        self._seen = self._sensors.observe(state, self.errors, self.sample, t, self._commands[self.sample], self.moving)
        return self._seen

    def _measure(self, state: State) -> tuple[Floats, ...]:
        """Keep the state and its errors against the course, and return the `MEASURED` signals."""
        self.state = state
        self.errors = errors = self._scenario.course.errors(state.poses, self._progress)
        return errors.c_e, errors.theta_e, state.v, state.d, errors.curvature * state.v, *state.poses.T[:2]


def _require_finite(state: State, t: float) -> State:
    if not (np.isfinite(state.poses).all() and np.isfinite(state.v).all()):
        failure = SimulatorFailure(f"the simulator reported a state that is not a number at t = {t:g} s")
        if (state.collision != NEVER).all():
            failure.collision = int(state.collision.max())
        raise failure
    return state
