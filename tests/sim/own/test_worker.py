import os
import sys
import venv

import pytest

from stlrisk.sim.errors import ControllerError, SimError, SimulatorFailure
from stlrisk.sim.own import FunctionSimulator, GymSimulator
from stlrisk.sim.own.episodes import requests_for
from stlrisk.sim.process import Cancelled
from stlrisk.sim.serving import missing_module
from stlrisk.sim.simulator import SeededEpisodes
from stlrisk.sim.traces import Ending

SEEDS = [request.seed for request in requests_for(SeededEpisodes(range(4), 0), None)]
FAULTS = {"hung": "time.sleep(60)", "signal 9": "os.kill(os.getpid(), 9)", "ZeroDivisionError": "1 / 0"}


def failing(lab, fault, when):
    lab.walk(f"""
        class Env(Walk):
            def terminated(self):
                if self.seed == {SEEDS[2]} and self.k == 3 and {when}:
                    {fault}
    """)
    lab.try_out(GymSimulator(env="env.py:Env", timeout=2 if "sleep" in fault else 60))


@pytest.mark.parametrize("cause", [pytest.param("hung", marks=pytest.mark.slow), "signal 9", "ZeroDivisionError"])
def test_an_episode_is_driven_again_with_its_seed(lab, cause):
    failing(lab, FAULTS[cause], "first_time('failed')")
    rollout = lab.drive(range(4))
    assert rollout.traces.seeds.tolist() == SEEDS and rollout.traces.lengths.tolist() == [7] * 4
    [retry] = rollout.retries
    assert retry.episode == 2 and cause in retry.cause


def test_an_episode_that_keeps_failing_stops_the_job_and_loses_no_other(lab):
    failing(lab, "1 / 0", "True")
    rollout = lab.drive(range(4))
    assert rollout.traces.episodes.tolist() == [0, 1] and not isinstance(rollout.failure, SimulatorFailure)
    assert f"with seed {SEEDS[2]}, failed 3 times" in str(rollout.failure) and "env.py, line" in str(rollout.failure)
    assert lab.drive([2]).traces is None


@pytest.mark.parametrize(("cause", "length"), [("signal 9", 1), ("ZeroDivisionError", 3)])
def test_an_episode_that_had_crashed_is_not_given_another_chance(lab, cause, length):
    lab.walk(f"""
        class Env(Walk):
            def info(self): return {{"crashed": self.seed == {SEEDS[1]} and self.k == 2 and first_time("crashed")}}
        def more(env, obs, info):
            if info["crashed"]:
                {FAULTS[cause]}
            return {{"gap": 1}}
    """)
    lab.try_out(GymSimulator(env="env.py:Env", signals="env.py:more"))
    rollout = lab.drive(range(3))
    assert rollout.traces.endings.tolist() == [Ending.TIME_UP, Ending.CRASHED, Ending.TIME_UP]
    assert rollout.traces.lengths[1] == length and not rollout.retries


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("os.kill(os.getpid(), 9)", "signal 9"),
        ("return None", "returned None"),
        pytest.param("time.sleep(60)", "controller_timeout", marks=pytest.mark.slow),
    ],
)
def test_a_controllers_fault_is_its_own_and_is_not_retried(lab, fault, message):
    lab.walk()
    lab.write("mine.py", f"""
        import os, time
        def act(obs, env):
            if env.seed == {SEEDS[1]}:
                {fault}
            return 1
    """)  # fmt: skip
    lab.try_out(GymSimulator(env="env.py:Env"), timeout=1 if "sleep" in fault else 60)
    rollout = lab.drive(range(3))
    assert isinstance(rollout.failure, ControllerError) and rollout.failure.controller == "mine"
    assert message in str(rollout.failure) and rollout.traces.episodes.tolist() == [0] and not rollout.retries


def test_cancelling_ends_the_process(lab):
    failing(lab, "open('pid', 'w').write(str(os.getpid())); first_time('stuck'); os.read(os.pipe()[0], 1)", "True")
    lab.workplace.cancelled = lambda: os.path.exists("stuck")
    with pytest.raises(Cancelled):
        lab.drive([2])
    with open("pid") as pid, pytest.raises(ProcessLookupError):
        os.kill(int(pid.read()), 0)


@pytest.mark.parametrize("is_the_users", [True, False])
@pytest.mark.parametrize(
    ("simulator", "settings", "entry", "module"),
    [
        (GymSimulator, {"env": "env.py:Env"}, "needy.py:act", "torch"),
        (GymSimulator, {"env": "env.py:Env"}, "late.py:act", "torch"),
        (GymSimulator, {"env": "needy.py:Env"}, "mine.py:act", "torch"),
        (GymSimulator, {"env": "CartPole-v1"}, "mine.py:act", "gymnasium"),
        (FunctionSimulator, {"rollout": "late.py:act"}, "v1", "torch"),
    ],
)
def test_a_missing_module_is_blamed_on_the_python_that_lacks_it(
    lab, tmp_path_factory, monkeypatch, simulator, settings, entry, module, is_the_users
):
    bare = tmp_path_factory.mktemp("bare")
    venv.create(bare, symlinks=True)
    python = str(bare / "bin" / "python")
    if not is_the_users:
        monkeypatch.setattr(sys, "executable", python)
    lab.walk()
    lab.write("needy.py", "import torch")
    lab.write("late.py", "def act(*given): import torch")
    with pytest.raises(SimError, match=f"No module named '{module}'") as raised:
        lab.try_out(simulator(**settings, python=python if is_the_users else None, retries=0), entry)
    assert (f"sim.python={python} " if is_the_users else "beside stlrisk") in str(raised.value)
    assert ("sim.python=" in str(raised.value)) == is_the_users
    assert missing_module(raised.value) == (None if is_the_users else module)


def test_another_error_is_not_blamed_on_the_users_python(lab):
    lab.walk()
    lab.write("mine.py", "1 / 0")
    with pytest.raises(ControllerError, match="ZeroDivisionError") as raised:
        lab.try_out(GymSimulator(env="env.py:Env", python=sys.executable))
    assert "sim.python" not in str(raised.value)
