"""What the commands print. Results go to standard output; progress and warnings to standard error."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from stlrisk.risk import Bounds

from ..judging.analysis import Analysis, certificate


def plain(text: str) -> str:
    """Text without the control characters by which a name in a log could drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def say(text: str) -> None:
    try:
        print(plain(text), flush=True)
    except BrokenPipeError:  # piped into head: the files must still be written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def note(text: str) -> None:
    print(f"note: {plain(text)}", file=sys.stderr, flush=True)


def interval(bounds: Bounds, digits: int = 2) -> str:
    """Rounded outwards, so that the printed interval holds too."""
    scale = 10**digits
    low, high = np.floor(bounds.lower * scale + 1e-9) / scale, np.ceil(bounds.upper * scale - 1e-9) / scale
    return f"[{low + 0.0:.{digits}f}, {high + 0.0:.{digits}f}]"


def digits_for(values: Iterable[float], least: int = 2) -> int:
    """Enough decimals to show the largest of some values."""
    largest = max((abs(value) for value in values if np.isfinite(value)), default=0.0)
    return least if largest == 0 else int(np.clip(least - 1 - np.floor(np.log10(largest)), least, 12))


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


def summary(analysis: Analysis, origin: str, notes: Sequence[str]) -> None:
    headline = analysis.headline
    say(f"\nRisk on {origin}. Lower is better, and a cost below 0 is safe.")
    say(f"Each interval holds with probability {1 - analysis.risk.delta:.10g}. * marks the least risky, where shown.")
    say(f"Certified safe means that at least {100 * analysis.risk.betas[0]:.10g}% of episodes satisfy the spec.")
    for spec in analysis.specs:
        shown = [q for q in analysis.quantities(spec) if q.beta in (None, headline.beta)]
        digits = digits_for(end for name in analysis.scores for end in analysis.bounds(name, spec, headline))
        rows = []
        for name, scores in analysis.scores.items():
            marks = ["*" * (len(analysis.scores) > 1 and analysis.ranking(spec, q).best == name) for q in shown]
            cells = [interval(analysis.bounds(name, spec, q), 2 if q.measure == "satisfied" else digits) for q in shown]
            paper = interval(analysis.bounds(name, spec, headline, "paper"), digits)
            rows.append([name, str(len(scores)), *map(str.__add__, cells, marks), paper])
        say(f"\n{spec.name}: {spec.label[:300]}")
        table(["controller", "n", *map(str, shown), "paper's VaR"], rows)
        safe = [name for name in analysis.scores if certificate(analysis.bounds(name, spec, headline)) == "safe"]
        say(f"By {headline}: {analysis.verdict(spec, headline)}. Certified safe: {', '.join(safe) or 'none'}.")
    say("")
    for text in notes:
        say(text)


def where(folder: Path, tracker: object) -> None:
    say(f"Report: {folder / 'report.html'}" + (f"\nMLflow: {tracker}" if tracker else ""))
