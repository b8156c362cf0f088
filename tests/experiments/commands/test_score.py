"""Scoring a run's folder gives what the run gave."""

import re
from pathlib import Path

import pytest
from commands import QUICK, tables, written

from stlrisk.experiments import run, score

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]


def test_a_duration_between_two_steps_is_rounded_up_when_scoring_too(printed, no_report):
    settings = ("controllers=[expert]", "episodes=2", "scenario.duration=1.02", "formula=F[1.05,1.05](v>=0)")
    run(*settings, "tracking=false", "out=out")
    assert "lasting 1.05 s" in printed("score", "traces=out", "tracking=false", "out=scored")
    assert tables("scored") == tables("out")
    assert "Satisfied" in printed("explain", "traces=out")


def test_a_course_from_waypoints_is_in_the_scorings_picture():
    written("x,y\n0,0\n20,0\n40,5\n60,15\n", "bend.csv")
    run(*QUICK, "controllers=[expert]", "episodes=2", "scenario.duration=1", "scenario.course.file=bend.csv", "out=out")
    scored = score("traces=out", "tracking=false").folder

    def trajectories(folder):
        return re.search(r'<img src="([^"]+)" alt="Trajectories', Path(folder, "report.html").read_text())[1]

    assert trajectories(scored) == trajectories("out")
    Path("out/course.npy").unlink()
    assert trajectories(score("traces=out", "tracking=false").folder) != trajectories("out")
