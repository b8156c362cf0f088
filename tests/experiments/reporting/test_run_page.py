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
    outline = figures[-1].axes[0].collections[0].get_paths()[0].vertices  # of "bad", which sorts first
    assert outline[outline[:, 1] > 0, 0].min() > 0


@pytest.mark.slow
def test_the_count_of_crashes_says_how_many_more_are_in_doubt(here):
    rows = [
        {"episode": i, "t": t, "gap": 5 + i + t, "crashed": i == 0 and t == 9, "collision": int(i < 4 and t == 9)}
        for i in range(40)
        for t in range(10)
    ]
    result = score(traces=pd.DataFrame(rows), formula="G(gap >= 2)", tracking=False)
    assert "1, and 3 in doubt" in (result.folder / "report.html").read_text()
