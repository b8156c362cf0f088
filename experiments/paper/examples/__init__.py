"""The paper's two worked examples, and what each produces."""

from typing import NamedTuple

from matplotlib.figure import Figure


class Worked(NamedTuple):
    title: str
    text: str
    picture: Figure
    rows: list[tuple[str, str, str, float, float]]  # a table's name, a row, a column, our value, and the paper's or NaN
