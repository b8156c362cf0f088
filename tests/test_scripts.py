"""The scripts find a virtual environment's programs where Linux keeps them, and where Windows does."""

import os
import shutil
import subprocess

import pytest

# Stands for Python: `-m venv DIR` makes programs that print their name and arguments.
PYTHON = """#!/usr/bin/env bash
[ "$2" = venv ] || exit 0
mkdir -p "$3/{folder}"
for name in pip python stlrisk ruff mypy; do
  printf '#!/usr/bin/env bash\\necho %s "$@"\\n' $name >"$3/{folder}/$name"
  chmod +x "$3/{folder}/$name"
done
"""


@pytest.mark.parametrize("folder", ["bin", "Scripts"])
@pytest.mark.parametrize(("script", "call"), [("run", "stlrisk run"), ("test", "python -m pytest"), ("lint", "mypy")])
def test_a_script_installs_and_then_calls_its_program(root, here, folder, script, call):
    shutil.copytree(root / "scripts", "scripts")
    (here / "pyproject.toml").touch()
    python = here / "python3.10"
    python.write_text(PYTHON.format(folder=folder))
    python.chmod(0o755)
    environment = os.environ | {"PYTHON": str(python), "PATH": f"{here}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run([f"scripts/{script}"], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "pip install" in done.stderr and call in done.stdout, done.stderr
