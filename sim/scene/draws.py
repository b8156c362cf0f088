"""Everything random about an episode, as a function of (seed, stream, episode) alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import require
from .scenario import Scenario

EVALUATION, TRAINING = 0, 1
"""Streams. Training uses TRAINING and upwards, so it never meets the episodes that evaluation does."""

_CAR, _SENSORS, _CONTROLLER, _CAMERA, _SPEED = range(5)


class DrawSite(NamedTuple):
    """A place in a controller's code that draws from `obs.rng`."""

    name: int  # a hash of the place
    width: int  # the values that it takes for one car in one step
    only_at_start: bool  # it draws in the first step alone

    def joined(self, other: "DrawSite") -> "DrawSite":
        """Cover what two sightings of this site took."""
        return DrawSite(self.name, max(self.width, other.width), self.only_at_start and other.only_at_start)

    def normal_count(self, samples: int) -> int:
        """How many standard normals a search chooses for it, in an episode of so many samples."""
        return self.width * (1 if self.only_at_start else samples)


@dataclass(frozen=True)
class Draws:
    """The random numbers of a batch of episodes, before a scenario scales them.

    `draw` makes them from a seed, and a caller may supply their own. Since they are unit draws, the points of a sweep
    share their randomness.
    """

    episodes: Ints  # (batch,): the numbers by which traces and messages name them
    start: Floats  # (batch, 2) in [0, 1]: where c_e and theta_e lie in their ranges
    lighting: Ints  # (batch,): seeds for the camera's lighting and pixel noise
    steering: Floats  # (batch, periods) standard normals, one for each noise period that holds a sample
    sensors: Floats | None  # (batch, samples, 2) standard normals for c_e and theta_e, if the scenario has such noise
    camera: Floats | None = None  # (batch, samples or 1) standard normals, if the scenario has a camera error
    seed: int = 0  # this and `streams` seed whatever the controller itself draws
    streams: Ints | None = None  # (batch,); None is the episodes' numbers
    speed: Floats | None = None  # (batch, 1) standard normals, if the start speed has a range
    stream: int = EVALUATION  # with `seed` and `streams`, it fixes what `obs.rng` gives
    controller: Floats | None = None  # (batch, n) standard normals that a search chose in place of some of that
    sites: tuple[DrawSite, ...] = ()  # the places that take those, in the order of the columns

    def rows(self, which: slice | Ints) -> "Draws":
        arrays: dict[str, Any] = {name: own[which] for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        return replace(self, **arrays)

    def controller_seeds(self) -> np.random.SeedSequence:
        """The source of the controller's own random numbers in the first episode."""
        streams = self.episodes if self.streams is None else self.streams
        return _seeds(self.seed, EVALUATION, int(streams[0]), _CONTROLLER)

    def check(self, scenario: Scenario) -> None:
        """Refuse draws that were made for another scenario, and so could leave out some of its noise."""
        batch = len(self.episodes)
        shapes = {"start": (batch, 2), "lighting": (batch,), "steering": (batch, len(np.unique(periods(scenario))))}
        if scenario.disturbances.has_sensor_noise:
            shapes["sensors"] = (batch, scenario.samples, 2)
        if count := camera_draws(scenario):
            shapes["camera"] = (batch, count)
        if scenario.initial.draws_speed:
            shapes["speed"] = (batch, 1)
        for name, shape in shapes.items():
            values = getattr(self, name)
            fits = np.shape(values) == shape and bool(np.isfinite(values).all())
            require(fits, f"draws.{name}", np.shape(values), f"finite numbers of shape {list(shape)}")
        inside = bool(((self.start >= 0) & (self.start <= 1)).all())
        require(inside, "draws.start", (self.start.min(), self.start.max()), "within [0, 1]")

    def start_errors(self, scenario: Scenario) -> Floats:
        """(2, batch): c_e and theta_e at the start."""
        low, high = np.array([scenario.initial.cross_track, scenario.initial.heading]).T
        errors: Floats = low + (high - low) * self.start
        return errors.T

    def start_speeds(self, scenario: Scenario) -> Floats:
        """(batch,) m/s, uniform in the scenario's range."""
        low, high = scenario.initial.speed_kmh
        if self.speed is None:
            return np.full(len(self.episodes), low / 3.6)
        from scipy.special import ndtr

        speeds: Floats = (low + (high - low) * ndtr(self.speed[:, 0])) / 3.6
        return speeds

    def steering_noise(self, scenario: Scenario) -> Floats:
        """Scale and clip the steering noise, to (samples, batch) radians."""
        noise = scenario.noise
        column_of_sample = np.unique(periods(scenario), return_inverse=True)[1]
        return np.clip(noise.std * self.steering.T, -noise.limit, noise.limit)[column_of_sample]


def periods(scenario: Scenario) -> Ints:
    """The noise period that each sample lies in."""
    elapsed = np.arange(scenario.samples) * scenario.dt
    return np.floor(elapsed / scenario.noise.period + 1e-6).astype(np.int64)


def camera_draws(scenario: Scenario) -> int:
    return {"none": 0, "per_episode": 1, "per_step": scenario.samples}[scenario.disturbances.camera_error]


def _seeds(seed: int, stream: int, episode: int, purpose: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(stream, episode, purpose))


def draw(scenario: Scenario, seed: int, stream: int, episodes: Sequence[int]) -> Draws:
    used = np.unique(periods(scenario))
    uniform = np.empty((len(episodes), 3))
    steering = np.empty((len(episodes), len(used)))
    for row, episode in enumerate(episodes):
        generator = np.random.default_rng(_seeds(seed, stream, episode, _CAR))
        uniform[row] = generator.random(3)
        steering[row] = generator.standard_normal(used[-1] + 1)[used]

    def normals(purpose: int, *shape: int) -> Floats:
        generators = (np.random.default_rng(_seeds(seed, stream, episode, purpose)) for episode in episodes)
        return np.stack([generator.standard_normal(shape) for generator in generators])

    return Draws(
        episodes=np.array(episodes, dtype=np.int64),
        start=uniform[:, :2],
        lighting=(uniform[:, 2] * 2**53).astype(np.int64),
        steering=steering,
        seed=seed,
        stream=stream,
        sensors=normals(_SENSORS, scenario.samples, 2) if scenario.disturbances.has_sensor_noise else None,
        camera=normals(_CAMERA, count) if (count := camera_draws(scenario)) else None,
        speed=normals(_SPEED, 1) if scenario.initial.draws_speed else None,
    )


def normal_count(scenario: Scenario) -> int:
    """How many standard normals `from_normals` takes for an episode, besides any for the controller."""
    return sum(_normal_counts(scenario))


def _normal_counts(scenario: Scenario) -> list[int]:
    sensors = 2 * scenario.samples if scenario.disturbances.has_sensor_noise else 0
    return [2, len(np.unique(periods(scenario))), sensors, camera_draws(scenario), int(scenario.initial.draws_speed)]


def from_normals(scenario: Scenario, normals: Floats, seeds: Ints) -> Draws:
    """Make draws from (batch, `normal_count`) normals, and (batch, 2) seeds for the lighting and the controller.

    Independent standard normals and random seeds give episodes with the scenario's own distribution. Any further
    columns of normals are for the controller to draw from `obs.rng`.
    """
    from scipy.special import ndtr

    ends = np.cumsum(_normal_counts(scenario))
    start, steering, sensors, camera, speed, controller = np.split(normals, ends, axis=1)
    return Draws(
        episodes=np.arange(len(normals)),
        start=ndtr(start),
        lighting=seeds[:, 0],
        steering=steering,
        sensors=sensors.reshape(len(normals), -1, 2) if sensors.size else None,
        camera=camera if camera.size else None,
        streams=seeds[:, 1],
        speed=speed if speed.size else None,
        controller=controller if controller.size else None,
    )
