"""Formulas that are long, deep or wide in signals work in every use, against values worked out with NumPy."""

from functools import reduce

import numpy as np
import pytest

from stlrisk.risk import FormulaError, explain, parse, robustness, satisfies
from stlrisk.risk.rare.ways import ways_to_fail
from stlrisk.risk.stl.monitoring.absent import skipping_absent

pytestmark = pytest.mark.slow
ROWS = np.random.default_rng(0).random((1100, 6))
SIGNALS = {f"s{index}": row for index, row in enumerate(ROWS)}
X = ROWS[0]


def nested(shape, levels, core):
    return reduce(lambda inner, _: shape.format(inner), range(levels), core)


LARGE = {
    "conjunction": (" and ".join(f"s0 < {2 + index}" for index in range(1100)), 2 - X.max()),
    "disjunction": (" or ".join(f"{name} > 2" for name in SIGNALS), ROWS.max(axis=0).min() - 2),
    "sum": (" + ".join(SIGNALS) + " > 0", ROWS.sum(axis=0).min()),
    "deep sum": (nested("({} + 1)", 195, "s0") + " > 0", X.min() + 195),
    "deep implication": (nested("(s0 > -9 -> {})", 195, "s0 > 0"), X.min()),
    "deep premise": (nested("({} -> s0 > 9)", 194, "s0 > 0"), X.min()),
    "doubling ways": (nested("F(s0 < 9 and {})", 22, "s0 > 0"), X[-1]),
}


@pytest.mark.parametrize("name", LARGE)
def test_it_is_monitored_explained_and_split(name):
    body, expected = LARGE[name]
    formula = parse(f"G({body})")
    for clock in ({"dt": 1}, {"t": np.arange(6)}):
        why = explain(formula, SIGNALS, **clock)
        assert why.robustness == pytest.approx(expected) and parse(why.predicate) and len(why.sentence) < 1500
    assert all(satisfies(way, SIGNALS, 1) for way in ways_to_fail(formula)) == (expected > 0)


def test_many_signals_may_be_shared_or_not_and_a_nan_is_traced_to_its_own():
    signals = {name: np.stack([row, -row]) if index % 3 else row for index, (name, row) in enumerate(SIGNALS.items())}
    text = " + ".join(SIGNALS) + " > 0"
    assert robustness(text, signals) == pytest.approx(sum(signals.values())[:, 0])
    signals["s1000"][1, 4] = np.nan
    with pytest.raises(ValueError, match="'s1000' is NaN in episode 1 at sample 4"):
        robustness(text, signals)


def test_missing_values_under_a_long_chain_of_xor_are_refused():
    chain = parse(" xor ".join(f"s{index} > 0" for index in range(40)))
    assert skipping_absent(chain, ["s39"]).unchecked == set()
    with pytest.raises(FormulaError, match=r"s0 lacks a value.*simplify"):
        skipping_absent(chain, ["s0"])
