"""A verdict says what was shown, the same everywhere, with whatever weakens it beside it."""

import html
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import QUICK, certified, mlflow_runs
from scipy import stats

from stlrisk.experiments.judging import verdicts
from stlrisk.experiments.judging.analysis import Analysis, Stopping
from stlrisk.experiments.paper.published import Claim, judge
from stlrisk.experiments.settings.config import RiskLevels
from stlrisk.experiments.settings.specs import Spec
from stlrisk.experiments.shared.manifest import Methods
from stlrisk.experiments.shared.scores import Scores
from stlrisk.experiments.shared.verdict import Quantity
from stlrisk.risk import Looks

pytestmark = pytest.mark.usefixtures("cases")
SPEC = Spec("lane", "G(x < 0)", {}, (-9, 9))


def beside(output):
    """Each verdict's line, with the warnings that follow it."""
    return [f"By {part.partition(chr(10) * 2)[0]}" for part in output.split("\nBy ")[1:]]


def scores(rho):
    rho = np.array(rho, float)[:, None]
    return Scores(np.arange(len(rho)), rho, rho > 0, np.zeros(len(rho), bool), np.zeros(rho.shape, bool))


@pytest.mark.slow
def test_crashes_stand_beside_every_verdict(printed):
    early = ("formula=F[0,5] G[0,5](abs(c_e) <= 1.25)", "controllers=[controllers/laws.py:ditch]", "risk.betas=[0.85]")
    label = "laws (crashed in 43 of 43 episodes)"
    output = printed("run", *early, "stop=safe", "out=out", "tracking=false")
    assert f"Certified safe: {label}." in output and f"{label} is certified safe after 43" in output
    assert f"<td>{label}</td>" in Path("out/report.html").read_text()
    output = printed("run", "-m", *early, "episodes=50", "seed=0,1", "out=sweep", "tracking=false")
    row = "crashed in 100 of 100 episodes, 100 of them at these points"
    assert row in output and row in Path("sweep/report.html").read_text()


@pytest.mark.slow
def test_a_wrong_sign_and_a_wrong_unit_are_named(printed):
    both = "controllers=[controllers/laws.py:left_positive,controllers/laws.py:degrees]"
    answers = beside(printed("run", both, "episodes=40", "out=out"))
    assert len(answers) == 5
    for answer in answers:
        assert "left_positive (crashed in 40 of 40" in answer and "Check its sign" in answer
        assert "degrees steered at full lock" in answer and "may return degrees" in answer
    rho = pd.read_csv("out/robustness.csv").query("spec == 'phi2' and controller.str.contains('left')")
    assert not rho["satisfied"].any()
    assert Path("out/report.html").read_text().count("degrees steered at full lock") == 10
    assert all("Check its sign" in each.data.tags["warnings"] for each in mlflow_runs()[1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            ["formula=G[0,1]((v < 9 and F[0,0.05] v > 40) -> G[0.1,0.5] abs(u) < 0.01)", "scenario.dt=0.1"],
            "shorter than",
        ),
        (["formula=v < 1"], "first sample only"),
        (["formula=H(v < 1)"], "first sample only"),
        (["formula=F(v > 1 and next(v <= 1))"], "next finds nothing"),
        (["formula=G[0,9](v < 9)"], "the rest is unchecked"),
        (["scenario.noise.limit=0.001"], "cuts off"),
    ],
)
def test_a_warning_stands_beside_the_verdict_of_a_run_and_of_its_scoring(printed, no_report, arguments, words):
    output = printed("run", *QUICK, "controllers=[expert]", "episodes=40", "scenario.duration=3", *arguments, "out=out")
    (answer,) = beside(output)
    assert "Certified safe: expert" in answer and words in answer
    assert "Read 40 episodes, lasting 3 s, with a time step of 0." in output
    assert beside(printed("score", "traces=out", "tracking=false")) == [answer]


def test_extending_a_finished_run_without_stop_is_warned_of(printed, no_report):
    command = ("run", *QUICK, "controllers=[expert]", "scenario.duration=1", "out=out")
    assert "extended" not in printed(*command, "episodes=30")
    assert "after its results for 30 episodes were known" in beside(printed(*command, "episodes=40"))[0]


@pytest.mark.parametrize(
    ("watched", "words"),
    [
        (["stop_on.measure=mean"], "mean cost below zero after 43 episodes, which does not say how often"),
        (["risk.betas=[0.85,0.3]", "stop_on.beta=0.3"], "so at least 30% satisfy the spec"),
    ],
)
def test_stopping_says_what_it_has_shown(printed, no_report, watched, words):
    tight = ("formula=G(abs(c_e)<=1.1)", "clip=[-0.05,1]", "controllers=[il_full]", "tracking=false")
    output = printed("run", *tight, "sim.car=kinematic", "stop=safe", *watched, "out=out")
    assert words in output and "is certified safe" not in output and not certified("out")


@pytest.mark.slow
def test_a_sweeps_points_stop_only_when_the_sweep_can_certify_them(printed, no_report):
    output = printed(
        "run", "-m", *QUICK, "controllers=[expert]", "stop=safe", "scenario.noise.std=0.01,0.03", "out=out"
    )
    assert pd.read_csv("out/certified.csv")["verdict"].tolist() == ["safe", "safe"] and "every point" in output
    assert set(pd.read_csv("out/sweep.csv")["n"]) == {65}


