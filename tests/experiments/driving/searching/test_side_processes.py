import os
from contextlib import closing
from importlib import import_module

import pytest
from tank import Tank

from stlrisk.experiments.driving.searching.side_processes import SideProcesses

pytestmark = pytest.mark.slow
JOBS = f"""
import os

def where(runner):
    return os.getpid(), runner.brim

def dies_in_a_child(runner):
    return where(runner) if os.getpid() == {os.getpid()} else os._exit(1)

def raises(runner):
    raise KeyError("its own")
"""


@pytest.fixture
def jobs(root, tmp_path, monkeypatch):
    (tmp_path / "side_jobs.py").write_text(JOBS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), str(root / "tests/support")]), prepend=os.pathsep)
    return import_module("side_jobs")


@pytest.fixture
def processes():
    with closing(SideProcesses(Tank(brim=7.0))) as opened:
        yield opened


def beside_another(processes, job):
    return processes.run(lambda runner: processes.run(job, runner), Tank(brim=7.0))


def test_a_job_runs_here_unless_another_does_and_one_child_serves_until_it_is_closed(processes, jobs):
    assert processes.run(jobs.where, Tank(brim=7.0)) == (os.getpid(), 7.0)
    child, brim = beside_another(processes, jobs.where)
    assert child != os.getpid() and brim == 7.0
    assert beside_another(processes, jobs.where)[0] == child
    processes.close()
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_when_a_child_dies_its_job_and_later_ones_run_here(processes, jobs):
    assert beside_another(processes, jobs.dies_in_a_child)[0] == os.getpid()
    assert beside_another(processes, jobs.where)[0] == os.getpid()


def test_a_jobs_error_is_raised_as_itself(processes, jobs):
    with pytest.raises(KeyError, match="its own"):
        beside_another(processes, jobs.raises)
