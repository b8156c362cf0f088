"""What every file format is read into."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ..errors import InputError

SEARCHED = "found_by_search"
"""The column that marks the traces of `stlrisk stress`."""
MAX_ROWS = 50_000_000
MAX_BYTES = 16 << 30

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]
DateOrder = Literal["dmy", "mdy"]
NewEpisode = Literal["on_return", "every_row", "never"]


class UnsettledError(InputError):
    """A file that may be readable with more settings."""


class Chunk(NamedTuple):
    columns: dict[int, Any]  # Arrow arrays by column number
    rows: Sequence[int] | Any  # each entry's row in the file, counted from 1


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]  # reads just these columns
    delimiter: str | None = None
    units: Sequence[str] = ()  # from a row below the header
    has_order: bool = True  # whether a column's number means something to the user

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def label(self, column: int) -> str:
        """A column in words that cannot be taken for another."""
        name = self.names[column]
        if name and self.names.count(name) == 1:
            return f"the column {name!r}"
        place = {0: "first", 1: "second", 2: "third"}.get(column)
        return f"column {column} ({f'the {place}, ' if place else ''}counting from 0)"


@dataclass(frozen=True)
class Dialect:
    """What the user has said about their files."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    time_unit: TimeUnit | None = None
    sort_rows: bool = False
    dt: float | None = None
    hold: bool = False
    trim_start: bool = False
    header: bool | None = None
    sheet: str | None = None
    date_order: DateOrder | None = None
    crash_if: Sequence[str] = ()
    ignore: Sequence[str] = ()
    split_by: Sequence[str] = ()
    split_at: Sequence[str] = ()
    new_episode: NewEpisode | None = None
    relabel: Sequence[str] = ()
    skip_rows: Sequence[str] = ()


@dataclass
class Remarks:
    """What reading has found that the user should know."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those that weaken a verdict
    labels: list[str] = field(default_factory=list)  # warnings of odd labels, which may explain a short episode
    columns: list[str] = field(default_factory=list)  # what was read from a column that was given by its number


def folded(name: str) -> str:
    """A header without its letter case and stray spaces."""
    return re.sub(r"\s+", "_", name.strip(' \t\u00a0\ufeff\u200b#"').casefold())


def splits(item: str) -> list[tuple[str, str]]:
    """Every way to read A:B, since either side may have colons of its own."""
    return [(item[:i], item[i + 1 :]) for i, character in enumerate(item) if character == ":"]


def natural(text: str) -> list[Any]:
    """A key that sorts run2 before run10."""
    parts = re.split(r"0*(\d+)", text)
    return [*((len(part), part) if index % 2 else part for index, part in enumerate(parts)), text]


def number_as_text(number: float) -> str:
    """Written so that its point cannot be taken for a thousands separator."""
    return re.sub(r"^(-?\d{1,3}\.\d{3})$", r"\g<1>0", repr(number))


@contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    """Turns whatever a library raises over a file into one message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if "pickle" in str(error):
            raise InputError(
                f"{path} holds pickled objects, which are never loaded; save plain arrays of numbers or strings"
            ) from None
        raise InputError(f"{path} is damaged, or not a {kind} file ({str(error)[:100]}); save it again") from None


def check_rows(where: object, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{where} has over {MAX_ROWS:,} rows, which is the limit; score it in parts or thin it out")
