"""Prints for the user. Results go to standard output; progress and warnings to standard error."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

_passing_folders: set[str] = set()


def plain(text: str) -> str:
    """Replace control characters, by which a name in a log could drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


@contextmanager
def silent_about(folder: str) -> Iterator[None]:
    """Leave out the lines that point to a folder which will be gone when they are read."""
    _passing_folders.add(folder)
    try:
        yield
    finally:
        _passing_folders.remove(folder)


def say(text: str) -> None:
    if any(folder in text for folder in _passing_folders):
        return
    try:
        print(plain(text), flush=True)
    except BrokenPipeError:  # piped into head: the files must still be written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say_how_to_resume(folder: object) -> None:
    say(f"Saving to {folder}; to resume, repeat the command with out={folder}")


def note(text: str) -> None:
    print(f"note: {plain(text)}", file=sys.stderr, flush=True)


@contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[int], None]]:
    columns = what, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, refresh_per_second=2, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=total)
        yield lambda count: bar.advance(task, count)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        grid.add_column(Text(plain(name)), overflow="fold")
    for row in rows:
        grid.add_row(*(Text(plain(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 200, color_system=None)
    with console.capture() as captured:
        console.print(grid)
    say("\n".join(line.rstrip() for line in captured.get().splitlines()))
