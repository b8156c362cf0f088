"""The commands as typed functions: objects in, objects out."""

import functools
import inspect
import os
import pickle
import subprocess
import sys
import threading
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import tables, written

from stlrisk import experiments
from stlrisk.experiments import InputError, Result, compare, explain, load, load_scenario, run, score, stress, sweep
from stlrisk.sim import Noise

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]
LANE = {"formula": "G[0,inf)(abs(c_e) <= 2.25)", "controllers": ["stanley", "expert"], "episodes": 5, "tracking": False}
SHORT = "scenario.duration=2"
GAP = {"formula": "G(gap >= 2)", "episodes": 40, "tracking": False}


def drive(controller, seed, spread=0.1):
    gap = {"v1": 5, "v2": 3}[controller] + np.random.default_rng(seed).normal(0, spread, 10)
    return {"t": 0.1 * np.arange(10), "gap": gap, "crashed": False}


def least_gaps(result):
    return result.traces.groupby(["controller", "episode"], sort=False)["gap"].min().to_numpy()


@dataclass
class Levels:
    delta: float
    betas: tuple


@pytest.mark.parametrize("name", ["run", "sweep", "stress", "score", "region", "explain", "compare", "train", "check"])
def test_each_named_keyword_is_a_key_of_its_command(printed, name):
    named = set(inspect.signature(getattr(experiments, name)).parameters) - {"arguments", "keys"}
    keys = {line.partition(":")[0] for line in printed("run" if name == "sweep" else name, "--cfg").splitlines()}
    assert "out" in named and named - {"env", "rollout", "system"} <= keys


def test_keywords_give_what_strings_give_and_replace_them(no_report):
    strings = (
        "formula=G[0,inf)(abs(c_e) <= 2.25)", "controllers=[stanley,expert]", "episodes=5", "tracking=false", SHORT,
        "scenario=s_bend", "scenario.noise.std=0.02", "clip=[-1,2]", "risk.delta=0.05", "risk.betas=[0.5]", "seed=3",
    )  # fmt: skip
    keywords = {"clip": np.array([-1, 2]), "risk": Levels(0.05, (0.5,)), "seed": np.int64(3), "out": Path("a, b")}
    by_keywords = run(SHORT, "seed=9", **LANE, **keywords, scenario={"name": "s_bend", "noise": Noise(std=0.02)})
    scenario = load_scenario(scenario={"name": "s_bend", "duration": 2, "noise.std": 0.02})
    by_object = run(**LANE, **keywords | {"out": "object"}, scenario=scenario)
    assert by_keywords.folder == Path("a, b") and tables("a, b") == tables(run(*strings).folder) == tables("object")
    assert by_object.traces["t"].max() == 2


def test_odd_texts_reach_the_simulator_as_they_are(no_report):
    odd = {"a": "x, y", "b": "null", "c": 'it\'s "so"', "d": "007", "e": [1, "2", None], "f": {"g": True}, "h": "C:\\"}

    def checking(controller, seed, **given):
        assert given == odd
        return drive("v1", seed)

    result = run(rollout=checking, sim={"kwargs": odd}, controllers=["k=1,m=2"], **GAP | {"episodes": 2})
    assert set(result.risk["controller"]) == {"k=1,m=2"}


def test_a_function_gives_tables_and_traces_and_can_leave_nothing(capsys):
    result = run(rollout=drive, controllers=["v1", "v2"], formula="G(gap >= 2)", episodes=40, out=False)
    assert not os.listdir() and not result.folder.exists() and str(result.folder) not in capsys.readouterr().out
    np.testing.assert_allclose(result.robustness["robustness"], least_gaps(result) - 2)
    assert result.decisions["verdict"][0] == "less_risky"
    page = result._repr_html_()
    assert "<table" in page and "data:image/png" in page and "<body" not in page and "\nbody {" not in page
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).traces, result.traces)


def test_traces_that_their_run_knows_more_of_are_not_scored_without_it(no_report):
    keys = {"formula": "G(gap >= 2)", "out": False}
    plain, stopped = (
        run(rollout=drive, controllers=["v1"], episodes=60, stop=stop, **keys) for stop in ("never", "safe")
    )
    assert score(traces=plain, **keys).risk.equals(plain.risk)
    with pytest.raises(InputError, match="could stop early"):
        score(traces=stopped.traces.query("t < 0.5"), **keys)


def test_an_environment_and_policies_as_objects(no_report):
    gymnasium = pytest.importorskip("gymnasium")

    def balance(obs):
        return int(obs[2] + 0.5 * obs[3] > 0)

    make = functools.partial(gymnasium.make, "CartPole-v1", max_episode_steps=60)
    keys = {"sim": {"dt": 0.02, "crashed": "terminated"}, "formula": "G(abs(obs_2) <= 0.2)", "tracking": False}
    result = run(env=make, controllers={"balance": balance, "left": lambda obs: 0}, stop="best", **keys)
    assert result.decisions["verdict"][0] == "less_risky" and result.risk["n"].max() < 100
    for env in (make(), "CartPole-v1"):
        again = run("sim.max_steps=60", env=env, controllers=[balance], episodes=5, **keys)
        assert again.robustness["robustness"].tolist() == result.robustness["robustness"][:5].tolist()


