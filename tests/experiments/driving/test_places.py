import os
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
from tank import Tank

from stlrisk.experiments.driving.backend import Backend
from stlrisk.experiments.driving.resources import Resources

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]
# A job in the command's own process waits until a child has taken one.
JOBS = f"""
import os, pathlib, time

def where(runner):
    if os.getpid() != {os.getpid()}:
        pathlib.Path("taken").touch()
    while not pathlib.Path("taken").exists():
        time.sleep(0.02)
    return os.getpid(), runner.brim

def dies_in_a_child(runner):
    found = where(runner)
    return found if os.getpid() == {os.getpid()} else os._exit(1)

def raises(runner):
    where(runner)
    raise KeyError("its own")
"""


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    (tmp_path / "side_jobs.py").write_text(JOBS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    return import_module("side_jobs")


def results(resources, *jobs):
    waiting, found = list(reversed(jobs)), []
    with Backend(Tank(brim=7.0), SimpleNamespace(workers=None, cluster=None), resources) as backend:
        backend.run_as_they_come(
            lambda: waiting.pop() if waiting else None, lambda _, got: found.append(got), None, prefers_processes=True
        )
    Path("taken").unlink()
    return found


def test_jobs_run_here_and_in_one_child_that_serves_until_the_command_ends(jobs):
    with Resources() as resources:
        found = set(results(resources, jobs.where, jobs.where))
        ((child, brim),) = found - {(os.getpid(), 7.0)}
        assert len(found) == 2 and brim == 7.0
        assert (child, 7.0) in results(resources, jobs.where, jobs.where)
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_when_a_child_that_nobody_asked_for_dies_its_job_and_later_ones_run_here(jobs):
    with Resources() as resources:
        found = results(resources, jobs.dies_in_a_child, jobs.dies_in_a_child, jobs.where, jobs.where)
    assert found == [(os.getpid(), 7.0)] * 4


def test_a_jobs_error_is_raised_as_itself(jobs):
    with Resources() as resources, pytest.raises(KeyError, match="its own"):
        results(resources, jobs.raises, jobs.raises)
