"""What a run or a scoring found, and the files that say so."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stlrisk.sim import Course

from ..judging.analysis import Analysis
from ..storage.folder import write_csv

Fetch = Callable[[str, Collection[Any]], dict[Any, dict[str, np.ndarray]]]
"""From a controller's name and some of its episodes to the signals of those that are at hand."""


@dataclass(frozen=True)
class Result:
    """What `run`, `sweep` and `score` return: the folder, and its main table."""

    folder: Path
    risk: pd.DataFrame


@dataclass(frozen=True)
class Evidence:
    analysis: Analysis
    origin: str  # what made the traces, as a phrase
    notes: list[str]
    fetch: Fetch
    course: Course | None = None
    settings: dict[str, Any] | None = None  # of the run that drove the traces; None for logs
    can_crash: bool = True
    papers: tuple[str, ...] = ()  # the built-in controllers, if the scenario is the paper's


def origin(manifest: dict[str, Any]) -> str:
    if manifest["simulator"] == "stub":
        return "the stub simulator"
    return f"the CARLA server at {', '.join(manifest.get('carla', {})) or 'sim.servers'}"


def retry_notes(manifest: dict[str, Any]) -> list[str]:
    count = len(manifest.get("retries", []))
    return [
        f"Simulator failures lost {count} episode attempt(s). All were run again; manifest.json lists them."
    ] * bool(count)


def write_tables(folder: Path, analysis: Analysis) -> None:
    parts = [
        pd.DataFrame(
            {
                "controller": name,
                "episode": np.repeat(scores.episodes, len(analysis.specs)),
                "spec": np.tile(np.array([spec.name for spec in analysis.specs], dtype=object), len(scores)),
                "robustness": scores.rho.ravel(),
                "satisfied": scores.satisfied.ravel(),
            }
        )
        for name, scores in analysis.scores.items()
    ]
    write_csv(folder / "robustness.csv", pd.concat(parts))
    write_csv(folder / "decisions.csv", analysis.decisions)
    write_csv(folder / "risk.csv", analysis.table)
