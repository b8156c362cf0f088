"""From the scenario and sim configs to what the sim layer drives."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from stlrisk.sim import Course, Disturbances, Initial, Noise, Scenario, camera_error, course_from_waypoints
from stlrisk.sim.car import CARS
from stlrisk.sim.carla.adapter import CarlaVehicles
from stlrisk.sim.carla.lane_course import follow_lane
from stlrisk.sim.carla.settings import CarlaSettings, require_package
from stlrisk.sim.errors import SimError, require
from stlrisk.sim.scenario import Steering
from stlrisk.sim.waypoints import fit_warnings

from ..errors import InputError
from ..logs.text import read_text
from ..logs.waypoints import load_waypoints
from .cars import load_car
from .schema import build


@dataclass(frozen=True)
class CourseConfig:
    start: tuple[float, float, float]
    segments: tuple[tuple[float, float], ...] | None
    follow_lane: float | None
    opendrive: str | None
    file: str | None
    closed: bool | None
    map: str | None
    scale: float
    mirror: bool

    def __post_init__(self) -> None:
        require(bool(np.isfinite(self.start).all()), "scenario.course.start", self.start, "finite")
        require(1e-3 <= self.scale <= 1e3, "scenario.course.scale", self.scale, "between 0.001 and 1000")
        is_as_given = self.scale == 1 and not self.mirror
        require(is_as_given or bool(self.file), "scenario.course.file", self.file, "given, to scale or mirror it")
        lane = self.follow_lane
        require(lane is not None or not self.opendrive, "scenario.course.follow_lane", lane, "a length, with opendrive")

    @property
    def is_of_arcs(self) -> bool:
        return not self.file and self.follow_lane is None


@dataclass(frozen=True)
class ScenarioConfig:
    course: CourseConfig
    duration: float
    dt: float
    off_road: float
    initial: Initial
    noise: Noise
    disturbances: Disturbances
    speed_kmh: float
    tire_friction: float | None


@dataclass(frozen=True)
class _StubConfig:
    car: str = "audi_a2"


@dataclass(frozen=True)
class _SimConfig:
    """What both simulators have."""

    name: Literal["stub", "carla"]
    steering: Steering = "as_given"


Courses = dict[tuple[CourseConfig, CarlaSettings | None], tuple[Course, dict[str, Any], list[str]]]


@dataclass(frozen=True)
class Venue:
    """Where the driving happens."""

    scenario: Scenario
    carla: CarlaSettings | None
    identity: dict[str, Any]  # all of the two configs that can change a trace
    warnings: tuple[str, ...]

    @property
    def simulator(self) -> str:
        return "carla" if self.carla else "stub"


def make_venue(config: ScenarioConfig, sim: dict[str, Any], courses: Courses | None = None) -> Venue:
    """Venues that are given the same `courses` read and fit each course once."""
    own = dict(sim)
    shared = build(_SimConfig, {key: own.pop(key) for key in ("name", "steering") if key in own}, "sim")
    simulator: dict[str, Any] = asdict(shared)
    carla = car = None
    if shared.name == "carla":
        carla = _carla_settings(own, config)
        simulator |= {key: getattr(carla, key) for key in ("map", "blueprint", "substep", "max_substeps", "weather")}
        simulator["gear"] = carla.held_gear or "auto"
    else:
        name = build(_StubConfig, own, "sim").car
        car = load_car(name)
        simulator["car"] = name if car is None or name in CARS else asdict(car)
        if car is None and config.tire_friction is not None:
            raise InputError("sim.car=kinematic has no tyres; leave scenario.tire_friction out, or use sim.car=audi_a2")
    courses = {} if courses is None else courses
    if (config.course, carla) not in courses:
        courses[config.course, carla] = _course(config.course, carla)
    course, described, about_course = courses[config.course, carla]
    scenario = Scenario(**{**vars(config), "course": course}, car=car, steering=shared.steering)
    warnings = [*about_course, *_warnings(scenario, on_carla=carla is not None)]
    identity = {"scenario": asdict(config) | {"course": described}, "sim": simulator}
    return Venue(scenario=scenario, carla=carla, identity=identity, warnings=tuple(warnings))


def _warnings(scenario: Scenario, on_carla: bool) -> Iterator[str]:
    if scenario.outruns_course:
        length = scenario.course.length
        problem = (
            f"course is {length:.0f} m long, which a car covers in about {3.6 * length / scenario.speed_kmh:.0f} s "
            f"of the episode's {scenario.duration:g}"
        )
        if on_carla:
            raise InputError(f"the {problem}; shorten scenario.duration or lengthen the course")
        yield f"The {problem}. It goes straight on after that, which is easy: shorten scenario.duration."
    if max(map(abs, scenario.initial.cross_track)) > scenario.off_road:
        yield "scenario.initial.cross_track reaches past scenario.off_road, so some episodes start as crashes."
    noise = scenario.noise
    if noise.clipped_share > 0.05:
        yield (
            f"scenario.noise.limit={noise.limit:g} cuts off {noise.clipped_share:.0%} of the steering noise at "
            f"scenario.noise.std={noise.std:g}, which weakens it; raise the limit to {3 * noise.std:.3g}."
        )
    if scenario.disturbances.camera_error != "none":
        yield f"Controllers see c_e through {camera_error.LABEL}."


def _carla_settings(sim: dict[str, Any], config: ScenarioConfig) -> CarlaSettings:
    settings = build(CarlaSettings, sim | {"map": config.course.map}, "sim")
    if settings.python:
        python = os.path.expanduser(settings.python)
        settings = replace(settings, python=os.path.abspath(python) if os.sep in python else python)
    require_package(settings.python)
    settings.check_time_step(config.dt)
    if settings.map is None:
        raise InputError("this course lies on no CARLA map; if it follows a road of one, set scenario.course.map")
    return settings


def _course(config: CourseConfig, carla: CarlaSettings | None) -> tuple[Course, dict[str, Any], list[str]]:
    """The course, what identifies it, and any warning."""
    if config.file:
        points = load_waypoints(Path(config.file).expanduser(), config.scale, config.mirror)
        try:
            course = course_from_waypoints(points, config.closed)
        except SimError as error:
            raise InputError(f"{config.file}: {error}") from None
        warnings = fit_warnings(course, points, config.file)
        return course, {"waypoints": hashlib.sha256(points.tobytes()).hexdigest(), "closed": config.closed}, warnings
    if config.follow_lane is not None:
        if config.opendrive:
            text = read_text(Path(config.opendrive).expanduser())
        elif carla:
            with CarlaVehicles(carla.servers[0], carla) as vehicles:
                text = vehicles.opendrive()
        else:
            raise InputError("on the stub, scenario.course.follow_lane needs a map: set scenario.course.opendrive")
        described = {"opendrive": hashlib.sha256(text.encode()).hexdigest(), "follow_lane": config.follow_lane}
        course = follow_lane(text, config.start, config.follow_lane, carla.python if carla else None)
        return course, described | {"start": config.start}, []
    if config.segments is None:
        raise InputError("the scenario has no course; set scenario.course.file, segments or follow_lane")
    return Course.from_segments(config.segments, config.start), {"segments": config.segments, "start": config.start}, []
