"""A command loads what it uses."""

import subprocess
import sys

import pytest

SCORE = "import sys; from stlrisk.experiments import score; score(*sys.argv[1:]); print(*sys.modules)"
UNUSED = ("stlrisk.sim.carla", "stlrisk.experiments.driving", "stlrisk.experiments.paper.study")


def loaded_by_score(*arguments):
    command = [sys.executable, "-c", SCORE, *arguments, "tracking=false"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1].split()
    assert "stlrisk.experiments.judging.verdicts" in modules
    return modules


@pytest.mark.slow
def test_on_logs(here):
    (here / "log.csv").write_text("t,x\n0,1\n1,2\n")
    modules = loaded_by_score("traces=log.csv", "formula=G(x > 0)")
    assert not [name for name in modules if name.startswith((*UNUSED, "stlrisk.experiments.paper"))]


@pytest.mark.slow
def test_on_a_run_of_the_papers_scenario(here, printed, no_report):
    printed("run", "controllers=[il_full]", "episodes=2", "tracking=false", "out=run")
    assert not [name for name in loaded_by_score("traces=run", "out=scored") if name.startswith(UNUSED)]
    assert "Beside the paper" in (here / "scored" / "report.html").read_text()
