import pytest

from stlrisk.experiments import compare


@pytest.fixture
def compared(here, capsys, monkeypatch):
    """Runs the comparison without its pictures. The result also has the `text` that was printed."""
    monkeypatch.setattr("stlrisk.experiments.commands.compare.comparison_page", lambda *_: "")

    def run(*arguments, **frames):
        capsys.readouterr()
        result = compare("tracking=false", "risk.betas=[0.85]", *arguments, **frames)
        return Outcome(result, capsys.readouterr().out)

    return run


class Outcome:
    def __init__(self, result, text):
        self.summary = result.summary
        self.decisions = result.decisions
        self.margins = result.margins
        self.text = text

    def column(self, name="estimate", measure="mean", metric=None):
        """One column of the summary by agent, for the first metric unless another is named."""
        rows = self.summary[self.summary["metric"] == (metric or self.summary["metric"][0])]
        return rows[rows["measure"] == measure].set_index("controller")[name].to_dict()

    def wins(self, measure="mean", metric=None):
        rows = self.decisions[self.decisions["spec"] == (metric or self.summary["metric"][0])]
        rows = rows[(rows["measure"] == measure) & (rows["verdict"] != "undecided")]
        return {(r.controller, r.other)[:: 1 if r.verdict == "less_risky" else -1] for r in rows.itertuples()}
