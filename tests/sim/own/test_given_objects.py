"""Simulators that a Python caller gives as objects. Each cell below is run as a notebook would run it."""

import pickle
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from stlrisk.sim import SimError
from stlrisk.sim.own import FunctionSimulator, GymSimulator
from stlrisk.sim.own.given_objects import GivenObjects

CELL = """
import collections, dataclasses, functools, random
from math import sin
from random import uniform

@dataclasses.dataclass(slots=True)
class Settings:
    names: frozenset = frozenset({"a", "b", ("c", 1)})
    sizes: tuple = (1, 11)

SETTINGS = Settings()
STEPS = collections.deque([3])
MADE = []

class Line:
    dt = 0.5

    def __init__(self, start=0.0):
        self.start = start + 0 * sin(SETTINGS.sizes[0])
        MADE.append(start)

    def reset(self, seed):
        self.k, self.x = 0, self.start + random.Random(seed).random()
        return self.x, {}

    def step(self, action):
        self.k += 1
        self.x += action
        return self.x, 1.0, False, self.k == STEPS[0], {}

def signals(env, obs, info):
    return {"made": len(MADE)}

def drive(controller, seed):
    random.seed(seed)
    return {"t": [0, 1], "gap": [uniform(0, 1), float(controller)]}
"""


def run_cell(text=CELL):
    names = {"__name__": "__main__"}
    exec(text, names)
    return names


def fingerprint(names, expression="Line"):
    return GivenObjects.copy({"env": eval(expression, names)}, {"env": "<it>"}).fingerprints["env"]


@pytest.mark.parametrize("given", ["lambda: Line(2)", "functools.partial(Line, start=2)", "Line(2)", "Line"])
def test_each_form_of_an_environment_drives_as_its_file_does(lab, given):
    lab.walk()
    lab.write("line.py", CELL)
    lab.try_out(GymSimulator(env="line.py:Line", kwargs={"start": 2}))
    expected = lab.drive(range(3)).traces.signals["obs_0"]
    names = run_cell()
    objects = {"env": eval(given, names), "signals": names["signals"]}
    simulator = GymSimulator(env="<it>", signals="<signals>", kwargs={"start": 2} if given == "Line" else {})
    sent = pickle.loads(pickle.dumps(lab.try_out(simulator, simulator_objects=objects)))
    lab.runner = sent.open(lab.workplace, {})
    rollout = lab.drive(range(3), check=True)
    np.testing.assert_array_equal(rollout.traces.signals["obs_0"], expected)
    assert rollout.withheld is None and (rollout.traces.signals["made"] == 1).all()


def test_a_rollout_draws_from_the_global_generator_that_it_seeds(lab):
    drive = run_cell()["drive"]
    lab.try_out(FunctionSimulator(rollout="<drive>"), "3", simulator_objects={"rollout": drive})
    traces = lab.drive(range(4)).traces
    assert traces.signals["gap"].tolist() == [drive("3", int(seed))["gap"] for seed in traces.seeds]


def test_it_imports_from_the_callers_folders(lab, monkeypatch):
    lab.walk()
    lab.write("elsewhere/line.py", CELL)
    monkeypatch.syspath_prepend("elsewhere")
    make = run_cell("def make():\n    import line\n    return line.Line()")["make"]
    simulator = lab.try_out(GymSimulator(env="<make>"), simulator_objects={"env": make})
    assert list(simulator.identity["sim"]["files"]) == ["elsewhere/line.py"]


def test_the_identity_follows_the_object_and_not_its_label(lab):
    def identity(label, text):
        objects = {"rollout": run_cell(text)["drive"]}
        return lab.try_out(FunctionSimulator(rollout=label), "3", simulator_objects=objects).identity

    assert identity("<a>", CELL) == identity("<b>", CELL) != identity("<a>", CELL.replace("(0, 1)", "(0, 2)"))


@pytest.mark.parametrize(
    "edit", [("(1, 11)", "(11, 1)"), ("[3]", "[4]"), ("import sin", "import cos as sin"), ('"c", 1', '"c", 2')]
)
def test_any_value_that_it_uses_changes_the_fingerprint(edit):
    assert fingerprint(run_cell(CELL.replace(*edit))) != fingerprint(run_cell())


def test_how_its_values_are_arranged_changes_the_fingerprint():
    held = ["[len, abs, len]", "[len, abs, abs]", "[abs, abs, len]", "numpy.zeros((2, 3))", "numpy.zeros((3, 2))"]
    cells = [run_cell(f"import numpy\nHELD = {each}\ndef make(): return HELD") for each in held]
    assert len({fingerprint(cell, "make") for cell in cells}) == len(held)


def test_a_set_may_hold_its_owner():
    cell = f"{CELL}\nline = Line()\nline.neighbours = {{line}}"
    assert fingerprint(run_cell(cell), "line") == fingerprint(run_cell(cell), "line")


def test_a_table_that_it_holds_changes_the_fingerprint():
    cell = "import pandas\nTABLE = pandas.DataFrame({{'a': [{}], 'b': ['x']}})\ndef make(): return TABLE"
    one, again, other = (fingerprint(run_cell(cell.format(value)), "make") for value in (1, 1, 2))
    assert one == again != other


def test_the_rest_of_a_notebook_leaves_the_fingerprint_alone():
    assert fingerprint(run_cell(f"\n\n{CELL}\nx = k = 5\nLine.__annotations__")) == fingerprint(run_cell())


@pytest.mark.slow
def test_a_new_process_finds_the_same_fingerprints(here):
    Path("script.py").write_text(
        f"{CELL}\nimport gymnasium\nfrom stlrisk.sim.own.given_objects import GivenObjects\n"
        "for env in (Line, Line(), gymnasium.make('CartPole-v1')):\n"
        "    print(GivenObjects.copy({'env': env}, {'env': '<it>'}).fingerprints)"
    )
    one, other = (subprocess.check_output([sys.executable, "script.py"], text=True) for _ in range(2))
    assert one == other and len(set(one.splitlines())) == 3


def test_an_environment_that_forgets_its_changes_when_copied_gets_a_warning():
    class Rebuilt(gymnasium.Env, gymnasium.utils.EzPickle):
        def __init__(self):
            gymnasium.utils.EzPickle.__init__(self)

    [warning] = GivenObjects.copy({"env": gymnasium.Wrapper(Rebuilt())}, {"env": "<it>"}).warnings
    assert "<it>" in warning
    assert not GivenObjects.copy({"env": Rebuilt}, {"env": "<it>"}).warnings


def test_what_cannot_be_used_is_named_with_the_fix(lab):
    lab.walk()
    line = run_cell()["Line"]
    locked = line()
    locked.lock = threading.Lock()
    for objects, kwargs, message in [
        ({"env": locked}, {}, r"sim.env=<it> .*_thread.lock.* Create that inside a function that makes"),
        ({"env": 3}, {}, "sim.env must be an environment, .* not int"),
        ({"env": line, "rollout": print}, {}, "takes no rollout"),
        ({"env": line()}, {"start": 1}, "sim.kwargs cannot reach it"),
        ({}, {}, "sim.env=<it> was an object given from Python, which a folder does not store"),
    ]:
        with pytest.raises(SimError, match=message):
            lab.try_out(GymSimulator(env="<it>", kwargs=kwargs), simulator_objects=objects)
