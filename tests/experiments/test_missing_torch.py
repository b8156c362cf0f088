"""The command line without torch. A module that fails to import hides it; a stand-in for pip removes that module."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from stlrisk.experiments.missing_torch import TORCH, comes_from_missing_torch

QUICK = ("episodes=3", "scenario.duration=1", "formula=G(abs(c_e) < 3)", "tracking=false", "out=out")
CONTROLLER = "import torch\n\ndef steer(obs):\n    return -torch.as_tensor(obs.theta_e).numpy()\n"
MENDS = "os.remove('hiding/torch.py')"


@pytest.fixture
def without_torch(here):
    Path("hiding").mkdir()
    Path("hiding/torch.py").write_text("raise ModuleNotFoundError(\"No module named 'torch'\", name='torch')")
    Path("mine.py").write_text(CONTROLLER)

    def call(*arguments, pip_does=MENDS, may_fetch=False):
        Path("hiding/pip.py").write_text(f"import os, sys\nprint('pip', *sys.argv[1:])\n{pip_does}")
        path = os.pathsep.join(filter(None, [str(here / "hiding"), os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": path, "STLRISK_FETCH_TORCH": str(int(may_fetch))}
        line = [Path(sys.executable).with_name("stlrisk"), *arguments]
        return subprocess.run(line, env=environment, capture_output=True, text=True)

    return call


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [("run", "controllers=[mine.py:steer]", *QUICK), ("train", "tracking=false")])
def test_a_command_names_the_line_that_adds_torch_and_installs_nothing(without_torch, arguments):
    done = without_torch(*arguments)
    assert done.returncode == 1
    assert re.fullmatch(rf"error: .*'torch'.* run: \S+ -m pip install {TORCH}\n", done.stderr)
    assert Path("hiding/torch.py").exists() and not Path("out").exists()


@pytest.mark.slow
def test_the_run_script_says_what_it_fetches_and_then_runs(without_torch):
    done = without_torch("run", "controllers=[mine.py:steer]", *QUICK, may_fetch=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.index(f"Fetching {TORCH}") < done.stderr.index(f"pip install {TORCH}")
    assert "error" not in done.stderr and len(pd.read_csv("out/robustness.csv")) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("pip_does", "advice"), [("sys.exit(1)", "ONNX"), ("pass", "To add torch")])
def test_a_fetch_that_does_not_help_is_tried_once(without_torch, pip_does, advice):
    done = without_torch("run", "controllers=[mine.py:steer]", *QUICK, pip_does=pip_does, may_fetch=True)
    assert done.returncode == 1 and done.stderr.count("Fetching") == 1
    assert advice in done.stderr.splitlines()[-1] and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "error",
    [
        ModuleNotFoundError("No module named 'torchvision'", name="torchvision"),
        ModuleNotFoundError("No module named 'torch.foo'", name="torch.foo"),
        ValueError("No module named 'torch'"),
    ],
)
def test_torch_is_not_fetched_where_it_would_not_help(error):
    assert not comes_from_missing_torch(error)


def test_an_error_after_doing_without_torch_is_not_blamed_on_it():
    with pytest.raises(ZeroDivisionError) as raised:
        try:
            raise ModuleNotFoundError(name="torch")
        except ImportError:
            print(1 / 0)
    assert not comes_from_missing_torch(raised.value)


def test_the_tests_run_on_the_torch_that_is_fetched(root):
    assert f"pip_install {TORCH} " in (root / "scripts/venv").read_text()
