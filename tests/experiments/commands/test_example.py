import pandas as pd
import pytest

from stlrisk.experiments.commands.example import _table


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "before any settings. Choose from: rc_circuit"),
        (("seed=1", "rc_circuit"), "before any settings"),
        (("rc-circuit",), "Did you mean 'rc_circuit'"),
    ],
)
def test_an_example_must_be_named(refused, arguments, message):
    assert message in refused("example", *arguments)


@pytest.mark.parametrize(
    ("paper", "caption", "cell"), [(0.5, "VaR: ours (the paper's)", "0.2500 (0.5)"), (float("nan"), "VaR", "0.2500")]
)
def test_a_caption_promises_the_papers_figures_only_if_there_are_any(paper, caption, cell):
    rows = pd.DataFrame([{"row": "r1", "column": "0.9", "ours": 0.25, "paper": paper}])
    assert _table("VaR", rows) == (caption, ["", "0.9"], [["r1", cell]])
