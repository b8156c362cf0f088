"""Writes the CSV files of a run or a scoring."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..judging.analysis import Analysis
from ..storage.files import write_csv


def write_tables(folder: Path, analysis: Analysis) -> None:
    write_csv(folder / "robustness.csv", _robustness(analysis))
    write_csv(folder / "decisions.csv", analysis.decisions)
    write_csv(folder / "risk.csv", analysis.table)


def _robustness(analysis: Analysis) -> pd.DataFrame:
    """Make a row for each controller, episode and spec. Names are categories, which are quicker to write."""
    controllers = pd.Categorical(list(analysis.scores))
    specs = pd.Categorical([spec.name for spec in analysis.specs])
    parts = []
    for index, scores in enumerate(analysis.scores.values()):
        columns = {
            "controller": controllers[np.full(scores.rho.size, index)],
            "episode": np.repeat(scores.episodes, len(specs)),
            "spec": specs[np.tile(np.arange(len(specs)), len(scores))],
            "robustness": scores.rho.ravel(),
            "satisfied": scores.satisfied.ravel(),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)
