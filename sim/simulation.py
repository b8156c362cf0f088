"""Drives a controller through episodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Bools, Ints, Pixels
from .errors import ControllerError, require
from .loop.commands import Command, require_same_kind
from .loop.controller import Controller, Observation, Policy, describe, image_size, is_uncorrected, mount_of
from .loop.episode import Episode
from .loop.one_car import adapted
from .loop.vehicles import Vehicles
from .scene.draws import EVALUATION, Draws, draw
from .scene.scenario import Scenario
from .stub.cars import StubVehicles
from .traces import Recording, Traces, join


def simulate(
    controller: Controller,
    scenario: Scenario,
    episodes: int | Sequence[int],
    seed: int = 0,
    *,
    vehicles: Vehicles | None = None,
    name: str | None = None,
    stream: int = EVALUATION,
    recording: Recording | None = None,
) -> Traces:
    """Drive a controller in this process, many cars at once.

    It does not check that the cars are independent, and a random number that the controller draws once per call serves
    them all, unless it is from `obs.rng`. `stlrisk.experiments.run` takes care of both, so use that for any bound that
    you will rely on.

    Args:
        controller: a function from an `Observation` to (batch,) radians, or a class whose instances are such functions.
            It may be written for one car, with `math` and `if`. To command the speed too, it returns a dict of `steer`
            with `throttle` and `brake`, or `acceleration`, or `speed`.
        scenario: the course, the start and the noise.
        episodes: how many, or the numbers of those to drive.
        seed: with an episode's number, fixes its start, its noise and what `obs.rng` gives.
        vehicles: the simulator; the stub by default.
        name: what errors call the controller.
        stream: 0 for evaluation. Other streams give other episodes, for training.
        recording: asks for camera images to be kept.

    Returns:
        `Traces`, whose signals are (episodes, samples).

    >>> from stlrisk.sim import Course
    >>> scenario = Scenario(Course.from_segments([(200, 0)]), duration=20)
    >>> traces = simulate(lambda obs: -0.1 * obs.c_e - 0.8 * obs.theta_e, scenario, episodes=10)
    >>> bool(np.abs(traces.signals["c_e"][:, -1]).max() < 0.5)
    True
    """
    numbers = range(episodes) if isinstance(episodes, int | np.integer) else episodes
    require(len(numbers) > 0, "episodes", episodes, "at least 1")
    require(seed >= 0, "seed", seed, "0 or more")
    vehicles = vehicles or StubVehicles()
    name = name or str(getattr(controller, "__name__", type(controller).__name__))
    scenario = as_driven_by(controller, scenario)  # before drawing, since a camera model needs draws
    parts = []
    for first in range(0, len(numbers), vehicles.batch_limit):
        draws = draw(scenario, seed, stream, numbers[first : first + vehicles.batch_limit])
        parts.append(drive(controller, scenario, draws, vehicles, name, recording))
    return join(parts)


def drive(
    controller: Controller,
    scenario: Scenario,
    draws: Draws,
    vehicles: Vehicles | None = None,
    name: str = "",
    recording: Recording | None = None,
) -> Traces:
    """Drive one batch of episodes, whose random numbers are in `draws`. The other arguments are as in `simulate`."""
    camera = recording.size if recording else image_size(controller)
    episode = Episode(as_driven_by(controller, scenario), vehicles or StubVehicles(), camera)
    driver = _Driver(controller, name, draws.episodes)
    obs = episode.reset(draws)
    frames: dict[int, Pixels] = {}  # by sample
    while True:
        if recording and obs.image is not None and episode.sample % recording.every == 0:
            frames[episode.sample] = obs.image
        if episode.done:
            break
        obs = episode.step(driver.command(obs, episode.moving))
    traces = episode.finish()
    if recording is None or not frames:
        return traces
    last = frames[max(frames)]  # repeated once every car has stopped
    film = [frames.get(sample, last) for sample in range(0, len(traces.t), recording.every)]
    return replace(traces, images=np.stack(film, axis=1))


def as_driven_by(controller: Controller, scenario: Scenario) -> Scenario:
    """Fit the scenario to the controller: its kind of steering, its camera's mount, and any model of its error."""
    if scenario.steering == "as_given" and is_uncorrected(controller):
        scenario = replace(scenario, steering="uncorrected")
    if mount := mount_of(controller):
        scenario = replace(scenario, mount=mount)
    if getattr(controller, "has_camera_error", False) is True and scenario.disturbances.camera_error == "none":
        scenario = replace(scenario, disturbances=replace(scenario.disturbances, camera_error="per_step"))
    return scenario


@dataclass
class _Driver:
    """Asks a controller for commands. If it fails, the error names the episode and the time."""

    controller: Controller
    name: str
    episodes: Ints
    _policy: Policy | None = None
    _first: Command | None = None

    def command(self, obs: Observation, moving: Bools) -> Command:
        episodes = self.episodes
        try:
            if self._policy is None:
                self._policy = adapted(self.controller, len(episodes))
            command: Command = self._policy(obs)
            self._first = self._first or command
            require_same_kind(self._first, command)
        except (Exception, SystemExit) as error:
            which = f"episode {episodes[0]}" if len(episodes) == 1 else f"episodes {episodes[0]} to {episodes[-1]}"
            problem = f"failed in {which} at t = {obs.t:g} s: {describe(error)}"
            raise ControllerError(f"controller {self.name!r} {problem}") from error
        if fault := command.first_fault(moving):
            row, found, needed = fault
            raise ControllerError(
                f"controller {self.name!r} returned {found} in episode {episodes[row]} at t = {obs.t:g} s "
                f"(v = {obs.v[row]:.3g} m/s); it must return {needed} in every state"
            )
        return command
