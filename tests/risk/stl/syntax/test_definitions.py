import pytest

from stlrisk.risk import FormulaError, parse


def test_a_name_stands_for_its_text_in_brackets():
    names = {"gap": "a - b", "either": "gap * 2 > k or gap < a", "wait": "3"}
    named = parse("G[0,wait](either and prev either)", {"k": 1}, names)
    either = "((a - b) * 2 > 1 or (a - b) < a)"
    plain = parse(f"G[0,3]({either} and prev{either})")
    assert named == plain and hash(named) == hash(plain)


@pytest.mark.parametrize(
    ("text", "definitions", "message"),
    [
        ("a", {"a": "G b", "b": "F a"}, r"by itself \(a -> b -> a\)"),
        ("v > 0", {"v": "v * 3.6"}, "also a signal"),
        ("k > 0", {"k": "x"}, "both a parameter and a definition"),
        ("x > 0", {"G": "x"}, "cannot name"),
        ("a", {"a": "b", "b": "x >"}, r"^in 'b': the formula ends too early.*column 4"),
        ("a > 0", {"a": "x > 0"}, "names a condition"),
        ("G a", {"a": "x + 1"}, "a condition is needed"),
        ("G nearr", {"near": "x < 1"}, "Did you mean 'near'"),
        ("G[0,a] x > 0", {"a": "x"}, "plain number"),
        ("a > 0", {"a": "n // 2"}, "could be a division"),
        ("a", {"a": 3}, "must be text"),
        ("a0", {f"a{i}": f"a{i + 1} and a{i + 1}" for i in range(30)} | {"a30": "x > 0"}, "written out"),
        ("a0", {f"a{i}": f"a{i + 1}" for i in range(500)}, "more than 40 definitions"),
        ("G " * 150 + "a", {"a": "F " * 150 + "x > 0"}, "200 levels"),
    ],
)
def test_bad_definitions(text, definitions, message):
    with pytest.raises(FormulaError, match=message):
        parse(text, {"k": 1}, definitions)
