"""The one episode loop, as an object that is reset and stepped. Every back end runs under it."""

import math

import numpy as np

from ..arrays import Bools, Floats, Ints, compiled
from ..errors import SimError, SimulatorFailure, require
from ..scene.course import Errors
from ..scene.draws import Draws
from ..scene.scenario import Scenario
from ..traces import NEVER, SignalLog, Traces, ended_at, sample_times
from .actuator import Actuator, limited
from .commands import STEER, Command
from .controller import STATES, Observation
from .crashes import CrashRule
from .sensors import Sensors
from .vehicles import Controls, State, Vehicles

FIRST_SIGNALS = (*STATES, "u", "x", "y")
"""What the traces of a car held in folders of formats 1 and 2."""
SIGNALS = (*FIRST_SIGNALS, "throttle", "brake", "progress")
"""What the traces of a car hold."""
MEASURED = (*STATES, "x", "y", "progress")


class Episode:
    """One episode for each of a batch of cars, in lockstep. A crashed car stands still while the others go on.

    A car whose speed is commanded stops likewise when it arrives at the end of an open course. One that is only
    steered goes straight on.

    Call `reset`, then `step` until `done`, and then `finish` for the traces.
    """

    moving: Bools  # (batch,): the cars that have neither crashed nor arrived
    state: State  # this and `errors` are the truth at the current sample, which is not for controllers
    errors: Errors

    def __init__(self, scenario: Scenario, vehicles: Vehicles, camera: tuple[int, int] | None = None) -> None:
        self._scenario = scenario
        self._vehicles = vehicles
        self._camera = camera
        self._times = sample_times(scenario.samples, scenario.dt)
        self.done = True  # no car is moving, or the last sample has had its command

    @property
    def crashed(self) -> Bools:
        crashed: Bools = ~self.moving & (self._arrival == NEVER)
        return crashed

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
        self._pedals = np.zeros((2, scenario.samples, batch))
        self._pedal_control = self._vehicles.pedal_control(scenario)
        self._commands_speed = False
        self._arrival = np.full(batch, NEVER)  # the sample of each car's
        self._progress = np.zeros(batch, np.int64)
        self._simulator_failed = False
        self.sample = 0
        poses = scenario.course.start_poses(*draws.start_errors(scenario))
        if scenario.initial.point == "origin":
            heading = poses[:, 2]
            poses[:, :2] -= self._vehicles.rear_axle(scenario) * np.column_stack([np.cos(heading), np.sin(heading)])
        state = self._vehicles.reset(scenario, poses, draws.start_speeds(scenario), draws.lighting, self._camera)
        return self._take_in(_require_finite(state, 0.0))

    def step(self, command: Command | Floats) -> Observation:
        """Follow a command, or (batch,) steering angles, for one time step. At the last sample it is only logged."""
        if self.done:
            raise SimError("the episode is over; call reset to start another")
        command = self._as_command(command)
        angles = self._commands[self.sample]
        pedals = self._pedals[:, self.sample]
        _log_command(self._commands, self._pedals, self.sample, command.steer, self._pedals_for(command), self.moving)
        if self.sample + 1 == len(self._times):
            self.done = True
            return self._seen
        controls = self._controls(command, self._actuator.turn(angles, self.sample), pedals)
        try:
            state = _require_finite(self._vehicles.step(controls, self.moving), self._times[self.sample + 1])
        except SimulatorFailure as failure:
            self._end_after_failure(failure)
            return self._seen
        self.sample += 1
        return self._take_in(state)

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
        signals["throttle"], signals["brake"] = np.ascontiguousarray(self._pedals.transpose(0, 2, 1))
        in_order = {name: signals[name] for name in SIGNALS}
        return ended_at(self._crashes.sample, self._numbers, self._times, in_order, self._arrival)

    def _as_command(self, given: Command | Floats) -> Command:
        """Take plain angles as a command, and note whether the speed is commanded."""
        command = given if isinstance(given, Command) else Command(STEER, given[None])
        if command.values.shape[1:] != self.moving.shape:  # compiled code would read past its end
            command = command._replace(values=np.broadcast_to(command.values, (len(command.keys), len(self.moving))))
        self._commands_speed = command.keys != STEER
        return command

    def _pedals_for(self, command: Command) -> Floats:
        return self._pedal_control.pedals(command, self.state.v) if self._commands_speed else self.state.pedals

    def _controls(self, command: Command, wheels: Floats, pedals: Floats) -> Controls:
        steering = self._scenario.steering
        is_uncorrected = steering == "uncorrected" or (steering == "as_given" and command.is_carlas_steer)
        return Controls(wheels, is_uncorrected, self._actuator.press(pedals) if self._commands_speed else None)

    def _note_arrivals(self, sample: int | Ints) -> None:
        """Stop the moving cars that have reached the end of the course, if their speed is commanded."""
        course = self._scenario.course
        if self._commands_speed and not course.closed:
            is_on_its_way = self.moving & (self._arrival == NEVER)
            is_at_the_end = self.errors.station >= course.length
            np.copyto(self._arrival, sample, where=is_on_its_way & is_at_the_end)
            self.moving = is_on_its_way & ~is_at_the_end

    def _end_after_failure(self, failure: SimulatorFailure) -> None:
        """End the episode if every car had crashed before the simulator failed. Otherwise it is lost."""
        if failure.collision is not None:
            self._crashes.record(np.array([min(failure.collision, self.sample)]))
        self.moving = self._crashes.moving
        if self.moving.any():
            raise failure
        self._simulator_failed = True
        self.done = True

    def _take_in(self, state: State) -> Observation:
        """Log the state at the current sample, check for crashes and arrivals, and return what the controller sees."""
        self._log.append(*self._measure(state))
        self._crashes.watch(state, self.errors, self.sample)
        self.moving = self._crashes.moving
        self._note_arrivals(self.sample)
        self.done = not np.count_nonzero(self.moving)
        t = float(self._times[self.sample])
        self._seen = self._sensors.observe(state, self.errors, self.sample, t, self._commands[self.sample], self.moving)
        return self._seen

    def _measure(self, state: State) -> tuple[Floats, ...]:
        """Keep the state and its errors against the course, and return the `MEASURED` signals."""
        self.state = state
        self.errors = errors = self._scenario.course.errors(state.poses, self._progress)
        return (
            errors.c_e,
            errors.theta_e,
            state.v,
            state.d,
            errors.curvature * state.v,
            state.poses[:, 0],
            state.poses[:, 1],
            errors.station,
        )


@compiled
def _log_command(commands: Floats, pedals: Floats, sample: int, steer: Floats, pressed: Floats, moving: Bools) -> None:
    """Log each moving car's command at this sample, and at the next, where it stays if the car stops."""
    for at in range(sample, min(sample + 2, len(commands))):
        for car in range(len(moving)):
            angle = limited(steer[car])
            commands[at, car] = angle if moving[car] else commands[sample, car]
            pedals[0, at, car] = pressed[0, car] if moving[car] else pedals[0, sample, car]
            pedals[1, at, car] = pressed[1, car] if moving[car] else pedals[1, sample, car]


@compiled
def _are_finite(poses: Floats, v: Floats) -> bool:
    are_finite = True
    for car in range(len(v)):
        for value in (poses[car, 0], poses[car, 1], poses[car, 2], v[car]):
            are_finite &= math.isfinite(value)
    return are_finite


def _require_finite(state: State, t: float) -> State:
    if not _are_finite(state.poses, state.v):
        failure = SimulatorFailure(f"the simulator reported a state that is not a number at t = {t:g} s")
        if (state.collision != NEVER).all():
            failure.collision = int(state.collision.max())
        raise failure
    return state
