"""Spec files as people type them: each is read as it looks, or refused with the cause."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from stlrisk.experiments.errors import InputError
from stlrisk.experiments.settings.specs import load_specs
from stlrisk.risk import parse

pytestmark = pytest.mark.usefixtures("here")
SPECS = "specs:\n  keeps: G(gap >= least)\n"


def load(text):
    Path("s.yaml").write_text(text, encoding="utf-8")
    return load_specs(SimpleNamespace(formula=None, spec_file="s.yaml", specs=None, params={}, clip=None))


@pytest.mark.parametrize(
    ("text", "least"),
    [
        (f"params: {{least: 07}}\n{SPECS}", 7),
        (f"params: {{least: 010.5}}\n{SPECS}", 10.5),
        (f"params: {{least: '010'}}\n{SPECS}", 10),
        (f"params: {{least: 100}}\ndefine:\n  # near: gap < 1\n{SPECS}", 100),
        (f"params:\n  least: 2\n{SPECS}".replace(" ", "\xa0"), 2),
    ],
)
def test_it_is_read_as_it_looks(text, least):
    assert [spec.formula for spec in load(text)] == [parse(f"G gap >= {least}")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"params: {{least: 010}}\n{SPECS}", "line 1: YAML would read 010 as 8; write a plain decimal"),
        (f"params:\n  least: 1:30\n{SPECS}", "line 2: YAML would read 1:30 as 90"),
        (f"clip: [-010, 10]\n{SPECS}", "would read -010 as -8"),
        (f"params: {{least: 1,5}}\n{SPECS}", "decimals with a point"),
        (f"params: {{least:1.5}}\n{SPECS}", "a space after each colon"),
        ("specs:\n  - G(gap >= 2)", "give each spec a name"),
        ("specs: G(gap >= 2)", "give each spec a name"),
        ("specs:", "there are no specs"),
        (SPECS.replace("specs", "spec"), "Did you mean 'specs'"),
        (f"param: {{least: 2}}\n{SPECS}", "Did you mean 'params'"),
        (f"{SPECS}  clip: [-1, 1]", "`clip:` goes at the start of a line"),
    ],
)
def test_a_slip_is_named(text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("formula", "message"), [("mine.yaml", "give spec_file=mine.yaml"), ("G hit", r"`specs:` \(line 1")]
)
def test_a_formula_that_is_no_condition(formula, message):
    with pytest.raises(InputError, match=message):
        load_specs(SimpleNamespace(formula=formula, spec_file=None, specs=None, params={}, clip=None))
