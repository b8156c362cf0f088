import pickle
from pathlib import Path
from types import SimpleNamespace

import pytest

from stlrisk.experiments.errors import InputError
from stlrisk.experiments.settings.specs import as_config, check_signals, load_specs
from stlrisk.risk import parse

pytestmark = pytest.mark.usefixtures("here")
FILE = """
params: {margin: 1.25}
define:
  error: abs(c_e)
  near: error <= margin
  unused: v > 0
specs:
  both: settles and slow
  settles: F[0,1] G[0,1] near
  slow: G(v < 30)
"""


def load(text=None, specs=None):
    if text:
        Path("s.yaml").write_text(text)
    return load_specs(SimpleNamespace(formula=None, spec_file=text and "s.yaml", specs=specs, params={}, clip=None))


def test_specs_use_definitions_and_each_other():
    specs = load(FILE)
    assert [spec.name for spec in specs] == ["both", "settles", "slow"]
    assert specs[0].formula == parse("F[0,1] G[0,1] abs(c_e) <= 1.25 and G(v < 30)")
    assert specs[0].params == {"margin": 1.25}
    assert set(specs[0].names) == {"margin", "settles", "slow", "near", "error"}
    assert pickle.loads(pickle.dumps(specs[0])).formula == specs[0].formula
    assert load(specs=as_config(specs)) == specs


def test_an_identity_holds_just_the_definitions_in_use():
    identity = as_config(load(FILE))
    assert identity["specs"]["slow"] == {"formula": "G(v < 30)", "clip": None}
    assert as_config(load(FILE.replace("v > 0", "v > 1"))) == identity
    assert as_config(load(FILE.replace("abs(c_e)", "c_e"))) != identity


def test_a_spec_may_be_called_after_a_signal_or_a_parameter():
    specs = load("params: {k: 1}\nspeed: G(speed < 3)\nk: F(speed > k)\ndefine: G(speed > 0)")
    assert [spec.formula for spec in specs] == [parse(text) for text in ("G speed < 3", "F speed > 1", "G speed > 0")]
    check_signals(specs, ["speed"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: G b\nb: F a", "defined by itself"),
        ("define: {p: q, q: p}\na: G v > 0", "defined by itself"),
        ("define: {a: v > 0}\na: G v > 0", "both a spec and a definition"),
        ("define: {k: v > 0}\nparams: {k: 1}\na: G k", "both a parameter and a definition"),
        ("params: {k: 1}\nk: G v > k\na: G k", "both a parameter and a spec"),
        ("define: {v: c_e * 2}\na: G v > 0", "both a formula and a signal"),
        ("speed: G(speed < 3)\na: F speed", "both a formula and a signal"),
        ("v: G(c_e < 3)\na: F v", "both a formula and a signal"),
        ("a: G v > 0\nb: G(a > 0)", "uses the spec 'a' as a value"),
    ],
)
def test_names_with_two_meanings_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        check_signals(load(text), ["v", "c_e"])


@pytest.mark.slow
def test_a_run_is_scored_again_with_its_own_definitions(printed, no_report):
    Path("s.yaml").write_text(FILE)
    printed("run", "spec_file=s.yaml", "controllers=[expert]", "episodes=3", "out=run", "tracking=false")
    printed("score", "traces=run", "out=again", "tracking=false")
    assert Path("again/risk.csv").read_text() == Path("run/risk.csv").read_text()
