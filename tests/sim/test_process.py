"""Calls to a child process, in this Python and in a bare Python 3.7."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from commands import alive, wait_for

from stlrisk.sim import process
from stlrisk.sim.process import Cancelled, Child, ChildDied, ChildHung, ChildRaised

SERVICE = """
import os, re, subprocess, sys, time

class Service:
    def run(self, code, value=None):
        return eval(code)

    def close(self):
        open("closed", "w").close()
"""


def python_3_7():
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in [*pyenv.glob("versions/3.7.*/bin/python"), shutil.which("python3.7")]:
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return str(python)
    pytest.skip("there is no Python 3.7")


@pytest.fixture
def folder(here):
    (here / "code").mkdir()
    (here / "code" / "service.py").write_text(SERVICE)
    return here / "code"


@pytest.fixture(params=["ours", "3.7", "no fork"])
def start(request, folder, monkeypatch):
    python = python_3_7() if request.param == "3.7" else None
    monkeypatch.setattr(process, "_CAN_FORK", request.param != "no fork")
    started = []

    def start(factory="service:Service", **options):
        started.append(Child(factory, folder=folder, python=python, quiet=True, **options))
        return started[-1]

    yield start
    for child in started:
        child.close(patience=0)


def test_calls_are_answered_in_order_whatever_the_child_prints(start):
    Path("pickle.py").write_text("raise SystemExit('the working folder has hidden a module')")
    child = start(environment={"EXTRA": "yes"})
    child.send("run", "print('noise') or os.write(1, b'more') and value", bytes(1_000_000))
    child.send("run", "os.environ['EXTRA'], 'PATH' in os.environ, sys.argv[1:]")
    assert [child.receive(), child.receive()] == [bytes(1_000_000), ("yes", True, [])]
    assert child.close(patience=30) == 0 and Path("closed").exists()


def test_an_error_is_reported_and_the_child_goes_on(start):
    child = start()
    for code, kind in {"1 / 0": "ZeroDivisionError", "input()": "EOFError", "sys.exit(3)": "SystemExit"}.items():
        with pytest.raises(ChildRaised) as raised:
            child.call("run", code)
        assert raised.value.kind == kind and "service.py" in raised.value.traceback
    with pytest.raises(ChildRaised, match="pickle"):
        child.call("run", "lambda: 0")
    assert child.call("run", "2 + 2") == 4


def test_a_request_that_the_child_cannot_read_does_not_spoil_the_next(folder):
    child = Child("service:Service", folder=folder, python=python_3_7())
    with pytest.raises(ChildRaised, match="stlrisk"):
        child.call("run", "value", [Cancelled(), bytes(100_000)])
    assert child.call("run", "sys.version_info[:2]") == (3, 7) and child.close(patience=30) == 0


def test_a_death_is_reported_with_its_signal_and_last_output(start):
    child = start()
    for _ in range(2):
        with pytest.raises(ChildDied, match=r"\(signal 9\)\. last words$") as raised:
            child.call("run", "os.write(2, b'last words') and os.kill(os.getpid(), 9)")
    assert raised.value.status == -9
    with pytest.raises(ChildDied, match=r"status 1.*No module named 'absent'"):
        start("absent:Service").call("run", "0")


def test_a_hung_child_is_killed_and_a_cancelled_one_may_close(start):
    hung, cancelled = start(), start()
    with pytest.raises(ChildHung):
        hung.call("run", "time.sleep(600)", timeout=0.05)
    assert hung.close(patience=0) == -9
    with pytest.raises(Cancelled):
        cancelled.call("run", "0", cancelled=lambda: True)
    assert cancelled.close(patience=30) == 0 and Path("closed").exists()


def test_the_time_limit_starts_again_with_each_task(folder):
    child = Child("service:Service", folder=folder)
    child.send("run", "time.sleep(0.4)")
    assert child.receive(timeout=0, current_task=object) is None
    child.close(patience=30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("can_fork", "grace", "code", "closes"),
    [
        (True, 0, "subprocess.Popen(['sleep', '600']), open('busy', 'w'), re.match('(a+)+b', 'a' * 99)", False),
        (True, 60, "open('busy', 'w'), time.sleep(0.5)", True),
        (False, 0, "open('busy', 'w'), time.sleep(600)", False),
    ],
)
def test_nothing_outlives_a_killed_parent(folder, can_fork, grace, code, closes):
    program = f"""
from stlrisk.sim import process
process._CAN_FORK = {can_fork}
process.Child("service:Service", folder={str(folder)!r}, grace={grace}).call("run", {code!r})
"""
    with subprocess.Popen([sys.executable, "-c", program]) as parent:
        wait_for(Path("busy").exists, parent)
        family = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
    wait_for(lambda: not alive(family))
    assert family and Path("closed").exists() == closes
