from dataclasses import replace

import numpy as np
import pytest

from stlrisk.experiments.commands.user_logs import score_logs
from stlrisk.experiments.judging.scorer import vacuous_grid
from stlrisk.experiments.judging.verdicts import vacuity
from stlrisk.experiments.settings import overrides
from stlrisk.experiments.settings.compose import compose
from stlrisk.experiments.settings.config import ScoreConfig
from stlrisk.experiments.settings.schema import build
from stlrisk.experiments.settings.specs import Spec
from stlrisk.experiments.shared.scores import Scores
from stlrisk.risk import explain, satisfies


def scores(satisfied, vacuous):
    held = np.array(satisfied, bool)[:, None]
    count = len(held)
    return Scores(np.arange(count), held - 0.5, held, np.zeros(count, bool), np.array(vacuous, bool)[:, None])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("G(x > 5 -> x > 7)", True),
        ("G(x > 3 -> x > 0)", False),
        ("G(x >= 4 -> x > 0)", False),
        ("G(x > 4 -> x > 0)", True),
        ("G[2,3](x > 3 -> x > 0)", True),  # the premise holds only outside the window
        ("G[2,3] H[0,1](x > 3 -> x > 0)", False),
        ("G((x > 5 -> x > 0) and (x < 1 -> x < 2))", False),
        ("G(x > 5 -> (x > 3 -> x > 0))", True),
        ("(x > 5 -> x > 0) U x > 3", True),
        ("G(x > 5 -> x > 7) and x > 0", False),  # violated
        ("G x < 9 or not G(x > 5 -> x > 7)", False),
        ("G x < 9", False),
    ],
)
def test_vacuity_in_both_models_of_time(text, expected, tmp_path):
    x = np.array([0.0, 4, 0, 0])
    specs = [Spec("s", text, {}, None)]
    held = satisfies(text, {"x": x[None]}, 1)[:, None]
    assert vacuous_grid(specs, {"x": x[None]}, 1, None, held).item() == expected
    assert explain(text, {"x": x}, 1).vacuous == expected
    log = tmp_path / "log.csv"
    log.write_text("t,x\n0,0\n1,4\n2,0\n3,0\n")
    for time in ("discrete", "continuous"):
        config = build(ScoreConfig, compose("score", overrides.parse([f"traces={log}", f"time={time}"])))
        assert score_logs(specs, config).analysis.scores["log"].vacuous.item() == expected


def test_controllers_share_a_line_if_all_their_satisfied_episodes_are_vacuous():
    everyone = {
        "a": scores([1, 1], [1, 1]),
        "b": scores([1, 1], [1, 1]),
        "failing": scores([1, 0], [1, 0]),
        "tested": scores([1, 1], [1, 0]),
        "hopeless": scores([0, 0], [0, 0]),
    }
    (caveat,) = vacuity("phi", 0, everyone)
    assert caveat.text.endswith(": a, b (2 of 2 episodes); failing (1 of 2 episodes).")


def test_scores_stored_without_the_column_still_load():
    stored = scores([1, 1], [1, 0])
    np.testing.assert_equal(vars(Scores.from_columns(stored.columns())), vars(stored))
    without = Scores.from_columns({name: column for name, column in stored.columns().items() if name != "vacuous"})
    np.testing.assert_equal(vars(without), vars(replace(stored, vacuous=np.zeros((2, 1), bool))))


@pytest.mark.slow
def test_the_warning_stands_beside_a_runs_verdict(printed, no_report):
    output = printed("run", "formula=G(c_e > 50 -> v < 0)", "controllers=[expert]", "episodes=3", "tracking=false")
    assert "premise never did" in output and "expert (3 of 3 episodes)" in output
