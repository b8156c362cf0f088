"""The settings for reading recorded traces. configs/score.yaml documents each key."""

from dataclasses import dataclass
from typing import Literal

from .answers import Answers
from .config import Judging
from .log_keys import LogKeys


@dataclass(frozen=True, kw_only=True)
class ScoreConfig(Judging, LogKeys, Answers):
    traces: str | None
    time: Literal["auto", "discrete", "continuous"]
    paired: bool
