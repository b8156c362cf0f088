"""The settings for comparing other tools' results. configs/compare.yaml documents each key."""

from dataclasses import dataclass
from typing import Literal

from stlrisk.risk.stats.measures import check_range
from stlrisk.sim.errors import require

from ..logs.keys import LogKeys
from .config import Output, RiskLevels

_ROLES = ("controller", "episode", "crashed", "t")


@dataclass(frozen=True, kw_only=True)
class CompareConfig(Output, LogKeys):
    results: tuple[str, ...]
    metric: tuple[str, ...]
    better: Literal["higher", "lower"] | None
    range: tuple[float, float] | None
    clip: bool
    routes: int | None
    repetitions: int | None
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
        require(self.routes is None or 1 <= self.routes <= 10**6, "routes", self.routes, "from 1 to 1,000,000")
        repetitions = self.repetitions
        require(repetitions is None or 1 <= repetitions <= 10**6, "repetitions", repetitions, "from 1 to 1,000,000")
        for role in self.columns:
            require(role in _ROLES, "a key of `columns`", role, "controller, episode (the route or seed), crashed or t")
