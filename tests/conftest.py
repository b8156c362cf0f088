import os
import shutil
import socket
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ.pop("MLFLOW_TRACKING_URI", None)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared():
    """Finds a reference file that is not ours to ship, or skips the test."""

    def find(name):
        path = ROOT.parent / "shared" / name
        if not path.exists():
            pytest.skip(f"the reference file ../shared/{name} is not beside this checkout")
        return path

    return find


@pytest.fixture
def standin():
    """Starts stand-in CARLA servers on free loopback ports."""
    pytest.importorskip("carla", reason="the carla package is not installed")
    from standin.handle import StandIn

    started = []

    def start(**options):
        started.append(StandIn(**options))
        return started[-1]

    yield start
    for server in started:
        server.stop()


@pytest.fixture
def no_server():
    """Overrides for CARLA at a loopback port that the test holds and nothing listens on."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield "sim=carla", f"sim.servers=[127.0.0.1:{held.getsockname()[1]}]"


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cases(here):
    """The working folder, with a copy of tests/cases in it."""
    shutil.copytree(ROOT / "tests" / "cases", here, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
    return here


@pytest.fixture
def printed(here, capsys):
    """Runs a command that must succeed, and returns its standard output."""
    from stlrisk.experiments.cli import main

    def run(*arguments):
        capsys.readouterr()
        status = main([*map(str, arguments)])
        output = capsys.readouterr()
        assert status == 0, output.err
        return output.out

    return run


@pytest.fixture
def refused(here, capsys):
    """Runs a command that must fail with one message, and returns the message."""
    from stlrisk.experiments.cli import main

    def run(*arguments):
        capsys.readouterr()
        assert main([*map(str, arguments)]) == 1
        error = capsys.readouterr().err
        assert "Traceback" not in error and error.count("error: ") >= 1
        return error[error.index("error: ") :]

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Spares a test that is about something else the time that a run's pictures take."""
    for module in ("commands.run", "commands.score"):
        monkeypatch.setattr(
            f"stlrisk.experiments.{module}.write_report", lambda path, *_: (path / "report.html").touch()
        )
