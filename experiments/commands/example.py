"""`stlrisk example NAME`."""

import base64
from pathlib import Path

import numpy as np

from stlrisk.risk.errors import suggestion

from ..errors import InputError
from ..report import terminal
from ..report.page import embed, style, write_page
from ..settings import overrides
from ..settings.compose import compose
from ..settings.config import ExampleConfig
from ..settings.schema import build
from ..storage.folder import Folder, new_path, write_atomically, write_csv
from .examples import delivery_robot, rc_circuit

_EXAMPLES = {"rc_circuit": rc_circuit.work, "delivery_robot": delivery_robot.work}


def example(name: str = "", *arguments: str) -> Path:
    """Do what `stlrisk example` does. Returns the folder."""
    if name not in _EXAMPLES:
        raise InputError(f"name the example first; there is none called {name!r}. {suggestion(name, _EXAMPLES)}")
    data = compose("example", overrides.parse(arguments))
    config = build(ExampleConfig, data)
    folder = Folder(new_path(config.out), "worked example", {"name": name, "seed": config.seed, "n": config.episodes})
    with folder.locked(), style():
        worked = _EXAMPLES[name](np.random.default_rng(config.seed), config.episodes)
        folder.begin(data)
        tables = []
        terminal.say(f"{worked.title}\n{worked.text}")
        for caption, rows in worked.table.groupby("table", sort=False):
            cells = rows.assign(
                cell=[
                    f"{ours:.4f}" + ("" if np.isnan(paper) else f" ({paper:g})")
                    for ours, paper in zip(rows["ours"], rows["paper"], strict=True)
                ]
            )
            lines = [[str(row), *part["cell"]] for row, part in cells.groupby("row", sort=False)]
            tables.append((f"{caption}: ours (the paper's)", ["", *cells["column"].unique()], lines))
            terminal.say(f"\n{tables[-1][0]}")
            terminal.table(*tables[-1][1:])
        write_csv(folder.path / "example.csv", worked.table)
        picture = embed(worked.picture)
        write_atomically(folder.path / f"{name}.png", base64.b64decode(picture.partition(",")[2]))
        write_page(folder.path, "example.html", title=worked.title, text=worked.text, picture=picture, tables=tables)
        folder.update(complete=True)
    terminal.where(folder.path, None)
    return folder.path
