"""The layout's rules, the docstrings' examples, and the wheel."""

import ast
import doctest
import inspect
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from stlrisk import experiments, risk, sim

FOLDERS = ("configs", "controllers", "experiments", "risk", "sim")
FORBIDDEN = {
    "risk": {
        "stlrisk.sim",
        "stlrisk.controllers",
        "stlrisk.experiments",
        "torch",
        "hydra",
        "mlflow",
        "carla",
        "pandas",
    },
    "sim": {"stlrisk.risk", "stlrisk.controllers", "stlrisk.experiments", "torch", "hydra", "mlflow"},
    "controllers": {"stlrisk.risk", "stlrisk.experiments", "hydra", "mlflow"},
}
# From the top down. A stage may import itself and the rows below it.
STAGES = {
    "experiments": [
        "__init__ __main__", "cli", "commands environment", "paper", "planning",
        "reading driving judging storage reporting", "shared", "settings", "user_files",
        "console errors help missing_torch",
    ],
    "experiments/reading": [
        "__init__", "reader results waypoints", "checks formats", "other_columns", "rows", "table",
    ],
    "risk": ["__init__", "exact rare region", "stl stats", "arrays", "errors"],
    "risk/stl": ["__init__", "diagnosis", "monitoring", "syntax", "formula"],
    "controllers": ["__init__", "candidates", "loading", "baselines paper user", "source threads", "card behaviour"],
    "controllers/user": [
        "__init__", "service", "processes trial recheck", "loaded_copy", "building fake_clock",
        "models seeding used_files objects", "probe",
    ],
    "sim": [
        "__init__", "carla own", "simulation", "stub", "car_simulator", "car_view", "loop", "scene", "simulator",
        "view", "traces", "process services", "kit serving arrays errors system",
    ],
}  # fmt: skip


def imports(root, folder):
    """Each source file with the absolute name of each thing that it imports."""
    for path in (root / folder).rglob("*.py"):
        package = ["stlrisk", *path.relative_to(root).parent.parts]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                above = package[: len(package) - node.level + 1] if node.level else []
                home = ".".join([*above, *filter(None, [node.module])])
                yield from ((path, f"{home}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_follow_the_arrows(root, folder):
    banned = tuple(f"{name}." for name in FORBIDDEN[folder])
    found = [(path, name) for path, name in imports(root, folder) if f"{name}.".startswith(banned)]
    # These import torch only when a user's model needs it.
    assert set(found) <= {(root / "sim" / folder / "models.py", "torch") for folder in ("kit", "services")}


@pytest.mark.parametrize("folder", STAGES)
def test_imports_run_one_way_between_stages(root, folder):
    rows = {stage: row for row, stages in enumerate(STAGES[folder]) for stage in stages.split()}

    for path, name in imports(root, folder):
        own = Path(path.relative_to(root / folder).parts[0]).stem
        assert own in rows, f"{path} is in no stage"
        package = f"stlrisk.{folder.replace('/', '.')}."
        if name.startswith(package):
            other = name.removeprefix(package).split(".")[0]
            assert other == own or rows[other] > rows[own], f"{path} imports {name}"


def test_few_files_import_a_back_end(root):
    back_ends = ("stlrisk.sim.stub.", "stlrisk.sim.carla.", "stlrisk.sim.own.")
    assert len({path for path, name in imports(root, "experiments") if name.startswith(back_ends)}) <= 5


@pytest.mark.parametrize("stage", ["planning", "driving", "judging", "storage", "reporting"])
def test_the_stages_know_only_the_seam(root, stage):
    seam = tuple(f"stlrisk.sim.{name}." for name in ("simulator", "view", "traces", "errors", "process"))
    for path, name in imports(root, f"experiments/{stage}"):
        builds_a_simulator = path.parent.name == "car" or path.name == "simulators.py"
        knows_old_folders = path.name == "formats.py"
        if name.startswith(("stlrisk.sim.", "stlrisk.controllers.")) and not (builds_a_simulator or knows_old_folders):
            assert name.startswith(seam), f"{path} imports {name}"


@pytest.mark.parametrize("package", [risk, sim, experiments], ids=lambda package: package.__name__)
def test_each_public_function_has_an_example_that_holds(package):
    runner = doctest.DocTestRunner()
    for name in package.__all__:
        public = getattr(package, name)
        if inspect.isfunction(public) or inspect.isclass(public):
            found = doctest.DocTestFinder().find(public, globs=vars(inspect.getmodule(public)))
            assert public.__doc__ and (inspect.isclass(public) or any(test.examples for test in found)), name
            assert not any(runner.run(test).failed for test in found), name


@pytest.mark.slow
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
