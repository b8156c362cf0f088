"""Writes the CSV files of a run or a scoring."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..judging.analysis import Analysis
from ..storage.files import write_csv


@dataclass(frozen=True)
class Result:
    """What `run`, `sweep` and `score` return.

    Attributes:
        folder: where the report and the tables are.
        risk: risk.csv, or for a sweep sweep.csv. A controller that gets no verdict has the whole range as its bounds.

    For example, `result.risk.query("measure == 'var' and method == 'tight'")`.
    """

    folder: Path
    risk: pd.DataFrame


def write_tables(folder: Path, analysis: Analysis) -> None:
    specs = np.array([spec.name for spec in analysis.specs], dtype=object)
    parts = []
    for name, scores in analysis.scores.items():
        part = pd.DataFrame({"controller": name, "episode": np.repeat(scores.episodes, len(specs))})
        part["spec"] = np.tile(specs, len(scores))
        parts.append(part.assign(robustness=scores.rho.ravel(), satisfied=scores.satisfied.ravel()))
    write_csv(folder / "robustness.csv", pd.concat(parts))
    write_csv(folder / "decisions.csv", analysis.decisions)
    write_csv(folder / "risk.csv", analysis.table)
