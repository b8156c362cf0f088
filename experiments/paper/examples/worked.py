"""What a worked example produces."""

from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

COLUMNS = ["table", "row", "column", "ours", "paper"]


@dataclass(frozen=True)
class Worked:
    title: str
    text: str
    picture: Figure
    table: pd.DataFrame  # with COLUMNS; `paper` is NaN where the paper has no figure
