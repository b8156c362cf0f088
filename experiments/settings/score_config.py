"""The settings for reading recorded traces. configs/score.yaml documents each key."""

from dataclasses import dataclass
from typing import Literal

from ..logs.table import DateOrder, TimeUnit
from .config import Judging


@dataclass(frozen=True, kw_only=True)
class ScoreConfig(Judging):
    traces: str | None
    columns: dict[str, str | None]
    time: Literal["auto", "discrete", "continuous"]
    time_unit: TimeUnit | None
    dt: float | None
    date_order: DateOrder | None
    sort_rows: bool
    hold: bool
    trim_start: bool
    header: bool | None
    sheet: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    paired: bool
