"""The commands' settings as typed, validated dataclasses. configs/ documents each key."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from stlrisk.controllers.paper.recipe import Recipe
from stlrisk.risk.errors import suggestion
from stlrisk.risk.stats.measures import check_level, check_range
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import Disturbances, Initial, Noise
from stlrisk.sim.errors import require

from ..errors import InputError
from .answers import Answers
from .log_keys import LogKeys
from .overrides import split_commas

MAX_EPISODES = 10_000_000
_ROLES_IN_RESULTS = ("controller", "episode", "crashed", "t")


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


@dataclass(frozen=True)
class RiskLevels:
    delta: float
    betas: tuple[float, ...]

    def __post_init__(self) -> None:
        check_level("risk.delta", self.delta)
        require(self.delta >= 1e-9, "risk.delta", self.delta, "1e-9 or more")
        require(0 < len(self.betas) == len(set(self.betas)), "risk.betas", self.betas, "one or more different levels")
        for beta in self.betas:
            check_level("each of risk.betas", beta)
            require(beta <= 1 - 1e-9, "each of risk.betas", beta, "at most 0.999999999")


@dataclass(frozen=True)
class StopOn:
    spec: str | None
    measure: Literal["var", "cvar", "mean"]
    beta: float | None


@dataclass(frozen=True, kw_only=True)
class Output:
    out: str | None
    tracking: bool
    experiment: str


@dataclass(frozen=True, kw_only=True)
class Judging(Output):
    specs: dict[str, Any]
    spec_file: str | None
    formula: str | None
    clip: tuple[float, float] | None
    params: dict[str, float]
    until: UntilKind | None
    risk: RiskLevels


@dataclass(frozen=True, kw_only=True)
class Located:
    scenario: ScenarioConfig
    sim: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class CheckConfig(Located, LogKeys):
    out: str | None
    traces: str | None


@dataclass(frozen=True, kw_only=True)
class Driving(Located):
    seed: int
    workers: int | None
    cluster: str | None

    def __post_init__(self) -> None:
        require(self.seed >= 0, "seed", self.seed, "0 or more")
        require(self.workers is None or 1 <= self.workers <= 256, "workers", self.workers, "between 1 and 256")
        require(not (self.workers and self.cluster), "workers", self.workers, "left out when `cluster` is given")


@dataclass(frozen=True, kw_only=True)
class RunConfig(Judging, Driving, Answers):
    controllers: tuple[str, ...]
    controller_args: dict[str, Any]
    weights: str | None
    rocbf: str | None
    controller_timeout: float
    episodes: int
    stop: Literal["never", "safe", "best"]
    stop_on: StopOn
    keep_traces: int | None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(1 <= self.episodes <= MAX_EPISODES, "episodes", self.episodes, f"between 1 and {MAX_EPISODES:,}")
        require(self.controller_timeout > 0, "controller_timeout", self.controller_timeout, "above 0")
        require(len(self.controllers) > 0, "controllers", self.controllers, "one or more")
        require(
            self.stop != "best" or len(self.controllers) > 1, "controllers", self.controllers, "two or more to compare"
        )
        require(self.keep_traces is None or self.keep_traces >= 1, "keep_traces", self.keep_traces, "1 or more")
        if self.stop_on.beta is not None:
            require(self.stop_on.beta in self.risk.betas, "stop_on.beta", self.stop_on.beta, "one of risk.betas")

    def chosen_specs(self, names: list[str]) -> list[str]:
        """Which of the specs the command judges."""
        return names


@dataclass(frozen=True, kw_only=True)
class StressConfig(RunConfig):
    spec: str | None
    replay: str | None

    def chosen_specs(self, names: list[str]) -> list[str]:
        if self.spec is None:
            return names[:1]
        if self.spec in names:
            return [self.spec]
        listed = names if self.spec == "all" else split_commas(self.spec.removeprefix("[").removesuffix("]"))
        for name in listed:
            if name not in names:
                raise InputError(f"there is no spec {name!r}. {suggestion(name, names)}")
        return list(dict.fromkeys(listed))


@dataclass(frozen=True, kw_only=True)
class TrainConfig(Output, Driving):
    training: Recipe


@dataclass(frozen=True, kw_only=True)
class ReproduceConfig(Output):
    sim: dict[str, Any]
    rocbf: str | None
    weights: str | None
    episodes: int
    seed: int
    workers: int | None
    cluster: str | None
    training_seeds: int
    training: Recipe

    def __post_init__(self) -> None:
        require(1 <= self.training_seeds <= 100, "training_seeds", self.training_seeds, "between 1 and 100")


@dataclass(frozen=True)
class ExampleConfig:
    out: str | None
    seed: int
    episodes: int | None

    def __post_init__(self) -> None:
        require(self.seed >= 0, "seed", self.seed, "0 or more")
        require(self.episodes is None or 1 <= self.episodes <= 10**6, "episodes", self.episodes, "1 to 1,000,000")


@dataclass(frozen=True, kw_only=True)
class ScoreConfig(Judging, LogKeys, Answers):
    traces: str | None
    time: Literal["auto", "discrete", "continuous"]
    paired: bool


@dataclass(frozen=True, kw_only=True)
class CompareConfig(Output, LogKeys):
    results: tuple[str, ...]
    metric: tuple[str, ...]
    better: Literal["higher", "lower"] | None
    range: tuple[float, float] | None
    clip: bool
    routes: int | None
    repetitions: int | None
    first_drives: int | None
    group: str | None
    paired: bool | None
    fixed_policy: bool
    copies: Literal["independent"] | None
    risk: RiskLevels

    def __post_init__(self) -> None:
        self.check_log_keys()
        if self.range:
            check_range("range", self.range)
        require(self.range is not None or not self.clip, "clip", "true", "left out unless `range` is given")
        for key, count in (
            ("routes", self.routes),
            ("repetitions", self.repetitions),
            ("first_drives", self.first_drives),
        ):
            require(count is None or 1 <= count <= 10**6, key, count, "from 1 to 1,000,000")
        is_enough = not self.first_drives or self.first_drives >= (self.repetitions or 0)
        require(is_enough, "repetitions", self.repetitions, "at most first_drives")
        for role in self.columns:
            require(
                role in _ROLES_IN_RESULTS,
                "a key of `columns`",
                role,
                "controller, episode (the route or seed), crashed or t",
            )
