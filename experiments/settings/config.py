"""The commands' settings as typed, validated dataclasses. configs/ documents each key."""

from dataclasses import dataclass
from typing import Any, Literal

from stlrisk.controllers.paper.recipe import Recipe
from stlrisk.risk.errors import suggestion
from stlrisk.risk.stats.measures import check_level
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.errors import require

from ..errors import InputError
from .answers import Answers
from .log_keys import LogKeys
from .overrides import split_commas
from .scenarios import ScenarioConfig

MAX_EPISODES = 10_000_000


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
