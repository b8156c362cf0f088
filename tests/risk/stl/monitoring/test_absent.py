import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stlrisk.risk import parse, robustness, satisfies
from stlrisk.risk.stl.monitoring.absent import skipping_absent, with_presence

NAN = np.nan
VALUES = st.lists(st.integers(-3, 3), min_size=6, max_size=6)


def skipping(text, **signals):
    signals = {name: np.array(values, float) for name, values in signals.items()}
    formula, unchecked = skipping_absent(parse(text), ["x"])
    completed = with_presence(signals, ["x"])
    return robustness(formula, completed, 1), satisfies(formula, completed, 1), unchecked


@pytest.mark.parametrize(
    ("text", "rho", "is_unchecked"),
    [
        ("G(x <= 5)", 2, True),
        ("F(x >= 2)", 1, False),
        ("not F(x >= 4)", 1, True),
        ("G(x <= 5 and y <= 5)", -4, True),  # the first sample of y still counts
        ("G(y > 5 -> x > 5)", 4, True),
        ("G(x > 0 -> y < 2)", 1, True),
        ("F(x > 5 or y > 5)", 4, False),
        ("x > 0", -np.inf, False),
        ("not (x > 0)", -np.inf, False),
        ("G(1 / x > 0)", 1 / 3, True),
    ],
)
def test_a_window_passes_over_the_samples_without_a_value(text, rho, is_unchecked):
    assert skipping(text, x=[NAN, 1, 3], y=[9, 1, 1]) == (pytest.approx(rho), rho > 0, {"x"} if is_unchecked else set())


@given(oracle.formulas(), VALUES, VALUES)
def test_with_every_value_given_it_is_the_definition(formula, x, y):
    rho, _, _ = skipping(oracle.text(formula), x=x, y=y)
    assert rho == oracle.evaluate(formula, {"x": x, "y": y}, "strict")[0]


@given(oracle.formulas(), VALUES, VALUES, st.lists(st.booleans(), min_size=6, max_size=6))
def test_unless_it_says_that_a_signal_is_unchecked_no_true_values_could_do_worse(formula, x, y, is_missing):
    rho, _, unchecked = skipping(oracle.text(formula), x=np.where(is_missing, NAN, x), y=y)
    assert unchecked or rho <= oracle.evaluate(formula, {"x": x, "y": y}, "strict")[0]
