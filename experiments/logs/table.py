"""What every file format is read into."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ..errors import InputError

MAX_ROWS = 50_000_000
MAX_BYTES = 16 << 30

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]


class Chunk(NamedTuple):
    columns: dict[int, Any]  # Arrow arrays by column number
    rows: Sequence[int] | Any  # each entry's row in the file, counted from 1


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]  # reads just these columns
    delimiter: str | None = None


@dataclass(frozen=True)
class Dialect:
    """What the user has said about their files."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    time_unit: TimeUnit | None = None
    sort_rows: bool = False


@dataclass
class Remarks:
    """What reading has found that the user should know."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those that weaken a verdict


def folded(name: str) -> str:
    """A header without its letter case and stray spaces."""
    return re.sub(r"\s+", "_", name.strip(' \t\u00a0\ufeff\u200b#"').casefold())


def natural(text: str) -> list[Any]:
    """A key that sorts run2 before run10."""
    parts = re.split(r"0*(\d+)", text)
    return [*((len(part), part) if index % 2 else part for index, part in enumerate(parts)), text]


def check_rows(where: object, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{where} has over {MAX_ROWS:,} rows, which is the limit; score it in parts or thin it out")
