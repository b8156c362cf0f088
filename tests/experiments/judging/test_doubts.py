"""A doubt blocks every verdict and leaves the bounds."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from stlrisk.experiments.judging import verdicts
from stlrisk.experiments.judging.analysis import Analysis, Stopping
from stlrisk.experiments.judging.evidence import Evidence
from stlrisk.experiments.judging.sweep_verdicts import FinishedPoint, judge_sweep
from stlrisk.experiments.settings.config import RiskLevels
from stlrisk.experiments.settings.specs import Spec
from stlrisk.experiments.shared.doubts import Doubt
from stlrisk.experiments.shared.scores import Scores
from stlrisk.experiments.shared.verdict import Quantity
from stlrisk.risk import Looks

SPEC = Spec("lane", "G(x < 0)", {}, (-9, 9))
DOUBT = Doubt("Some ended.", "Set key=value.")
LINE = "No verdict: Some ended. Set key=value."


def analysis(**fields):
    scores = {}
    for name, margin in (("good", 3), ("bad", -3)):
        rho = margin + np.linspace(0, 1, 100)[:, None]
        scores[name] = Scores(np.arange(100), rho, rho > 0, np.zeros(100, bool), np.zeros(rho.shape, bool))
    return Analysis([SPEC], scores, RiskLevels(betas=(0.85,), delta=0.01), paired=True, **fields)


def test_no_certificate_and_no_winner_but_the_same_bounds():
    sure, doubted = analysis(), analysis(doubts=[DOUBT])
    assert verdicts.answer(sure, SPEC) == "By VaR 0.85: good is least risky. Certified safe: good."
    assert verdicts.answer(doubted, SPEC) == "By VaR 0.85: no verdict. Certified safe: none."
    assert verdicts.certified(doubted, SPEC, "unsafe") == "none"
    assert verdicts.warnings(doubted, SPEC) == [LINE]
    assert set(doubted.decisions["verdict"]) == {"undecided"}
    assert doubted.table.equals(sure.table)


@pytest.mark.parametrize("rule", ["safe", "best"])
def test_early_stopping_gives_no_verdict(rule):
    doubted = analysis(doubts=[DOUBT], stopping=Stopping(rule, "lane", Quantity("var", 0.85), Looks(100, 0.01, 100)))
    assert verdicts.settled(doubted) == {"good", "bad"}
    assert ["has no verdict" in line for line in verdicts.endings(doubted)] == [True, True]


def test_a_sweep_certifies_only_the_points_without_a_doubt():
    sure = Evidence(analysis=analysis(), origin="", reading="", notes=[], fetch=None, dt=1, until=None)
    points = [
        FinishedPoint({"k": "1"}, sure),
        FinishedPoint({"k": "2"}, replace(sure, analysis=analysis(doubts=[DOUBT]))),
    ]
    sweep = judge_sweep({"k": ["1", "2"]}, points, {}, claims=4, delta=0.01, origin="")
    assert sweep.certified["verdict"].tolist() == ["safe", "unsafe", "undecided", "undecided"]
    assert sweep.specs[0].warnings == [f"{LINE} At k=2."]


@pytest.mark.parametrize(("doubts", "winner", "safe"), [([], "good", "safe"), ([DOUBT], None, "undecided")])
def test_a_finished_verdict_needs_no_trace_and_agrees_with_its_tables(doubts, winner, safe):
    evidence = Evidence(analysis=analysis(doubts=doubts), origin="", reading="", notes=[], fetch=None, dt=1, until=None)
    verdict = pickle.loads(pickle.dumps(evidence.verdict()))
    (lane,) = verdict.specs
    assert (lane.headline.winner, lane.certificates["good"], verdict.is_in_doubt) == (winner, safe, bool(doubts))
    assert verdict.warnings == [LINE] * len(doubts)
    rows = verdict.tables.risk.query("controller == 'bad' and method == 'tight'")[["lower", "estimate", "upper"]]
    assert rows.to_numpy().tolist() == [list(risk.bounds["bad"]) for risk in lane.risks]
