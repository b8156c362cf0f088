"""The layout's rules, the wheel, and the docs' code."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from stlrisk.experiments.cli import main

FOLDERS = ("configs", "controllers", "experiments", "risk", "sim")
FORBIDDEN = {
    "risk": {"stlrisk", "torch", "hydra", "omegaconf", "mlflow", "carla", "pandas"},
    "sim": {"stlrisk", "torch", "hydra", "omegaconf", "mlflow"},
    "controllers": {"stlrisk.risk", "stlrisk.experiments", "hydra", "omegaconf", "mlflow"},
}


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_follow_the_arrows(root, folder):
    for path in (root / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert node.level < len(path.relative_to(root).parts), f"{path} climbs out of {folder}"
                names = [] if node.level else [f"{node.module}.{alias.name}" for alias in node.names]
            assert not [n for n in names for banned in FORBIDDEN[folder] if f"{n}.".startswith(f"{banned}.")], path


def test_the_wheel_holds_everything_and_runs_from_any_folder(root, here):
    for folder in FOLDERS:
        shutil.copytree(root / folder, here / "source" / folder, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {f"stlrisk/{p.relative_to('source').as_posix()}" for p in Path("source").rglob("*") if p.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(root / name, "source")
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", "dist", "source"], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
        wheel.extractall("site")
    probe = "from stlrisk.experiments import cli; print(cli.__file__); cli.main(['run', '--cfg'])"
    printed = subprocess.check_output([sys.executable, "-c", probe], env=os.environ | {"PYTHONPATH": "site"}, text=True)
    assert printed.startswith(str(here / "site")) and "phi5" in printed


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text(), re.DOTALL)


def test_the_tutorial(root, here, no_report):
    page = root / "docs/tutorial.md"
    (script,) = blocks(page, "python")
    exec(script, {})
    (command,) = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("stlrisk ")]
    assert main([*shlex.split(command)[1:], "episodes=40", "out=out", "tracking=false"]) == 0
    risk = pd.read_csv("out/risk.csv").query("spec == 'phi1' and measure == 'satisfied'").set_index("controller")
    assert risk["estimate"]["mine"].min() == 1 and risk.index.nunique() == 5


def test_the_python_pages_run(root, here, no_report):
    for page in ("python.md", "guarantees.md"):
        namespace = {}
        for block in blocks(root / "docs" / page, "python"):
            exec(block, namespace)
        assert len(namespace) > 1


def test_links_in_the_docs_lead_somewhere(root):
    for page in [root / "README.md", *(root / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([\w./-]+\.\w+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
