"""Secrets are masked in addresses, and nothing else is touched."""

from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from stlrisk.experiments.errors import explain, quoted, without_secrets

ADDRESSES = [
    "https://me:{}@host/path",
    "redis://:{}@host:6379",
    "https://{}@host",
    "tcp://host:8786?a=1&access_token={}&b=2",
    "https://host/blob?sv=1&sig={}",
    "https://host/#access_token={}",
    "mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3D{}",
    "jdbc:sqlserver://host;user=me;password={}",
    "tcp://first/,tcp://me:{}@second:2",
    "me:{}@host:8786",
    "host:1433;password={}",
    "host/path?api_key={}",
]
NAMES = st.sampled_from(["turn_signal", "passing", "key", "token_count", "sigma", "authority", "speed"])


@pytest.mark.parametrize("address", ADDRESSES)
@pytest.mark.parametrize("around", ["{}", "cluster: '{}'", "G(a>0&&signal==1) on cluster={} failed"])
def test_a_secret_in_an_address_is_masked(address, around):
    text = around.format(address)
    assert without_secrets(text.format("hunter2")) == text.format("***")


@pytest.mark.parametrize("password", ["a/b", "a@b", "a:b", "a?b=c", "a#b", "a'b"])
def test_a_password_may_hold_any_mark(password):
    assert without_secrets(f"http://me:{password}@host") == "http://me:***@host"


@given(NAMES, st.sampled_from(["&&", "&", ";", " && ", "||"]), NAMES, st.sampled_from(["==", "=", ">="]))
def test_a_formula_is_left_alone_even_beside_an_address(first, joint, second, relation):
    text = f"cluster: tcp://host:1\nformula: G[0:5]({first}>0{joint}{second}{relation}1)"
    assert without_secrets(text) == text


def test_a_file_name_that_is_an_address_is_masked():
    assert "me:***@host" in explain(FileNotFoundError(2, "No such file", "https://me:hunter2@host/a.csv"))


def test_a_long_message_is_bounded_and_keeps_its_cause_and_its_remedy():
    text = quoted(OSError("The disk is full.\n" + "detail " * 5000 + "\nFree some space."))
    assert text.startswith("The disk is full. detail") and text.endswith("Free some space") and len(text) < 1000


@pytest.mark.slow
def test_the_stored_config_keeps_the_formula(here, no_report, printed):
    formula = "G(speed>0&&turn_signal==1)"
    Path("log.csv").write_text("t,speed,turn_signal\n0,1,1\n1,2,1\n")
    printed("score", "traces=log.csv", f"formula={formula}", "out=out", "tracking=false")
    assert yaml.safe_load(Path("out/config.yaml").read_text())["formula"] == formula
