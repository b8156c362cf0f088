import pytest

from stlrisk.risk import parse, satisfies
from stlrisk.risk.stl.diagnosis.blind_spots import blind_spots, short_windows


@pytest.mark.parametrize(
    ("formula", "x", "words"),
    [
        ("x < 0", [-1, 9, 9, 9], "first sample only"),
        ("H(x < 0)", [-1, 9, 9, 9], "first sample only"),
        ("G x < 10 and x < 0", [-1, 9, 9, 9], "first sample only"),
        ("F(x > 0 and next(x <= 0))", [1, 1, 1, 1], "next finds nothing after"),
        ("not G(x > 0 -> s_next(x > 0))", [1, 1, 1, 1], "s_next finds nothing after"),
        ("x > 0 U (x > 0 and G[1,2] x <= 0)", [1, 1, 1, 1], "a window finds nothing after"),
        ("F(x > 0 and prev(x <= 0))", [1, 1, 1, 1], "prev finds nothing before"),
        ("F rise(x > 0)", [1, 1, 1, 1], "rise finds nothing before"),
        ("F fall(x < 0)", [1, 1, 1, 1], "fall finds nothing before"),
        ("F G[0,2](x < 0)", [9, 9, 9, -1], "last samples alone"),
    ],
)
def test_a_formula_that_passes_a_trace_that_it_seems_to_forbid_is_named(formula, x, words):
    assert satisfies(formula, {"x": x}, dt=1)
    (spot,) = blind_spots(parse(formula), duration=3, step=1)
    assert words in spot


@pytest.mark.parametrize(
    "formula",
    [
        "G(x < 0)",
        "F[0,5] G[0,5](x < 0)",
        "G[10,inf)(x >= 1 -> F[0,5] G[0,5](x <= 1))",
        "F(x > 0 and s_next(x <= 0))",
        "F[0,9](x > 0 and next(x <= 0))",
        "G(x > 0 -> next(x > 0))",
        "G(rise(x > 0) -> F[0,1] x < 0)",
        "F[1,9] rise(x > 0)",
        "G(x > 0 -> O[0,2] x < 0)",
    ],
)
def test_sound_formulas_are_left_alone(formula):
    assert blind_spots(parse(formula), duration=35, step=0.05) == []


def test_short_windows():
    formula = parse("G[0,0.1] x > 0 and F[1,1] x > 0 and x > 0 S[2,2.05] x < 0")
    assert [(window.low, window.high) for window in short_windows(formula, 0.1)] == [(2, 2.05)]
