# ruff: noqa: RUF001
import numpy as np
import pytest

from stlrisk.risk import FormulaError, parse, robustness, robustness_signal

RTAMT = """specification Gaps // a title
from rtamt_msgs.msg import FloatMessage
input float x
input FloatMessage y;
output float out
float gap
const float k = 3
const int T = 5
@ topic(x, rtamt/x)

gap = x - y.value
near = abs(gap) <= k;
out = always[0:T](near or
    x > 0)
"""


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("G[0,5] |x - 1| < 2 * |y|", "G[0,5](abs(x - 1) < 2 * abs(y))"),
        ("||x| - |y|| < 1 | |y| > 2 || |x| > 3", "abs(abs(x) - abs(y)) < 1 or abs(y) > 2 or abs(x) > 3"),
        ("|max(x, |y|)|<1|y>0", "abs(max(x, abs(y))) < 1 or y > 0"),
        ("G_[0,5] F_{[1,2)} H_{ (0,1] } x > 0", "G[0,5] F[1,2) H(0,1] x > 0"),
        ("alw_[0,5] (ev_[1, 2] (x[t] > 0))", "G[0,5] F[1,2] x > 0"),
        ("alw (ev(x > 0)) and alw ev x > 0 and ev |x| < 1", "G F x > 0 and G F x > 0 and F abs(x) < 1"),
        ("(x > 0) until_[0,1] y > 0 U_{[0,2]} x > 1", "(x > 0) U[0,1] y > 0 U[0,2] x > 1"),
        ("G(x(t) > y[ t ] + ev[t])", "G(x > y + ev)"),
        ("a > 0 => b > 0", "a > 0 -> b > 0"),
        ("(a > 0 or b > 0) => (c > 0 and d > 0) <=> e > 0", "(a > 0 or b > 0) -> c > 0 and d > 0 iff e > 0"),
        ("~(x > 0) and x ~= 1", "not x > 0 and x != 1"),
        ("[]<>(x > 0) /\\ <>[] x > 0 \\/ []_[0,5] <>_(0,1) x > 0", "G F x > 0 and F G x > 0 or G[0,5] F(0,1) x > 0"),
        ("G -1 < x <= 2", "G(-1 < x and x <= 2)"),
        ("not 3 >= x > 1", "not (3 >= x and x > 1)"),
        ("prev(0 < x < 1) or prev(x ≤ y)", "prev(0 < x and x < 1) or prev(x <= y)"),
        ("□[0,∞)(x ≥ 1 → ◇_[0,5] ¬(x ≠ 0 ∧ y ≤ −2 ∨ y < ∞))", "G(x >= 1 -> F[0,5] !(x != 0 & y <= -2 | y < inf))"),
        ("x > 0 ↔ y > 0", "x > 0 iff y > 0"),
        ("const\xa0float\xa0c\xa0=\xa02\nG\xa0x < c", "G x < 2"),
        ("phi := alw (x[t] > 0)", "G x > 0"),
        (RTAMT, "G[0,5](abs(x - y.value) <= 3 or x > 0)"),
    ],
)
def test_each_spelling_is_its_plain_form(written, plain):
    assert parse(written) == parse(plain)


@pytest.mark.parametrize("name", ["alw", "ev", "sin", "cos", "G_", "alw_", "until_x", "input", "float", "const"])
def test_signals_keep_their_names(name):
    text = "{0} - 1 > 0 and 1 < {0} | {0} != 2 | {0} * 2 < {0} U {0} > 0"
    assert repr(parse(text.format(name))) == repr(parse(text.format("q"))).replace("'q'", repr(name))


def test_sin_and_cos():
    x = np.linspace(-4, 4, 9)
    np.testing.assert_allclose(robustness_signal("sin(x) > cos(2 * x)", {"x": x}), np.sin(x) - np.cos(2 * x))
    assert robustness("G sin(x) < 2", {"x": x}, t=x) == pytest.approx(2 - np.sin(x).max())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x => 3", "write >= to compare"),
        ("x =< 3", "write <= to compare"),
        ("G(x <= 1,5)", "decimals with a point.*column 9"),
        ("G(abs(x) <= 1,5)", "decimals with a point"),
        ("G(x < 1, y < 1)", "join conditions with `and`"),
        ("G(x <= 1.5m)", "takes no unit"),
        ("G(v <= 30 km/h)", "takes no unit"),
        ("G(x < 1 AND y < 1)", "write and in lower case"),
        ("G(not hit)", r"as in hit > 0\.5"),
        ("a > 0 or b > 0 => c > 0", "add brackets"),
        ("a > 0 => b > 0 => c > 0", "add brackets"),
        ("FG(x > 0)", r"apart, as in F G\("),
        ("GF[0,5] x > 0", "apart"),
        ("GF x > 0", r"apart, as in G F\("),
        ("G(phi1 and x > 0)", "same spec file"),
        ("G(x[t] - x[t-1] < 1)", r"shifted value.*column 10"),
        ("G(x(t - 1) < 1)", "shifted value"),
        ("x[0] > 0", "own name"),
        (r"\square_{[0,5]} (x \leq 1)", r"LaTeX.*G for \\square.*column 1\)"),
        (r"G(x \leq 1)", r"<= for \\leq.*column 5"),
        ("x^2 < 1", r"pow\(x, y\)"),
        ("x**2 < 1", r"pow\(x, y\)"),
        ("tan(t) < 1", r"sin\(x\) / cos\(x\)"),
        ("x <> 1", "!= for unequal"),
        ("G[] x > 0", "a window is two times"),
        ("a < x > b", "point the same way"),
        ("a == b == c", "point the same way"),
        ("a < b < c < d", "point the same way"),
        ("G(Y(t) < 3)", "temporal operator"),
        ("G(X[t] < 3)", "temporal operator"),
        ("G(ev(t) < 3)", r"ev\[t\]"),
        ("G(Y − y_ref < 0.5)", "temporal operator"),
        ("G(prev(x) < x < 5)", "whole condition"),
        ("G(prev(x[t]) - x[t] < 1)", "whole condition"),
        ("k(t) < 1", r"k \* t"),
        ("□(|x| ≤ ∧ y > 0)", "column 9"),
        ("input float x\na = x > 0\nout = G(a and )", "line 3, column 15"),
        ("a = G x > 0\nb = G y > 0", "does not use this one.*line 1"),
        ("G x > 0; G y > 0", "does not use this one"),
        ("a = x > 0\nok = true and a", "write =="),
        ("a = G x < n // 2\nout = a", "could be a division"),
        ("x > 0 and\n a = y > 0", "== to compare"),
        ("a = x > 0; a = y > 0; G a", "two assertions"),
        ("a = b > 0; b = x; a and b > 0", "before its use"),
        ("input float x\nx = y * 2; G x > 0", "something else"),
        ("const float k = 3\nx < k", "another meaning"),
        ("const float c = 1 + 2\nx < c", "declarations come first"),
        ("input float x", "ends too early"),
    ],
)
def test_what_is_refused_says_how_to_write_it(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text, {"k": 1})


def test_t_must_be_the_time():
    with pytest.raises(FormulaError, match="not the time"):
        parse("x[t] > 0", {"t": 3})