@pytest.mark.slow
def test_a_sweep_shows_its_points_warnings(printed, no_report):
    output = printed(
        "run", "-m", *QUICK, "controllers=[expert]", "episodes=2", "scenario.noise.limit=0.01,1", "out=out"
    )
    (warning,) = [line.strip() for line in output.splitlines() if "Warning" in line]
    assert warning.endswith("At scenario.noise.limit=0.01.")
    assert warning in html.unescape(Path("out/report.html").read_text())


def test_a_dropped_controller_stays_beaten_when_the_winners_interval_moves():
    rho = {"a": [3.0] * 43 + [1.0] * 22, "b": [2.0] * 43, "c": [3.0] * 43 + [0.0] * 22}
    stopping = Stopping("best", "lane", Quantity("var", 0.5), Looks(43, 0.01))
    rho["a"] += [1.0] * 82
    rho["c"] += [0.0] * 82
    analysis = Analysis(
        [SPEC], {name: scores(own) for name, own in rho.items()}, RiskLevels(0.01, (0.5,)), True, stopping
    )
    assert verdicts.comparison(analysis, SPEC, analysis.headline) == "a is least risky"
    endings = [ending.partition(": ")[2].partition(" after")[0] for ending in verdicts.endings(analysis)]
    assert endings == ["a is the last one left", "b is beaten", "c is beaten"]


def test_stop_best_uses_the_pairing_except_in_a_folder_of_format_1():
    rho = np.random.default_rng(0).uniform(0, 1, 4000)
    stopping = Stopping("best", "lane", Quantity("var", 0.85), Looks.for_var(0.85, 0.01))

    def episodes_to_decide(**options):
        for n in stopping.looks.sizes(len(rho)):
            field = {"a": scores(rho[:n] + 0.06), "b": scores(rho[:n])}
            if verdicts.settled(Analysis([SPEC], field, RiskLevels(0.01, (0.85,)), True, stopping, **options)):
                return n

    assert 2 * episodes_to_decide() < episodes_to_decide(methods=Methods(bounds="band", pairs_var=False))


def test_a_conclusion_of_the_paper_shares_delta_over_its_measures():
    """Thirty-seven episodes bound VaR 0.85 at delta 0.01 / 2, and not at half of that."""
    analysis = Analysis([SPEC], {"a": scores([1] * 37), "b": scores([2] * 37)}, RiskLevels(0.01, (0.85,)), True)
    one, two = (Quantity("var", 0.85),), (Quantity("var", 0.85), Quantity("var", 0.9))
    assert [judge(analysis, SPEC, Claim("", "", ("a",), ("b",), q))[0] for q in (one, two)] == [
        "contradicted",
        "undecided",
    ]


def just_unsafe(way):
    """Controllers that swerve with probability 0.16, where 0.15 is the most that "safe" allows."""

    def at_a_step(obs):
        return 0.5 * (obs.t == 0.1 and random.random() < 0.16)

    class AtTheStart:
        batched = True

        def __init__(self):
            self.is_faulty = np.random.default_rng().random() < 0.16

        def __call__(self, obs):
            return 0.5 * self.is_faulty

    return {"step": at_a_step, "start": AtTheStart}[way]


@pytest.mark.parametrize(("way", "stop"), [("step", "never"), ("start", "safe")])
@pytest.mark.slow
def test_false_certificates_are_no_more_frequent_than_delta(no_report, monkeypatch, way, stop):
    """One draw for a whole batch would certify 84% of these."""
    from stlrisk.experiments import sweep

    monkeypatch.setattr("stlrisk.experiments.commands.sweep.sweep_page", lambda *_: "")
    seeds, delta = 60, 0.2
    settings = ("formula=G(abs(u) < 0.25)", "scenario.duration=0.1", "risk.betas=[0.85]", f"risk.delta={delta}")
    arguments = (*settings, f"seed=range({seeds})", f"stop={stop}", "episodes=60", "tracking=false")
    table = sweep(*arguments, controllers={"mine": just_unsafe(way)}).risk.query("method == 'tight'")
    assert table.query("measure == 'satisfied'")["estimate"].mean() == pytest.approx(0.84, abs=0.025)
    false = (table.query("measure == 'var'")["upper"] < 0).sum()
    assert false <= min(delta * seeds, stats.binom.ppf(0.99, seeds, delta / 2))


@pytest.mark.parametrize(
    ("delta", "beta", "advice"),
    [(0.95, 0.85, ["risk.delta=0.05."]), (0.01, 0.05, ["risk.betas=[0.95]."]), (0.5, 0.5, [])],
)
def test_a_level_that_looks_inverted_is_warned_of_beside_the_verdict(delta, beta, advice):
    analysis = Analysis([SPEC], {"a": scores([1] * 37)}, RiskLevels(delta, (beta,)), True)
    assert [warning.split()[-1] for warning in verdicts.warnings(analysis, SPEC)] == advice
