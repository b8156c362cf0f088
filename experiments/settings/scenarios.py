"""The `scenario` keys as typed settings. configs/scenario/base.yaml documents each."""

from dataclasses import dataclass

import numpy as np

from stlrisk.sim import Disturbances, Initial, Noise
from stlrisk.sim.errors import require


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
    assumed_dt: float | None
    tire_friction: float | None
