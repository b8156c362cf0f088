"""A controller's modules, globals, working folder and end touch nobody else."""

import os
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from commands import QUICK, alive, certified, launched, satisfied, wait_for, written

from stlrisk.experiments import InputError, run, sweep
from stlrisk.sim import ControllerError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
SHORT = (*QUICK, "scenario.duration=8", "episodes=40")
MINE = (*SHORT, "controllers=[mine.py:steer]", "out=out")
LAW = "-0.1 * obs.c_e - 0.8 * obs.theta_e"


def test_two_controllers_have_their_own_modules_of_one_name(cases):
    before = psutil.Process().children(recursive=True)
    run(*SHORT, "controllers=[controllers/p/p.py:steer,controllers/q/q.py:steer]", "out=out")
    assert satisfied("out") == {"p": 1, "q": 0} and certified("out") == {"p"}
    assert "gains" not in sys.modules and not set(alive(psutil.Process().children(recursive=True))) - set(before)


def test_changing_folder_and_printing_disturb_nothing(here):
    Path("elsewhere").mkdir()
    written(f"import os\nos.chdir('elsewhere')\nprint('hello')\ndef steer(obs):\n    return {LAW}")
    run(*MINE)
    assert Path.cwd() == here and satisfied("out") == {"mine": 1} and not os.listdir("elsewhere")


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("os._exit(0)", "'mine' ended its process with status 0"),
        ("os.kill(os.getpid(), 11)", "controller 'mine' died of"),
        ("os.kill(os.getpid(), 9)", "if memory ran out"),
        ("input()", "EOFError"),
        ("re.match('(a+)+b', 'a' * 99)", "'mine' hung"),
    ],
)
def test_its_end_is_one_message_and_it_can_be_mended_in_the_same_folder(refused, statement, message):
    written(f"import os, re\ndef steer(obs):\n    if len(obs.v) > 9:\n        {statement}\n    return {LAW}")
    assert message in refused("run", *MINE, "controller_timeout=1")
    written(f"def steer(obs):\n    return {LAW}")
    assert satisfied(run(*MINE, "episodes=30").folder) == {"mine": 1}


def test_the_timeout_is_for_one_step_and_for_loading(refused):
    written("import time\ntime.sleep(600)")
    assert "raise controller_timeout" in refused("run", *MINE, "controller_timeout=0.5")
    written(f"import time\ndef steer(obs):\n    time.sleep(0.015 * (len(obs.v) > 9))\n    return {LAW}")
    assert satisfied(run(*MINE, "controller_timeout=2").folder) == {"mine": 1}


def test_nothing_outlives_a_killed_driver():
    written("""
        import re, subprocess, sys
        def steer(obs):
            if len(obs.v) > 9:
                subprocess.Popen([sys.executable, "-c", "import time; open('hung', 'w'); time.sleep(600)"])
                re.match("(a+)+b", "a" * 99)  # holds the interpreter's lock
            return 0.0
    """)
    with launched("run", *MINE) as driver:
        wait_for(Path("hung").exists, driver)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        wait_for(lambda: not alive(family))
    assert len(family) == 5


class TestGivenDirectly:
    def test_functions_and_classes_join_those_listed(self):
        sign = -1

        class Mine:
            def __call__(self, obs):
                return sign * (0.1 * obs.c_e + 0.8 * obs.theta_e)

        named = {"class": Mine, "wrong sign": lambda obs: 0.1 * obs.c_e + 0.8 * obs.theta_e}
        result = run(*SHORT, "controllers=[class,expert]", controllers=named)
        assert result.risk["controller"].unique().tolist() == ["class", "expert", "wrong sign"]
        assert satisfied(result.folder) == {"class": 1, "expert": 1, "wrong sign": 0}

    def test_alone_they_replace_the_default_ones_also_in_a_sweep(self):
        table = sweep(*SHORT, "seed=0,1", controllers={"zero": lambda obs: 0.0}).risk
        assert set(table["controller"]) == {"zero"}

    def test_a_redefined_function_of_main_is_the_new_one(self, monkeypatch):
        main = sys.modules["__main__"]
        monkeypatch.setattr(main, "steer", None, raising=False)
        command = (*SHORT, "controllers=[__main__:steer]")
        exec(f"def steer(obs):\n    return {LAW}", vars(main))
        assert satisfied(run(*command, "out=out").folder) == {"__main__": 1}
        exec(f"def steer(obs):\n    return -({LAW})", vars(main))
        assert satisfied(run(*command).folder) == {"__main__": 0}
        with pytest.raises(InputError, match="have changed"):
            run(*command, "out=out")

    def test_what_the_caller_has_changed_in_a_module_counts(self, monkeypatch):
        monkeypatch.syspath_prepend(".")
        written("ANGLE = 0.01\ndef steer(obs):\n    return ANGLE", "tuned_lab.py")
        lab = __import__("tuned_lab")
        lab.ANGLE = 0.02
        folder = run(*SHORT, controllers={"mine": lab.steer}).folder
        assert set(pd.read_parquet(folder / "traces")["u"]) == {0.02}

    @pytest.mark.filterwarnings("ignore")
    def test_loaded_models_are_copied(self):
        import torch

        onnxruntime = pytest.importorskip("onnxruntime")
        layer = torch.nn.Linear(1, 1)
        torch.onnx.export(layer, (torch.zeros(1, 1),), "m.onnx", dynamo=False, input_names=["x"])
        session, script = onnxruntime.InferenceSession("m.onnx"), torch.jit.script(layer)

        def steer(obs):
            return session.run(None, {"x": np.zeros((1, 1), np.float32)})[0].item() - script(torch.zeros(1)).item()

        assert not pd.read_parquet(run(*SHORT, controllers={"mine": steer}).folder / "traces")["u"].any()

    def test_mistakes(self):
        lock = threading.Lock()
        with pytest.raises(ControllerError, match="cannot be copied"):
            run(*SHORT, controllers={"mine": lambda obs: lock.locked()})
        with pytest.raises(ControllerError, match="not str"):
            run(*SHORT, controllers={"mine": "mine.py"})
        with pytest.raises(ControllerError, match="'len' cannot be used"):
            run(*SHORT, controllers=[len])
        with pytest.raises(InputError, match="built-in"):
            run(*SHORT, controllers={"expert": len})


def test_the_shared_file_is_unmapped_before_it_is_deleted(monkeypatch):
    from stlrisk.controllers.user.processes import ControllerProcess

    deleted = []
    process = ControllerProcess("mine")
    unlink = os.unlink

    def as_on_windows(path):
        assert not any(path in mapping.path for mapping in psutil.Process().memory_maps())
        deleted.append(path)
        unlink(path)

    monkeypatch.setattr(os, "unlink", as_on_windows)
    process.close(patience=0)
    assert len(deleted) == 1 and not Path(deleted[0]).exists()
