"""A crash costs infinitely much, and no picture may show that as a small number."""

import pandas as pd
import pytest

from stlrisk.experiments import score
from stlrisk.experiments.reporting import run_page


@pytest.mark.slow
def test_an_infinite_estimate_is_marked_among_the_intervals(here, monkeypatch):
    figures = []
    monkeypatch.setattr(run_page, "embed", lambda figure: figures.append(figure) or "")
    rows = [
        {"controller": name, "episode": i, "t": t, "gap": 5 + i + t, "crashed": name == "bad" and t == 2}
        for name in ("good", "bad")
        for i in range(5)
        for t in range(3)
    ]
    pd.DataFrame(rows).to_csv("log.csv", index=False)
    score("traces=log.csv", "formula=G(gap >= 2)", "tracking=false")
    assert [text.get_text() for axes in figures[-1].axes for text in axes.texts] == ["∞"]
