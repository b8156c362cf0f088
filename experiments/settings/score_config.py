"""The settings for reading recorded traces. configs/score.yaml documents each key."""

from dataclasses import dataclass
from typing import Literal

from .config import Judging
from .log_files import LogFiles


@dataclass(frozen=True, kw_only=True)
class ScoreConfig(Judging, LogFiles):
    traces: str | None
    time: Literal["auto", "discrete", "continuous"]
    paired: bool
    early_end: Literal["crash", "arrival"] | None
    copies: Literal["drop", "independent"] | None
