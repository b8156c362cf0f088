"""Drives a controller through episodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .arrays import Bools, Floats, Ints, Pixels
from .errors import ControllerError, require
from .loop.controller import Controller, Observation, Policy, as_steering, describe, image_size, is_uncorrected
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
    them all. `stlrisk.experiments.run` takes care of both, so use that for any bound that you will rely on.

    Args:
        controller: a function from an `Observation` to (batch,) radians, or a class whose instances are such functions.
            It may be written for one car, with `math` and `if`.
        scenario: the course, the start and the noise.
        episodes: how many, or the numbers of those to drive.
        seed: with an episode's number, fixes its start and noise.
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
    scenario = as_driven_by(controller, scenario)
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
    """One batch, with the caller's draws."""
    camera = recording.size if recording else image_size(controller)
    episode = Episode(as_driven_by(controller, scenario), vehicles or StubVehicles(), camera)
    return _drive(episode, draws, _Driver(controller, name, draws.episodes), recording)


def as_driven_by(controller: Controller, scenario: Scenario) -> Scenario:
    """The scenario with what the controller brings to it: its kind of command, and any model of its camera."""
    if scenario.steering == "as_given":
        scenario = replace(scenario, steering="uncorrected" if is_uncorrected(controller) else "corrected")
    if getattr(controller, "has_camera_error", False) is True and scenario.disturbances.camera_error == "none":
        scenario = replace(scenario, disturbances=replace(scenario.disturbances, camera_error="per_step"))
    return scenario


class _Driver:
    """Asks a controller for angles, and says where it went wrong if it does."""

    def __init__(self, controller: Controller, name: str, episodes: Ints) -> None:
        self._controller = controller
        self._name = name
        self._episodes = episodes
        self._policy: Policy | None = None

    def steer(self, obs: Observation, moving: Bools) -> Floats:
        episodes = self._episodes
        try:
            if self._policy is None:
                self._policy = adapted(self._controller, len(episodes))
            angles = as_steering(self._policy(obs), len(episodes))
        except (Exception, SystemExit) as error:
            which = f"episode {episodes[0]}" if len(episodes) == 1 else f"episodes {episodes[0]} to {episodes[-1]}"
            problem = f"failed in {which} at t = {obs.t:g} s: {describe(error)}"
            raise ControllerError(f"controller {self._name!r} {problem}") from error
        broken = moving & ~np.isfinite(angles)
        if broken.any():
            row = int(broken.argmax())
            found = "NaN" if np.isnan(angles[row]) else angles[row]
            raise ControllerError(
                f"controller {self._name!r} returned {found} in episode {episodes[row]} at t = {obs.t:g} s "
                f"(v = {obs.v[row]:.3g} m/s); it must return a finite angle in every state"
            )
        return angles


def _drive(episode: Episode, draws: Draws, driver: _Driver, recording: Recording | None) -> Traces:
    obs = episode.reset(draws)
    frames: dict[int, Pixels] = {}  # by sample
    while True:
        if recording and obs.image is not None and episode.sample % recording.every == 0:
            frames[episode.sample] = obs.image
        if episode.done:
            break
        obs = episode.step(driver.steer(obs, episode.moving))
    traces = episode.finish()
    if recording is None or not frames:
        return traces
    last = frames[max(frames)]  # stands for those after the last crash
    film = [frames.get(sample, last) for sample in range(0, len(traces.t), recording.every)]
    return replace(traces, images=np.stack(film, axis=1))
