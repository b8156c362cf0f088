"""Builds the stub or CARLA, and finds their controllers, from a command's settings."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

from stlrisk.controllers.candidates import try_out
from stlrisk.sim import Course, Scenario, course_from_waypoints
from stlrisk.sim.car_simulator import CarController, CarSimulator
from stlrisk.sim.carla.adapter import CarlaVehicles
from stlrisk.sim.carla.lane_course import follow_lane
from stlrisk.sim.carla.settings import CarlaSettings, require_package
from stlrisk.sim.carla.simulator import CarlaSimulator
from stlrisk.sim.errors import SimError
from stlrisk.sim.scene import camera_error
from stlrisk.sim.scene.car import CARS, braking_of
from stlrisk.sim.scene.scenario import PAPERS_KMH, Steering
from stlrisk.sim.scene.waypoints import fit_warnings
from stlrisk.sim.simulator import Entries, Workplace
from stlrisk.sim.stub.simulator import StubSimulator

from ...errors import InputError
from ...reading.waypoints import load_waypoints
from ...settings.config import CourseConfig, RunConfig, ScenarioConfig
from ...settings.schema import build
from ...user_files import read_text
from .controllers import check_arguments, find_controllers, training_warnings
from .physics import load_car


@dataclass(frozen=True)
class _StubConfig:
    car: str = "audi_a2"


@dataclass(frozen=True)
class _SimConfig:
    """The keys of `sim` that the stub and CARLA share."""

    name: Literal["stub", "carla"]
    steering: Steering = "as_given"


def set_up_car(
    config: RunConfig, entries: Entries, workplace: Workplace, cache: dict[object, Any]
) -> tuple[CarSimulator, list[CarController]]:
    """Build the simulator and try out its controllers. Calls that share a `cache` try each controller once."""
    simulator = _built(config.scenario, config.sim, cache)
    key = config.controllers, config.weights, config.rocbf, repr(config.controller_args)
    if key not in cache:
        sources = find_controllers(entries.listed, config.weights, entries.objects, config.rocbf)
        offered = (replace(source, arguments=config.controller_args) for source in sources)
        cache[key] = sources, [try_out(source, workplace, entries.timeout) for source in offered]
    sources, controllers = cache[key]
    commanding = [each.name for each in controllers if each.commands_speed]
    simulator = _fitted_to(simulator, commanding, is_any_only_steered=len(commanding) < len(controllers))
    if entries.known and "progress" not in entries.known.signals:
        if commanding:
            raise InputError(f"{commanding[0]} commands speed, which this older folder cannot hold; choose another out")
        simulator = replace(simulator, has_first_signals=True)
    warnings = (
        *simulator.warnings,
        *training_warnings(sources, config.weights, simulator.layout.name, simulator.scenario.speed_kmh),
        *check_arguments(config.controller_args, controllers),
    )
    return replace(simulator, warnings=warnings), controllers


def car_simulator(config: ScenarioConfig, sim: dict[str, Any], commands_speed: bool = False) -> CarSimulator:
    """Build the stub or CARLA from the `scenario` and `sim` keys, for a caller that drives it itself."""
    commanding = ["the policy"] if commands_speed else []
    return _fitted_to(_built(config, sim, {}), commanding, is_any_only_steered=not commands_speed)


def _built(config: ScenarioConfig, sim: dict[str, Any], courses: dict[object, Any]) -> CarSimulator:
    """Build the simulator as it is for any controller. Calls that share `courses` fit each course once."""
    if sim.get("name") not in ("stub", "carla"):
        raise InputError(f"this is for the built-in car, on sim=stub or sim=carla, and not for sim={sim.get('name')}")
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
        if isinstance(simulator["car"], dict):
            del simulator["car"]["braking"]  # `_fitted_to` adds it where it matters
        if car is None and config.tire_friction is not None:
            raise InputError("sim.car=kinematic has no tyres; leave scenario.tire_friction out, or use sim.car=audi_a2")
    if (config.course, carla) not in courses:
        courses[config.course, carla] = _course(config.course, carla)
    course, described, about_course = courses[config.course, carla]
    scenario = Scenario(**{**vars(config), "course": course}, car=car, steering=shared.steering)
    warnings = (*about_course, *_warnings(scenario))
    identity = {"scenario": _recorded(config) | {"course": described}, "sim": simulator}
    if carla:
        return CarlaSimulator(scenario=scenario, settings=identity, warnings=warnings, carla=carla)
    return StubSimulator(scenario=scenario, settings=identity, warnings=warnings)


def _recorded(config: ScenarioConfig) -> dict[str, Any]:
    """List the scenario's keys for a folder's identity. Those that formats 1 and 2 lacked are there only if used."""
    recorded = asdict(config)
    if config.assumed_dt is None:
        del recorded["assumed_dt"]
    if not any(config.initial.speed_kmh):
        del recorded["initial"]["speed_kmh"]
    return recorded


def _fitted_to(simulator: CarSimulator, commanding: Sequence[str], is_any_only_steered: bool) -> CarSimulator:
    """Add the settings and warnings that depend on the kinds of controller. `commanding` names those of speed."""
    settings = simulator.settings
    warnings = list(simulator.warnings)
    if is_any_only_steered and simulator.scenario.outruns_course:
        warnings.append(_outrun_course(simulator))
    if commanding:
        warnings.append(_how_pedals_act(simulator, ", ".join(commanding)))
        if isinstance(settings["sim"].get("car"), dict):
            settings = settings | {"sim": settings["sim"] | {"braking": braking_of(simulator.scenario.car)}}
    return replace(simulator, settings=settings, warnings=tuple(warnings))


def _outrun_course(simulator: CarSimulator) -> str:
    """Word the warning that a car which is only steered runs past the course's end. On CARLA, refuse that."""
    scenario = simulator.scenario
    length = scenario.course.length
    covered = f"which a car covers in about {3.6 * length / scenario.speed_kmh:.0f} s"
    problem = f"course is {length:.0f} m long, {covered} of the episode's {scenario.duration:g}"
    if isinstance(simulator, CarlaSimulator):
        raise InputError(f"the {problem}; shorten scenario.duration or lengthen the course")
    return f"The {problem}. It goes straight on after that, which is easy: shorten scenario.duration."


def _how_pedals_act(simulator: CarSimulator, names: str) -> str:
    if isinstance(simulator, CarlaSimulator):
        if gear := simulator.carla.held_gear:
            return f"The pedals of {names} drive a car held in gear {gear}. For CARLA's automatic, set sim.gear=auto."
        return f"The pedals of {names} drive CARLA's automatic gearbox. The stub's car is held in third gear."
    car = simulator.scenario.car
    whose = "the car's" if car and car.braking else "the Audi A2's"
    return (
        f"The throttle of {names} follows a model identified on CARLA 0.9.11, for the Audi A2 in third gear up to "
        f"{PAPERS_KMH:g} km/h. Other speeds and cars are extrapolated. The brakes ({braking_of(car):.1f} m/s^2) "
        f"and their grip are only derived, from {whose} physics values."
    )


def _warnings(scenario: Scenario) -> Iterator[str]:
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
    """Build the course. Also returns the settings or hashes that identify it, and any warnings."""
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
