"""The settings for comparing other tools' results. configs/compare.yaml documents each key."""

from dataclasses import dataclass
from typing import Literal

from stlrisk.risk.stats.measures import check_range
from stlrisk.sim.errors import require

from .config import Output, RiskLevels
from .log_keys import LogKeys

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
            require(role in _ROLES, "a key of `columns`", role, "controller, episode (the route or seed), crashed or t")
