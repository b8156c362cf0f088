"""What the user says about their log files. configs/log_files.yaml documents each key."""

from dataclasses import dataclass, fields
from typing import Literal

from ..errors import InputError
from ..logs.table import DateOrder, Dialect, NewEpisode, TimeUnit


@dataclass(frozen=True, kw_only=True)
class LogFiles:
    columns: dict[str, str | None]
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
    crash_if: tuple[str, ...]
    ignore: tuple[str, ...]
    split_by: tuple[str, ...]
    split_at: tuple[str, ...]
    new_episode: NewEpisode | None
    relabel: tuple[str, ...]
    skip_rows: tuple[str, ...]

    def dialect(self) -> Dialect:
        if self.dt is not None and not 1e-6 <= self.dt <= 1e6:
            raise InputError(f"dt must be the seconds from one row to the next, from 1e-6 to 1e6, not {self.dt:g}")
        if self.dt is not None and self.time_unit:
            raise InputError("dt is always in seconds, and time_unit is for a column of times; give only one of them")
        if self.trim_start and not self.hold:
            raise InputError("trim_start is for logs whose signals are held; add hold=true, or leave it out")
        if unpaired := [item for item in self.relabel if ":" not in item]:
            raise InputError(f"relabel takes pairs, as in 'relabel=[PID:pid]', not {unpaired[0]!r}")
        return Dialect(**{key.name: getattr(self, key.name) for key in fields(Dialect)})
