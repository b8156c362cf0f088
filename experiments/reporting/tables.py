"""What a run, a sweep or a scoring returns to Python."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd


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
