import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stlrisk.risk import parse
from stlrisk.risk.stl.syntax.printer import to_text

terms = st.recursive(
    st.sampled_from(["x", "car.y", "1", "0.1", "1e-7", "1e22", "inf"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*/"), inner).map(" ".join),
        st.builds(str.format, st.sampled_from(["({})", "-{}", "abs({})", "log({}, {})", "min({}, {})"]), inner, inner),
    ),
    max_leaves=8,
)


@pytest.mark.slow
@settings(max_examples=200)
@given(oracle.formulas(), terms)
def test_printed_text_parses_to_the_same_tree(formula, term):
    tree = parse(f"{oracle.text(formula, 0.1)} and {term} < 1")
    assert parse(to_text(tree)) == tree


@pytest.mark.parametrize(
    "text",
    [
        "G[10,inf)(abs(c_e) >= 1.25 -> F[0,5] G[0,5](abs(c_e) <= 1.25))",
        "in_box((x, y), (0, cy), 2) or not (in_ball(x, 0, 1))",
        "(a - b + 1 > 0) U(0,2] (a * (b + 1) < -3)",
    ],
)
def test_plain_text_is_printed_as_written(text):
    assert to_text(parse(text)) == text
