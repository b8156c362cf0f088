"""Splitting a formula into its ways to fail, against the monitor's verdict on the whole."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stlrisk.risk import parse, robustness, satisfies
from stlrisk.risk.rare.ways import ways_to_fail

RNG = np.random.default_rng(0)
SIGNALS = {name: RNG.integers(-6, 7, size=(400, 4)) / 2 for name in "xyz"}  # with many ties


def templates(*texts):
    return lambda inner: st.builds(str.format, st.sampled_from(texts), inner, inner)


TERMS = st.recursive(
    st.sampled_from(["x", "y", "z", "1"]),
    templates(
        "abs({})", "(-{})", "({} + {})", "({} - {})", "min({}, {})", "max({}, {})", "(-2 * {})", "({} / 4)",
        "pow({}, 2)", "pow({}, 3)", "max({}, 1)",
    ),
    max_leaves=3,
)  # fmt: skip
FORMULAS = st.recursive(
    st.builds("({} {} 2)".format, TERMS, st.sampled_from(["<", "<=", ">", ">=", "==", "!="])),
    templates(
        "(not {})", "({} and {})", "({} or {})", "({} -> {})", "({} iff {})", "({} xor {})", "(G[0,2] {})",
        "(F[0,1] {})", "({} until[0,2] {})", "({} unless[0,2] {})", "(F({} since {}))", "(next {})", "(F prev {})",
        "(F rise({}))", "(F fall({}))", "(G once[0,1] {})",
    ),
    max_leaves=4,
)  # fmt: skip


def ways(text):
    return ways_to_fail(parse(text))


@settings(max_examples=200)
@given(FORMULAS, st.sampled_from(["strict", "half_open", "closed"]))
def test_a_formula_holds_just_when_all_its_ways_do(text, until):
    held = [satisfies(way, SIGNALS, 1, until) for way in ways(text)]
    np.testing.assert_array_equal(np.all(held, axis=0), satisfies(text, SIGNALS, 1, until))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("G(x < 1 and (y < 1 and z < 1))", ["G(x < 1)", "G(y < 1)", "G(z < 1)"]),
        ("not F(x > 1 or y > 2)", ["G(x <= 1)", "G(y <= 2)"]),
        ("G(z > 0 -> abs(x) < 2)", ["G(z > 0 -> x < 2)", "G(z > 0 -> x > -2)"]),
        ("G(abs(x) > 2 -> y < 1)", ["G(x > 2 -> y < 1)", "G(x < -2 -> y < 1)"]),
        ("G(max(x, 2 * y) <= 2)", ["G(x <= 2)", "G(y <= 1)"]),
        ("G(min(x, y) >= -2)", ["G(x >= -2)", "G(y >= -2)"]),
        ("G(4 - 2 * abs(x - 1) >= 0)", ["G(x <= 3)", "G(x >= -1)"]),
        ("G(x * x <= 4)", ["G(x <= 2)", "G(x >= -2)"]),
        ("G(sqrt(abs(x)) <= 1)", ["G(x <= 1)", "G(x >= -1)"]),
        ("G(abs(x) * (4 + y) <= 8)", ["G(x * (4 + y) <= 8)", "G(x * (4 + y) >= -8)", "G(abs(x) * (4 + y) <= 8)"]),
        ("F(x < -2 and y < -2)", ["F(x < -2)", "F(y < -2)", "F(x < -2 and y < -2)"]),
        ("G(abs(x) >= 1)", ["G(abs(x) >= 1)"]),
        ("G(x < 1) and G(x < 1)", ["G(x < 1)"]),
    ],
)
def test_each_way_stands_alone(text, expected):
    def verdicts(formulas):
        return sorted(satisfies(formula, SIGNALS, 1).tobytes() for formula in formulas)

    assert verdicts(ways(text)) == verdicts(expected)


@pytest.mark.parametrize("shape", ["G({} or y < 1)", "F({} and y < 1)", "G(y > 1 -> F({}))"])
@pytest.mark.parametrize(("m", "cm"), [("abs(x) <= 2", "100 * abs(x) <= 200"), ("x <= z", "100 * x <= 100 * z")])
def test_the_margins_do_not_depend_on_units(shape, m, cm):
    margins = ([robustness(way, SIGNALS, 1) for way in ways(shape.format(each))] for each in (m, cm))
    np.testing.assert_allclose(*margins, atol=1e-12)


def test_the_ways_of_a_long_disjunction_stay_few():
    assert len(ways(" or ".join(f"abs(x - {index}) < 1" for index in range(40)))) == 2
