"""`stlrisk example NAME`: work one of the paper's examples."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from stlrisk.risk.errors import suggestion

from .. import console
from ..errors import InputError
from ..paper.examples import delivery_robot, rc_circuit
from ..reporting import terminal
from ..reporting.page import embed, png, render, style
from ..settings.compose import compose
from ..settings.config import ExampleConfig
from ..settings.request import PathLike, request_for
from ..settings.schema import build
from ..shared.manifest import Identity
from ..storage.files import write_atomically, write_csv
from ..storage.folder import Folder, new_path
from .results import FolderResult, may_keep_nothing

_TEMPLATE = "paper/example.html"
_EXAMPLES = {"rc_circuit": rc_circuit.work, "delivery_robot": delivery_robot.work}


@may_keep_nothing
def example(
    name: str = "",
    *arguments: str,
    episodes: int | None = None,
    seed: int | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> FolderResult:
    """Do what `stlrisk example` does: work one of the paper's examples, with its figures beside ours.

    `name` is "rc_circuit" or "delivery_robot". The other keys may also be "KEY=VALUE" strings. It returns the folder,
    with report.html and example.csv.

    >>> example("rc_circuit", episodes=1000)  # doctest: +SKIP
    """
    if not name or "=" in name:
        raise InputError(f"name the example before any settings. {suggestion('', _EXAMPLES)}")
    if name not in _EXAMPLES:
        raise InputError(f"there is no example called {name!r}. {suggestion(name, _EXAMPLES)}")
    request = request_for(arguments, keys, episodes=episodes, seed=seed, out=out)
    data = compose("example", request.overrides)
    config = build(ExampleConfig, data)
    identity = Identity({"name": name, "seed": config.seed, "n": config.episodes})
    folder = Folder(new_path(config.out), "worked example", identity, outputs=[f"{name}.png"])
    with folder.locked(), style():
        worked = _EXAMPLES[name](np.random.default_rng(config.seed), config.episodes)
        folder.begin(data)
        table = pd.DataFrame(worked.rows, columns=["table", "row", "column", "ours", "paper"])
        tables = [_table(str(caption), rows) for caption, rows in table.groupby("table", sort=False)]
        console.say(f"{worked.title}\n{worked.text}")
        for caption, header, lines in tables:
            console.say(f"\n{caption}")
            console.table(header, lines)
        write_csv(folder.path / "example.csv", table)
        picture = png(worked.picture)
        write_atomically(folder.path / f"{name}.png", picture)
        page = render(_TEMPLATE, title=worked.title, text=worked.text, picture=embed(picture), tables=tables)
        write_atomically(folder.path / "report.html", page)
        folder.finish()
    terminal.where(folder.path, None)
    return FolderResult(folder.path)


def _table(caption: str, rows: pd.DataFrame) -> tuple[str, list[str], list[list[str]]]:
    """Lay out one table as a caption, a header and lines, with the paper's figure beside each of ours."""
    lines: dict[str, list[str]] = {}
    for row in rows.to_dict("records"):
        papers = "" if np.isnan(row["paper"]) else f" ({row['paper']:g})"
        lines.setdefault(row["row"], [row["row"]]).append(f"{row['ours']:.4f}{papers}")
    legend = ": ours (the paper's)" if rows["paper"].notna().any() else ""
    return f"{caption}{legend}", ["", *rows["column"].unique()], list(lines.values())