def test_a_system_from_a_script_runs_on_workers_and_resumes():
    written("""
        import random
        from stlrisk.experiments import run
        from stlrisk.sim import System

        class Tank(System):
            dt = 0.5
            def __init__(self, spread):
                self.spread = spread
            def open(self, worker):
                self.log = open("log", "a", buffering=1)
                print("open", worker, file=self.log)
            def drive(self, controller, seed):
                inflow = random.Random(seed)
                return {"level": [controller(inflow.gauss(0, self.spread)) for _ in range(5)], "crashed": False}
            def close(self):
                print("close", file=self.log)

        if __name__ == "__main__":
            import sys
            valves = {"tight": lambda inflow: inflow / 10, "loose": lambda inflow: inflow}
            keys = {"formula": "G(level <= 1)", "workers": 2, "tracking": False, "out": "out"}
            run(system=Tank(float(sys.argv[1])), controllers=valves, episodes=int(sys.argv[2]), **keys)
    """)

    def script(*arguments):
        return subprocess.run([sys.executable, "mine.py", *arguments], capture_output=True, text=True)

    assert "tight is least risky" in script("1", "60").stdout and "60" in set(load("out").risk["n"].astype(str))
    assert script("1", "70").returncode == 0 and load("out").traces["t"].max() == 2
    assert "different config" in script("2", "80").stderr
    log = Path("log").read_text()
    assert log.count("open") == log.count("close") > 0


def test_frames_are_scored_explained_and_compared(no_report):
    frame = pd.concat(pd.DataFrame(drive("v1", seed)).assign(episode=seed) for seed in range(40))
    result = score(traces=frame, formula="G(gap >= 2)", clip=(-5, 5), out=False)
    np.testing.assert_allclose(result.robustness["robustness"], frame.groupby("episode")["gap"].min() - 2)
    np.testing.assert_allclose(result.traces["gap"], frame["gap"])
    assert "<iframe" in explain(traces=frame, formula="G(gap >= 2)", out=False)._repr_html_()
    rows = {
        name: pd.DataFrame({"score": np.random.default_rng(0).random(50) + gap}) for name, gap in (("a", 3), ("b", 0))
    }
    compared = compare(results=rows, metric="score", better="higher", range=(0, 4), out=False)
    assert set(compared.margins["better"]) == {"a"} and compared.summary is compared.risk and not os.listdir()


def test_lists_are_swept_and_specs_may_be_a_dict(no_report):
    specs = {"near": "G(gap >= 2)", "far": "G[0,0.5](min(gap, 9) >= 20)"}
    keys = {"episodes": 60, "specs": specs, "clip": (-5, 5), "out": False}
    result = sweep(rollout=drive, controllers=["v1"], sim={"kwargs": {"spread": [0.1, 9]}}, **keys)
    assert result.certified["verdict"].tolist() == ["safe", "unsafe", "unsafe", "unsafe"]
    assert result.robustness["point"].nunique() == result.traces["point"].nunique() == 2


def test_a_search_is_still_a_path_and_has_its_tables():
    found = stress(
        rollout=functools.partial(drive, spread=0.5), controllers=["v2"], **GAP | {"episodes": 200}, out="out"
    )
    assert found == Path("out") and (found / "stress.csv").exists() and type(found / "a") is type(Path())
    assert found.stress["estimate"][0] > 0 and found.failures.equals(load("out").failures)
    assert "<img" in found._repr_html_() and pickle.loads(pickle.dumps(found)) == found


def test_a_stored_result_equals_the_one_that_was_returned(no_report):
    result = run(rollout=lambda name, seed: drive("v1", seed), controllers=["007", "NA", "=x"], **GAP, out="out")
    stored = load("out")
    assert isinstance(stored, Result) and stored.folder == result.folder
    for name in ("risk", "decisions", "robustness", "traces"):
        pd.testing.assert_frame_equal(getattr(stored, name), getattr(result, name))
    assert score(traces=result, tracking=False).traces.equals(result.traces)


@pytest.mark.parametrize("archive", ["format_1_folders", "format_2_folders", "own_simulator_folders"])
def test_the_folders_of_every_release_load(root, archive):
    with zipfile.ZipFile(root / f"tests/experiments/storage/{archive}.zip") as folders:
        folders.extractall()
    runs = [path.parent for path in Path().glob("*/manifest.json") if (path.parent / "risk.csv").exists()]
    for folder in runs:
        result = load(folder)
        np.testing.assert_allclose(result.risk["upper"], pd.read_csv(folder / "risk.csv")["upper"])
        assert not (folder / "traces").exists() or set(result.traces["controller"]) <= set(result.risk["controller"])
    assert len(runs) >= 3


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"episods": 3}, "Did you mean 'episodes'"),
        ({"episodes": "many"}, "episodes must be a whole number"),
        ({"episodes": [1, 2]}, "episodes must be a whole number"),
        ({"env": "CartPole-v1"}, "give one simulator"),
        ({"rollout": None, "system": drive}, "subclass of stlrisk.sim.System"),
        ({"controllers": [lambda obs: 0]}, "names of their own"),
        ({"sim": {"kwargs": {"model": object()}}}, "functools.partial"),
        ({"rollout": functools.partial(drive, spread=LOCK)}, "cannot be copied"),
        ({"out": False, "tracking": True}, "keeps nothing"),
    ],
)
def test_a_hurried_users_mistakes(keywords, said):
    with pytest.raises(ValueError, match=said):
        run(**{"rollout": drive, "controllers": ["v1"], **GAP} | keywords)
    assert not os.listdir()


def test_a_folder_that_holds_no_result_is_named():
    with pytest.raises(InputError, match="holds no results"):
        load(".")


def test_a_frame_without_columns_is_refused_as_such():
    with pytest.raises(InputError, match="the DataFrame has no columns"):
        score(traces=pd.DataFrame(), formula="G(gap >= 2)", out=False)
