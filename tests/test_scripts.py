"""What the scripts install and call, with stand-ins for Python and its programs."""

import os
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from stlrisk.risk.stats.gaffke import log_exceedance
from stlrisk.sim.stub.bodies import _slide
from stlrisk.sim.stub.camera import _render

# Stands for Python: `-m venv DIR` makes programs that print their name and arguments. The one named in $FAILS fails.
PYTHON = """#!/usr/bin/env bash
[ "$2" = venv ] || exit 0
mkdir -p "$3/{folder}"
for name in pip uv python stlrisk ruff mypy; do
  cat >"$3/{folder}/$name" <<EOF
#!/usr/bin/env bash
[ "$name \\$1" != "python -" ] || exec "{python}" "\\$@"
[ "$name \\$1" != "pip config" ] || exec echo "\\$PIP_SETTINGS"
echo $name "\\$@" "fetch=\\$STLRISK_FETCH_TORCH index=\\$UV_DEFAULT_INDEX"
[ $name != "\\$FAILS" ]
EOF
  chmod +x "$3/{folder}/$name"
done
"""


@pytest.fixture
def call(root, here):
    shutil.copytree(root / "scripts", "scripts")
    shutil.copy(root / "pyproject.toml", here)

    def call(script, folder="bin", **variables):
        python = here / "python3.10"
        python.write_text(PYTHON.format(folder=folder, python=sys.executable))
        python.chmod(0o755)
        environment = {"PYTHON": str(python), "PATH": f"{here}{os.pathsep}{os.environ['PATH']}", "HOME": str(here)}
        return subprocess.run([f"scripts/{script}"], env=environment | variables, capture_output=True, text=True)

    return call


@pytest.mark.parametrize("folder", ["bin", "Scripts"], ids=["Linux", "Windows"])
@pytest.mark.parametrize(
    ("script", "program"), [("run", "stlrisk run"), ("test", "python -m pytest"), ("lint", "mypy")]
)
def test_a_script_installs_once_and_then_calls_its_program(call, folder, script, program):
    first, second = call(script, folder), call(script, folder)
    assert first.returncode == 0 and "pip install" in first.stderr and program in first.stdout, first.stderr
    assert not second.stderr and program in second.stdout


def test_the_first_run_leaves_torch_for_later(call):
    done = call("run")
    assert "torch==" not in done.stderr and "fetch=1" in done.stdout
    assert "--excludes" in done.stderr and Path(".venv/left-out.txt").read_text() == "torch\n"


def test_the_tests_add_torch_to_what_a_run_installed(call):
    call("run")
    assert "torch==" in call("test").stderr


@pytest.mark.parametrize("obstacle", [{"FAILS": "uv"}, {"PIP_SETTINGS": "global.proxy='http://127.0.0.1:1'"}])
def test_pip_installs_the_same_where_uv_cannot(call, obstacle):
    done = call("run", **obstacle)
    assert done.returncode == 0 and "--no-deps" in done.stderr and "stlrisk run" in done.stdout
    declared = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
    (left_out,) = set(declared) - set(Path(".venv/needed.txt").read_text().split())
    assert left_out.startswith("torch>=")  # so `pip install .` still brings it


def test_uv_uses_the_index_that_pip_was_given(call):
    done = call("run", PIP_SETTINGS="global.extra-index-url='file:///other'\nglobal.index-url='file:///mine'")
    (uv_call,) = (line for line in done.stderr.splitlines() if line.startswith("uv "))
    assert uv_call.endswith("index=file:///mine")


def test_a_failed_install_runs_nothing_and_is_tried_again(call):
    failed = call("run", FAILS="pip")
    assert failed.returncode and not failed.stdout
    assert "pip install" in call("run").stderr


@pytest.mark.slow
def test_compiling_ahead_still_reaches_the_loops(root):
    """scripts/run hides its errors, so a renamed function would only make the first run slower."""
    runpy.run_path(str(root / "scripts/compile_ahead.py"), run_name="__main__")
    assert _slide.signatures and _render.signatures and log_exceedance.signatures
