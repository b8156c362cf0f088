import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stlrisk.risk import SignalError, explain, parse, robustness, robustness_signal, satisfies
from stlrisk.risk.stl.diagnosis.explanation import subformula_signals

samples = st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), min_size=1, max_size=10)
PHI4 = "G[10,inf)(abs(c_e) >= 1.25 -> F[0,5] G[0,5](abs(c_e) <= 1.25))"
TIMES = np.arange(61) / 2
BOTH_CLOCKS = pytest.mark.parametrize(("clock", "origin"), [({"dt": 0.5}, 0), ({"t": 100 + TIMES}, 100)])


def excursion(start, end, height=2.0):
    return {"c_e": np.where((start <= TIMES) & (end > TIMES), height, 0.0)}


def check(text, signals, predicate_at, **clock):
    why = explain(text, signals, **clock)
    assert why.robustness == robustness(text, signals, **clock)
    assert why.satisfied == satisfies(text, signals, **clock)
    if why.predicate is None:
        assert why.t is None and np.isinf(why.robustness)
    else:
        assert abs(predicate_at(why.predicate, why.t)) == abs(why.robustness)
    parts = subformula_signals(parse(text), signals, **{"dt": None, **clock})
    for part in parts:
        assert part.robustness.tolist() == robustness_signal(part.label, signals, **clock).tolist()
    decisive = [part for part in parts if part.is_decisive]
    assert [part.depth for part in decisive] == list(range(len(decisive)))
    assert why.predicate in (None, decisive[-1].label)


@pytest.mark.slow
@settings(max_examples=200)
@given(oracle.formulas(), samples, st.sampled_from(["strict", "half_open", "closed"]), st.sampled_from([1, 0.1]))
def test_that_predicate_at_that_time_has_that_robustness(formula, rows, until, dt):
    signals = dict(zip("xy", np.array(rows).T, strict=True))

    def predicate_at(predicate, t):
        return robustness_signal(predicate, signals)[round(t / dt)]

    check(oracle.text(formula, dt), signals, predicate_at, dt=dt, until=until)


@pytest.mark.slow
@settings(max_examples=200)
@given(oracle.formulas(steps=False), samples, st.randoms(), st.sampled_from([0, -7.3, 1.7e9]))
def test_and_so_it_does_in_continuous_time(formula, rows, random, origin):
    signals = dict(zip("xy", np.array(rows).T, strict=True))
    times = origin + 0.1 * np.cumsum([0, *(random.randint(1, 3) for _ in rows[1:])])

    def predicate_at(predicate, t):
        return robustness_signal(predicate, signals, t=times, at=[t])[0]

    check(oracle.text(formula, 0.1), signals, predicate_at, t=times)


@BOTH_CLOCKS
def test_phi4_says_when_the_error_passed_the_margin_and_when_it_was_due_back(clock, origin):
    why = explain(PHI4, excursion(12, 20), **clock)
    assert (why.robustness, why.satisfied, why.predicate) == (-0.75, False, "abs(c_e) <= 1.25")
    assert (why.trigger_t, why.deadline) == (origin + 12, origin + 17)
    assert f"became true at t = {origin + 12} s" in why.sentence and "c_e = 2" in why.sentence
    assert f"should have held by t = {origin + 17} s and for 5 s" in why.sentence


@BOTH_CLOCKS
def test_a_deadline_counts_from_when_the_spec_applies(clock, origin):
    why = explain(PHI4, excursion(8, 20), **clock)
    assert (why.trigger_t, why.deadline) == (origin + 8, origin + 15)
    assert f"counting from t = {origin + 10} s" in why.sentence


def test_a_deadline_is_one_that_was_missed():
    why = explain("G(x > 0 -> F[0,1] y > 0)", {"x": [0, 1, 1, 1, 0], "y": [0, 1, -1, -1, -1]}, dt=1)
    assert (why.trigger_t, why.deadline) == (1, 3)


@BOTH_CLOCKS
def test_a_premise_that_never_held_is_said(clock, origin):
    why = explain(PHI4, excursion(2, 9), **clock)
    assert why.vacuous and "premise never held" in why.sentence
    assert why.trigger_t is why.deadline is None
    assert not explain(PHI4, excursion(12, 14), **clock).vacuous


@pytest.mark.parametrize(
    ("formula", "x", "t", "words"),
    [
        ("G x < 2", [0, 3, 4, 0], 2, "x < 2 was false with x = 4; x < 2 had been false since t = 1 s."),
        ("G x < 9", [0, 3, 4, 0], 2, "Satisfied with robustness 5, decided at t = 2 s"),
        ("F[0,1] G[0,1] x < 2", [5, 3, 4, 0], 2, "x < 2 should have held by t = 1 s and for 1 s"),
        ("x < 2 U x > 8", [0, 0, 3, 0, 9], 2, "x < 2 had to hold until x > 8"),
        ("G(x > 5 -> O[1,2] x < 0)", [1, 2, 9], 0, "so O[1,2](x < 0) should have held at t = 2 s"),
        ("F[0,9] x > 5", [1, 2], 1, "though the trace ends at t = 1 s"),
        ("G(x <= 1 and x < 2)", [1, 2, 1], 1, "x <= 1 was false"),
        ("G(x >= 1 and x < 2)", [1, 2], 1, "Violated with robustness 0, decided at t = 1 s, where x < 2 was false"),
        ("G[5,6] x > 0", [1], None, "G[5,6](x > 0) finds no sample"),
        ("x > 0 and false", [1], None, "the constant false"),
    ],
)
def test_sentences(formula, x, t, words):
    why = explain(formula, {"x": x}, dt=1)
    assert why.t == t and words in why.sentence


def test_names_are_used_in_words_and_written_out_in_the_predicate():
    names = {"error": "abs(c_e)", "off": "error >= m", "near": "error <= m", "recovers": "F[0,5] G[0,5] near"}
    formula = parse("G(off -> recovers)", {"m": 1.25}, names)
    why = explain(formula, excursion(12, 20), 0.5)
    assert why.predicate == "abs(c_e) <= 1.25"
    assert "near (error <= 1.25), in recovers, was false with error = 2, c_e = 2; off became true" in why.sentence
    labels = [part.label for part in subformula_signals(formula, excursion(12, 20), 0.5)]
    assert labels == ["G(off -> recovers)", "off -> recovers", "off", "recovers", "G[0,5](near)", "near"]


def test_arithmetic_without_a_value_where_the_formula_does_not_look():
    signals = {"gap": [0, 4, 6], "v": [0, 1, 2]}
    assert explain("G[1,2] not gap / v < 2", signals, 1).t == 2
    whole, negation, _ = subformula_signals(parse("G[1,2] not gap / v < 2"), signals, 1)
    np.testing.assert_equal([whole.robustness, negation.robustness], [[1, 1, np.inf], [np.nan, 2, 1]])


def test_one_trace_only():
    assert explain("G x > 0", {"x": [[3, 1]]}, t=[[5, 7]]).t == 7
    with pytest.raises(SignalError, match=r"one trace.*hold 2"):
        explain("G x > 0", {"x": [[1], [2]]})


def test_the_deepest_formula():
    assert explain("G(" * 199 + "x > 0" + ")" * 199, {"x": [2, -1]}).t == 1
    assert len(subformula_signals(parse("x > 0 U " * 198 + "x > 0"), {"x": [2, -1]}, None)) == 397
