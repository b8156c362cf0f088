"""The keys by which a user describes their log files. configs/log_files.yaml documents each."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from ..errors import InputError

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]
DateOrder = Literal["dmy", "mdy"]


@dataclass(frozen=True, kw_only=True)
class LogKeys:
    columns: dict[str, str | None] = field(default_factory=dict)  # None says that the log has no such column
    time_unit: TimeUnit | None = None
    dt: float | None = None
    date_order: DateOrder | None = None
    sort_rows: bool = False
    hold: bool = False
    trim_start: bool = False
    header: bool | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    crash_if: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    split_by: tuple[str, ...] = ()
    split_at: tuple[str, ...] = ()
    new_episode: Literal["on_return", "every_row", "never"] | None = None
    relabel: tuple[str, ...] = ()
    skip_rows: tuple[str, ...] = ()

    def check_log_keys(self) -> None:
        if self.dt is not None and not 1e-6 <= self.dt <= 1e6:
            raise InputError(f"dt must be the seconds from one row to the next, from 1e-6 to 1e6, not {self.dt:g}")
        if self.dt is not None and self.time_unit:
            raise InputError("dt is always in seconds, and time_unit is for a column of times; give only one of them")
        if self.trim_start and not self.hold:
            raise InputError("trim_start is for logs whose signals are held; add hold=true, or leave it out")
        if unpaired := [item for item in self.relabel if ":" not in item]:
            raise InputError(f"relabel takes pairs, as in 'relabel=[PID:pid]', not {unpaired[0]!r}")

    def extended(self, key: str, *items: str) -> str:
        """Write the override that adds `items` to the list `key`, quoted for the shell and for Hydra."""
        return list_override(key, [*getattr(self, key), *items])


def list_override(key: str, items: Iterable[str]) -> str:
    return shell_quoted(f"{key}=[{','.join(map(_hydra_quoted, dict.fromkeys(items)))}]")


def shell_quoted(override: str) -> str:
    return "'" + override.replace("'", "'\\''") + "'"


def _hydra_quoted(item: str) -> str:
    is_word = item.isascii() and item.replace(":", "_").replace(".", "_").isidentifier()
    is_constant = item.casefold() in ("true", "false", "null", "nan", "inf")
    return item if is_word and not is_constant else '"' + item.replace('"', '\\"') + '"'


def pairs_in(item: str) -> list[tuple[str, str]]:
    """List every way to read A:B, since either side may have colons of its own."""
    return [(item[:i], item[i + 1 :]) for i, character in enumerate(item) if character == ":"]
