"""What an episode is: the course, the start, the noise and the disturbances."""

import math
from dataclasses import dataclass, field, fields
from typing import Literal

from ..errors import require
from .car import Car
from .course import Course
from .mount import Mount

Steering = Literal["as_given", "corrected", "uncorrected"]
PAPERS_KMH = 20.0
MAX_STEPS = 1_000_000
MAX_DRAWS = 10_000_000
_LARGEST = 1e6
"""Of any distance, angle or time in a setting. Far larger ones overflow."""


def samples_in(duration: float, dt: float) -> int:
    """How many samples an episode has. A duration that is no whole number of steps is rounded up."""
    return math.ceil(duration / dt - 1e-6) + 1


@dataclass(frozen=True)
class Initial:
    """Ranges of the uniform start errors, in metres and radians, and of the start speed.

    >>> Initial(cross_track=(-0.5, 0.5)).heading
    (-0.4, 0.4)
    """

    cross_track: tuple[float, float] = (-1.0, 1.0)
    heading: tuple[float, float] = (-0.4, 0.4)
    point: Literal["rear_axle", "origin"] = "rear_axle"  # the part of the car that is put there
    speed_kmh: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        for name, (low, high) in (("cross_track", self.cross_track), ("heading", self.heading)):
            in_order = -_LARGEST <= low <= high <= _LARGEST
            require(in_order, f"scenario.initial.{name}", (low, high), "[low, high], in order and within a million")
        inside = max(map(abs, self.heading)) <= math.pi
        require(inside, "scenario.initial.heading", self.heading, "in radians, within [-pi, pi]")
        low, high = self.speed_kmh
        require(0 <= low <= high <= 120, "scenario.initial.speed_kmh", self.speed_kmh, "[low, high], from 0 to 120")

    @property
    def draws_speed(self) -> bool:
        return self.speed_kmh[0] < self.speed_kmh[1]


@dataclass(frozen=True)
class Noise:
    """Normal steering noise in radians, clipped to `limit` and redrawn every `period` seconds.

    >>> round(Noise(std=0.05, limit=0.1).clipped_share, 3)
    0.046
    """

    std: float = 0.1 / 3
    limit: float = 0.1
    period: float = 0.1

    def __post_init__(self) -> None:
        require(0 <= self.std <= _LARGEST, "scenario.noise.std", self.std, "0 or more, and at most a million")
        require(self.limit >= 0, "scenario.noise.limit", self.limit, "0 or more")
        require(1e-3 <= self.period < math.inf, "scenario.noise.period", self.period, "0.001 s or more")

    @property
    def clipped_share(self) -> float:
        """The share of draws that the limit cuts."""
        return math.erfc(self.limit / (self.std * math.sqrt(2))) if self.std else 0.0


@dataclass(frozen=True)
class Disturbances:
    """What real cars have and the paper's model lacks. Times are in seconds, angles in radians.

    Attributes:
        steering_lag: the time constant of the wheels' first-order response.
        control_delay: from command to actuator, a multiple of the time step.
        steering_bias: added to the steering.
        cross_track_noise: the standard deviation, in metres, of white noise on the c_e that controllers see.
        heading_noise: the same for theta_e.
        camera_error: passes c_e through a model of the paper's camera, whose error is redrawn this often.

    >>> Disturbances(steering_lag=0.2).has_sensor_noise
    False
    """

    steering_lag: float = 0.0
    control_delay: float = 0.0
    steering_bias: float = 0.0
    cross_track_noise: float = 0.0
    heading_noise: float = 0.0
    camera_error: Literal["none", "per_step", "per_episode"] = "none"

    def __post_init__(self) -> None:
        for item in (item for item in fields(self) if item.type is float):
            name = f"scenario.disturbances.{item.name}"
            value = getattr(self, item.name)
            require(abs(value) <= _LARGEST, name, value, "finite, and at most a million")
            require(value >= 0 or item.name == "steering_bias", name, value, "0 or more")

    @property
    def has_sensor_noise(self) -> bool:
        return bool(self.cross_track_noise or self.heading_noise)


@dataclass(frozen=True)
class Scenario:
    """What an episode is. `stlrisk.experiments.load_scenario` gives the shipped ones.

    Attributes:
        course: the path to follow, from its start.
        duration: seconds.
        dt: seconds per step.
        off_road: metres from the course, or driven the wrong way, that count as a crash.
        initial: the ranges of the start errors.
        noise: the steering noise.
        disturbances: lag, delay, bias and sensor noise.
        speed_kmh: the speed controller's target. A controller that commands speed sees it as `target_speed`.
        tire_friction: CARLA's parameter, in place of the car's own.
        car: the stub's car. None is the paper's kinematic model; `load_scenario` gives the Audi A2.
        steering: whether commands are corrected for the car's steering curve and geometry. "as_given" corrects angles,
            and passes CARLA's normalised steer on unchanged.
        assumed_dt: the seconds that the speed controller takes a step to last. None is the true `dt`.
        mount: where the camera sits, unless the controller says.

    >>> Scenario(Course.from_segments([(100, 0)]), duration=10, noise=Noise(std=0.01)).samples
    201
    """

    course: Course
    duration: float = 35.0
    dt: float = 0.05
    off_road: float = 3.5
    initial: Initial = field(default_factory=Initial)
    noise: Noise = field(default_factory=Noise)
    disturbances: Disturbances = field(default_factory=Disturbances)
    speed_kmh: float = PAPERS_KMH
    tire_friction: float | None = None
    car: Car | None = None
    steering: Steering = "as_given"
    assumed_dt: float | None = None
    mount: Mount = field(default_factory=Mount)

    def __post_init__(self) -> None:
        require(1 <= self.speed_kmh <= 85, "scenario.speed_kmh", self.speed_kmh, "between 1 and 85")
        friction = self.tire_friction
        require(friction is None or 0.01 <= friction <= 100, "scenario.tire_friction", friction, "between 0.01 and 100")
        require(1e-4 <= self.dt <= 0.5, "scenario.dt", self.dt, "between 0.0001 and 0.5 s")
        is_near = 0.25 <= self.clock_rate <= 4
        require(is_near, "scenario.assumed_dt", self.assumed_dt, f"within a factor of 4 of scenario.dt ({self.dt} s)")
        steps_allowed = self.dt <= self.duration <= MAX_STEPS * self.dt
        require(steps_allowed, "scenario.duration", self.duration, f"between 1 and {MAX_STEPS:,} steps of {self.dt} s")
        require(self.off_road > 0, "scenario.off_road", self.off_road, "above 0")
        shortest = self.duration / MAX_DRAWS
        require(
            self.noise.period >= shortest, "scenario.noise.period", self.noise.period, f"{shortest:g} s or more here"
        )
        delay = self.disturbances.control_delay
        whole = abs(self.delay_steps * self.dt - delay) < 1e-9
        require(whole, "scenario.disturbances.control_delay", delay, f"a multiple of scenario.dt ({self.dt} s)")

    @property
    def samples(self) -> int:
        return samples_in(self.duration, self.dt)

    @property
    def clock_rate(self) -> float:
        """How many seconds the speed controller counts for each true one."""
        return 1.0 if self.assumed_dt is None else self.assumed_dt / self.dt

    @property
    def delay_steps(self) -> int:
        return round(self.disturbances.control_delay / self.dt)

    @property
    def outruns_course(self) -> bool:
        return not self.course.closed and self.speed_kmh / 3.6 * self.duration > self.course.length
