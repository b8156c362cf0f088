"""The help follows the README's routes, and names only keys and pages that exist."""

import re
import shlex

import pytest

from stlrisk import experiments
from stlrisk.experiments.help import COMMANDS, OVERVIEW
from stlrisk.experiments.settings.compose import compose
from stlrisk.experiments.settings.overrides import parse


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_a_help_of_its_own(printed, command):
    assert callable(getattr(experiments, command))
    assert f"\n  {command} " in printed("--help")
    own = printed(command, "--help")
    assert own.startswith(f"usage: stlrisk {command} ")
    assert own == printed("help", command) == printed(command, "seed=1", "-h")


@pytest.mark.parametrize("command", COMMANDS)
def test_the_main_keys_exist(command):
    keys = re.findall(r"^  ([\w.]+)=", COMMANDS[command], re.MULTILINE)
    assert len(keys) > 2
    groups = {"scenario": "s_bend", "sim": "carla", "sweep": "noise"}
    for key in keys:
        assert compose(command, parse([f"{key}={groups.get(key, 1)}"]))


@pytest.mark.parametrize("text", [OVERVIEW, *COMMANDS.values()], ids=["overview", *COMMANDS])
def test_the_examples_compose_and_the_pages_exist(root, text):
    examples = re.findall(r"  stlrisk (.*)", text)
    assert examples
    for command, *arguments in map(shlex.split, examples):
        is_sweep = "-m" in arguments
        keys = [argument.partition(",")[0] if is_sweep else argument for argument in arguments if "=" in argument]
        assert compose(command, parse(keys))
    for page in re.findall(r"docs/\w+\.md", text):
        assert (root / page).exists(), page


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("score a.csv formula=x>0", "score traces=a.csv"),
        ("compare a.csv b.csv", "compare 'results=[a.csv,b.csv]'"),
        ("run mine.py:steer", "run 'controllers=[mine.py:steer]'"),
    ],
)
def test_a_file_without_its_key_is_given_the_key(here, refused, typed, meant):
    for name in ("a.csv", "b.csv", "mine.py"):
        (here / name).touch()
    assert f"write: stlrisk {meant}" in refused(*typed.split())
