from pathlib import Path
from types import SimpleNamespace

import pytest

from stlrisk.experiments.errors import InputError
from stlrisk.experiments.settings.specs import load_specs
from stlrisk.risk import parse

pytestmark = pytest.mark.usefixtures("here")


def load(text, **params):
    Path("mine.stl").write_text(text)
    specs = load_specs(SimpleNamespace(formula=None, spec_file="mine.stl", specs=None, params=params, clip=None))
    return {spec.name: spec.formula for spec in specs}


def test_each_assertion_that_no_other_uses_is_a_spec():
    text = "input float v\nconst float k = 3\nslow = v < k // the speed limit\n"
    text += "safe = always(slow);\nmoves = eventually(v > 0)\n"
    assert load(text) == {"safe": parse("G v < 3"), "moves": parse("F v > 0")}
    assert load(text, k=4)["safe"] == parse("G v < 4")


def test_a_nameless_assertion_is_called_after_the_specification_or_the_file():
    assert list(load("specification Speed\nalways(v < 3)")) == ["Speed"]
    assert list(load("always(v < 3)")) == ["mine"]


def test_yaml_is_read_whatever_its_suffix():
    assert load("slow: G(v < 3)") == {"slow": parse("G v < 3")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input float v\n\nout = always(v < )", r"mine.stl: .*line 3, column 18"),
        ("always(v < 3); always(v > 0)", "a name of its own"),
        ("gear = 3 and G(v < 30)", "write =="),
        ("", "ends too early"),
    ],
)
def test_bad_files(text, message):
    with pytest.raises(InputError, match=message):
        load(text)
