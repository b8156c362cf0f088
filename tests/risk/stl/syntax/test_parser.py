import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stlrisk.risk import FormulaError, parse, robustness


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("G a > 0 -> b > 0", "(G(a > 0)) -> (b > 0)"),
        ("not a > 0 U b > 0 and c > 0 or d > 0", "(((not (a > 0)) U (b > 0)) and (c > 0)) or (d > 0)"),
        ("a > 0 S b > 0 U c > 0", "(a > 0) S ((b > 0) U (c > 0))"),
        ("a > 0 <-> b > 0 -> c > 0 xor d > 0", "((a > 0) iff ((b > 0) implies (c > 0))) xor (d > 0)"),
        ("always[0:500ms] !(a !== 1) && once(b<2) || true", "(G[0,0.5](not a != 1) & O(b < 2)) | true"),
        ("out = eventually[1s,2s](a >= 1); // why\n/* a: b */", "F[1,2](a >= 1)"),
        ("G[0,inf) Gap > 0 and Fx > notes", "(always (Gap > 0)) and (Fx > notes)"),
        ("a<-1", "a < (-1)"),
    ],
)
def test_rtamt_syntax_and_precedence(written, meant):
    assert parse(written) == parse(meant)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("x / 2 * 4", 6),
        ("x - 1 - 1 + 2", 3),
        ("12 / x / 2", 2),
        ("-x * -x + 1", 10),
        ("min(x, 5, 2) + max(x, 1)", 5),
        ("pow(x, 2) + sqrt(x * x) + abs(-x)", 15),
        ("log(9, x) + ln(exp(x))", 5),
    ],
)
def test_arithmetic(term, value):
    assert math.isclose(robustness(f"{term} >= 0", {"x": [3]}), value)


def test_parameters_stand_in_predicates_and_windows():
    assert parse("G[settle,inf) x < limit", {"settle": 2, "limit": -1}) == parse("G[2,inf) x < -1")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("G(x <= )", "column 8"),
        ("G(x <= 1", "ends too early"),
        ("", "ends too early"),
        ("x > 0 and\n y = 1", r"== to compare \(line 2, column 4"),
        ("a > 0 -> b > 0 -> c > 0", "add brackets.*column 16"),
        ("G[5,1] x > 0", "is empty.*column 2"),
        ("G[-1,1] x > 0", "0 or later"),
        ("G[0,T] x > 0", "unknown parameter 'T'"),
        ("G(x)", "compare it"),
        ("(x > 0) + 1 > 0", "number or signal"),
        ("abz(x) > 0", "Did you mean 'abs'"),
        ("pow(x) > 0", "takes 2"),
        ("X > 0", "temporal operator"),
        ("in_ball((x, y), (0, 0, 0), 1)", "needs 2"),
        ("__import__('os')", "unexpected"),
        ("x > 0 /* never", "never closed"),
    ],
)
def test_errors_name_the_place_and_the_fix(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text)


def test_limits():
    for text in ["(" * 201 + "x > 0" + ")" * 201, "not " * 20_000 + "x > 0", "x > 0 U " * 300 + "x > 0"]:
        with pytest.raises(FormulaError, match="200 levels"):
            parse(text)
    with pytest.raises(FormulaError, match="100,000"):
        parse("x > 0" + " " * 100_000)
    assert robustness("G(" * 199 + "x > 0" + ")" * 199, {"x": [2, 1]}) == 1
    assert robustness("rise(" * 150 + "x > 0" + ")" * 150, {"x": [2]}) == 2
    assert robustness(" and ".join(["x > 0"] * 5000), {"x": [2]}) == 2
    assert robustness("+".join(["x"] * 5000) + " > 0", {"x": [2]}) == 10_000


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"GFUx1()[],<-!&*", " ", "->", "inf", "abs", "in_box", "1e999"]), max_size=12))
def test_any_text_parses_or_raises_a_formula_error(tokens):
    try:
        assert parse("".join(tokens)) is not None
    except FormulaError as error:
        assert "column" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"G({letter} - y_ref < 0.5)", "temporal operator") for letter in ("X", "Y", "F", "G", "H", "O", "prev")),
        ("G(x > 0 and X+1 < 2)", "temporal operator"),
        ("F - 3 < load", "temporal operator"),
        ("ok = true and G(v < 30)", "write =="),
        ("gear = 3 and G(v < 30)", "write =="),
        ("G x < n // 2", "could be a division"),
        ("G(x < n // 2)", "could be a division"),
        ("G x < (a + b) // k // half\n and y > 0", "could be a division"),
        ("G(prev(x) - x < 1)", "whole condition"),
        ("G(next(x) > x)", "whole condition"),
        ("G(next x >= x)", "whole condition"),
    ],
)
def test_text_with_two_readings_is_refused(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("G -x < 1", "G(-x < 1)"),
        ("G[0,1] -x < 1", "G[0,1](-x < 1)"),
        ("G(v < 30) // km/h", "G(v < 30)"),
        ("G v < 30 // the speed limit", "G(v < 30)"),
        ("G v < 30 /* kmh */", "G(v < 30)"),
        ("safe = v < 30", "v < 30"),
        ("ok == true and bad != false", "ok == 1 and bad != 0"),
        ("next(x) > 0 and prev x < y", "next(x > 0) and prev(x < y)"),
        ("car.X - Xs < 1", "(car.X - Xs) < 1"),
    ],
)
def test_text_with_one_reading_is_not(written, meant):
    assert parse(written) == parse(meant)
