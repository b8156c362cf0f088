import os
import pickle
import random
import shutil
import subprocess
from dataclasses import fields
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import yaml
from pydantic import TypeAdapter

from stlrisk.sim.errors import ControllerError, SimError
from stlrisk.sim.own import FunctionSimulator, GymSimulator
from stlrisk.sim.simulator import SeededEpisodes, Workplace
from stlrisk.sim.traces import Ending

WALK = GymSimulator(env="env.py:Env")


def bare_loop(env, act, seed):
    obs, info = env.reset(seed=int(seed))
    seen, rewards, infos = [obs], [], [info]
    done = False
    while not done:
        obs, reward, terminated, truncated, info = env.step(act(obs))
        seen.append(obs), rewards.append(reward), infos.append(info)
        done = terminated or truncated
    return np.array(seen), rewards, infos, terminated


@pytest.mark.parametrize(
    ("name", "kind", "key"), [("gym", GymSimulator, "env"), ("function", FunctionSimulator, "rollout")]
)
def test_the_config_has_exactly_the_fields_and_their_defaults(root, name, kind, key):
    keys = yaml.safe_load((root / f"configs/sim/{name}.yaml").read_text())
    assert keys.pop("name") == name
    assert set(keys) == {each.name for each in fields(kind)}
    assert TypeAdapter(kind).validate_python(keys | {key: "a.py:b"}) == kind(**{key: "a.py:b"})
    with pytest.raises(SimError, match=f"sim.{key} must be"):
        kind()


@pytest.mark.slow
def test_cart_pole_equals_a_bare_loop_and_can_be_filmed(lab):
    lab.write("mine.py", "def act(obs): return int(obs[2] > 0)")
    simulator = lab.try_out(GymSimulator(env="CartPole-v1", dt=0.02, crashed="terminated"))
    assert simulator.layout.signals == ("obs_0", "obs_1", "obs_2", "obs_3", "action_0", "reward", "return")
    assert (
        simulator.layout.samples == 501 and simulator.identity["sim"]["packages"]["gymnasium"] == gymnasium.__version__
    )
    rollout = lab.drive(range(20), check=True)
    assert (rollout.withheld, rollout.warning, rollout.failure) == (None, None, None)
    for row, seed in enumerate(rollout.traces.seeds):
        seen, rewards, _, _ = bare_loop(gymnasium.make("CartPole-v1"), lambda obs: int(obs[2] > 0), seed)
        episode = rollout.traces.episode(row)
        np.testing.assert_array_equal(episode["obs_2"], seen[:, 2])
        np.testing.assert_array_equal(episode["action_0"], [*(seen[:-1, 2] > 0), np.nan])
        np.testing.assert_array_equal(episode["reward"], [np.nan, *rewards])
        np.testing.assert_array_equal(episode["return"], np.cumsum([0, *rewards]))
        assert episode["crashed"].tolist() == [False] * len(rewards) + [True]
    film = lab.runner.film(lab.controllers[0], SeededEpisodes([3], 0))
    np.testing.assert_array_equal(film.traces.episode(0)["obs_0"], rollout.traces.episode(3)["obs_0"])
    assert film.samples[-1] == rollout.traces.lengths[3] - 1 and (film.frames[0] != film.frames[-1]).any()


@pytest.mark.slow
def test_highway_env_equals_a_bare_loop_and_repeats_itself(lab):
    pytest.importorskip("highway_env")
    lab.write("mine.py", "def act(obs): return 1")
    config = {"config": {"duration": 8, "vehicles_count": 6, "vehicles_density": 2.5}}
    simulator = lab.try_out(GymSimulator(env="highway_env:highway-fast-v0", dt=1, kwargs=config))
    rollout = lab.drive(range(3), check=True)
    assert (rollout.withheld, rollout.warning) == (None, None)
    for row, seed in enumerate(rollout.traces.seeds):
        seen, _, infos, _ = bare_loop(gymnasium.make("highway-fast-v0", **config), lambda obs: 1, seed)
        episode = rollout.traces.episode(row)
        np.testing.assert_array_equal(episode["obs_6"], seen[:, 1, 1])
        assert episode["speed"].tolist() == [info["speed"] for info in infos]
        assert episode["crashed"].tolist() == [info["crashed"] for info in infos]
    assert Ending.CRASHED in rollout.traces.endings and simulator.noise_size(lab.controllers[0]) >= 16


def test_signals_get_names_that_a_formula_can_spell_and_absent_values_are_nan(lab):
    lab.walk("""
        class Env(Walk):
            def info(self):
                print("noise on standard output")
                late = {"score": 7} if self.k == self.steps else {}
                return {"t": self.k, "G": 1, "reward": 2, "a gap": {"m": [1, 2]}, "big": [0] * 999, "text": "x", **late}
        def more(env, obs, info): return {"twice": 2 * obs, "odd": env.k if env.k % 2 else None}
    """)
    simulator = lab.try_out(GymSimulator(env="env.py:Env", signals="env.py:more", drop=("G_",)))
    assert simulator.layout.signals[4:] == ("t_", "reward_", "a_gap_m_0", "a_gap_m_1", "twice", "odd", "score")
    episode = lab.drive([5]).traces.episode(0)
    np.testing.assert_array_equal(episode["odd"], [np.nan, 1, np.nan, 3, np.nan, 5, np.nan])
    np.testing.assert_array_equal(episode["score"], [np.nan] * 6 + [7])
    np.testing.assert_array_equal(episode["twice"], 2 * episode["obs_0"])


def test_a_nan_of_the_simulators_own_stops_the_job_if_a_spec_uses_the_signal(lab):
    lab.walk("class Env(Walk):\n    def info(self): return {'gap': float('nan') if self.k == 2 else 1}")
    with pytest.raises(SimError, match="NaN for gap at sample 2"):
        lab.try_out(WALK, wanted=["gap"])
    lab.try_out(WALK)
    assert "NaN for gap at sample 2" in lab.drive([1]).flaws["gap"].text


def test_a_rare_signal_is_looked_for_and_a_wrong_name_lists_the_signals(lab):
    lab.walk("class Env(Walk):\n    def info(self): return {'rare': 1} if self.seed % 10 == 3 else {}")
    assert "rare" not in lab.try_out(WALK).layout.signals
    traces = lab.drive(range(40)).traces
    assert (traces.texts["rare"][:, -1] == np.where(traces.seeds % 10 == 3, "1", "")).all()
    assert "rare" in lab.try_out(GymSimulator(env="env.py:Env", crashed="rare"), wanted=["t"]).layout.signals
    with pytest.raises(SimError, match=r"Its signals are: obs_0.*sim\.late_signals=\[rare\]"):
        lab.try_out(WALK, wanted=["rare"])
    with pytest.raises(SimError, match=r"sim\.crashed names the signal hit"):
        lab.try_out(GymSimulator(env="env.py:Env", crashed="hit"))


@pytest.mark.parametrize(
    ("info", "crashed", "ending", "length"),
    [
        ("{}", None, Ending.UNKNOWN, 4),
        ("{}", "never", Ending.ARRIVED, 4),
        ("{}", "terminated", Ending.CRASHED, 4),
        ("{'crashed': False}", None, Ending.ARRIVED, 4),
        ("{'crashed': self.k == 2}", None, Ending.CRASHED, 3),
        ("{} if self.k else {'crashed': False}", None, Ending.UNKNOWN, 4),
        ("{} if self.k else {'hit': False}", "hit", Ending.UNKNOWN, 4),
        ("{'hit': True} if self.k == 3 else {}", "hit", Ending.CRASHED, 4),
    ],
)
def test_how_an_episode_ends(lab, info, crashed, ending, length):
    lab.walk(f"class Env(Walk):\n    def terminated(self): return self.k == 3\n    def info(self): return {info}")
    lab.try_out(GymSimulator(env="env.py:Env", crashed=crashed))
    rollout = lab.drive([1])
    assert (rollout.traces.endings[0], rollout.traces.lengths[0]) == (ending, length)


def test_an_endless_environment_needs_a_limit_and_one_without_dt_needs_that(lab):
    lab.walk("class Env(Walk): steps = -1\nclass Timeless(Walk): dt = None")
    with pytest.raises(SimError, match=r"sim\.max_steps"):
        lab.try_out(WALK)
    assert lab.try_out(GymSimulator(env="env.py:Env", max_steps=3)).layout.samples == 4
    assert lab.drive([1]).traces.t.tolist() == [0, 0.5, 1, 1.5]
    assert lab.runner.film(lab.controllers[0], SeededEpisodes([1], 0)) is None
    with pytest.raises(SimError, match=r"sim\.dt"):
        lab.try_out(GymSimulator(env="env.py:Timeless"))


def test_a_controllers_own_draws_follow_from_the_episode_alone(lab):
    lab.walk()
    lab.write("shared.py", "calls = []")
    lab.write("mine.py", """
        import random, numpy as np, shared
        held = np.random.default_rng()
        class Noisy:
            def __init__(self):
                self.offset, self.steps = np.random.default_rng().random() + np.random.random(), 0
            def __call__(self, obs):
                shared.calls.append(1)
                self.steps += 1
                return self.offset + self.steps + random.random() + held.random()
        def counts(obs): return len(shared.calls)
    """)  # fmt: skip
    lab.try_out(GymSimulator(env="env.py:Env", seeds=(4, 4)), "mine.py:Noisy", "mine.py:counts")
    assert [each.name for each in lab.controllers] == ["mine.py:Noisy", "mine.py:counts"]
    rollout = lab.drive(range(4), check=True)
    assert (rollout.withheld, rollout.warning) == (None, None)
    actions = rollout.traces.signals["action_0"]
    assert len(set(actions[:, 0])) == 4
    np.testing.assert_array_equal(lab.drive([2]).traces.signals["action_0"][0], actions[2])
    assert lab.drive([1], controller=1).traces.signals["action_0"][0, 0] == 0


@pytest.mark.parametrize(("first", "is_warned"), [("pass", True), ("random.seed(self.seed)", False)])
def test_a_simulator_that_leaves_its_global_generator_unseeded_gets_a_warning(lab, first, is_warned):
    lab.walk(f"class Env(Walk):\n    def start(self):\n        {first}\n        return random.random()")
    lab.write("mine.py", "import random\ndef act(obs): return random.random()")
    assert bool(lab.try_out(GymSimulator(env="env.py:Env", crashed="never")).warnings) == is_warned


def test_controllers_may_have_modules_of_the_same_name(lab):
    lab.walk("import gains\nclass Env(Walk): pass")
    lab.write("gains.py", "K = 0")
    for folder, gain in (("a", 1), ("b", 2)):
        lab.write(f"{folder}/gains.py", f"K = {gain}")
        lab.write(f"{folder}/{folder}.py", "def act(obs):\n    import gains\n    return gains.K")
    lab.try_out(WALK, "a/a.py:act", "b/b.py:act")
    assert [lab.drive([1], index).traces.signals["action_0"][0, 0] for index in (0, 1, 0)] == [1, 2, 1]
    assert set(lab.controllers[1].hashes) == {"b.py", "gains.py"}


def test_a_callers_object_drives_and_its_digest_follows_its_values(lab):
    lab.walk()
    digests = []
    for gain in (2.0, 2.0, 3.0):
        lab.try_out(WALK, "mine", objects={"mine": lambda obs, gain=gain: gain})
        assert lab.drive([1]).traces.signals["action_0"][0, 0] == gain
        digests.append(lab.controllers[0].digest)
    assert digests[0] == digests[1] != digests[2]


@pytest.fixture
def project(lab):
    lab.walk("import physics\nclass Env(Walk):\n    def start(self): return physics.G + float(open('map.txt').read())")
    lab.write("physics.py", "G = 10")
    lab.write("map.txt", "0.5")
    lab.write("gain.txt", "2")
    lab.write("mine.py", "import physics\ndef act(obs): return float(open('gain.txt').read())")
    return lab.try_out(WALK)


def test_each_file_belongs_to_its_user_and_a_resumed_run_sees_changes(lab, project):
    digest = lab.controllers[0].digest
    assert set(project.identity["sim"]["files"]) == {"env.py", "physics.py", "map.txt"}
    assert set(lab.controllers[0].hashes) == {"mine.py", "gain.txt"}
    patient = GymSimulator(env=os.path.abspath("env.py") + ":Env", timeout=5, retries=9)
    assert lab.try_out(patient, known=project.layout).identity == project.identity
    assert lab.controllers[0].digest == digest and not lab.controllers[0].driven
    lab.write("gain.txt", "3")
    assert lab.try_out(WALK, known=project.layout).identity == project.identity
    assert lab.controllers[0].digest != digest
    lab.write("map.txt", "0.6")
    assert lab.try_out(WALK, known=project.layout).identity != project.identity


def test_a_package_is_known_by_its_version(lab, monkeypatch, here):
    lab.walk("import wheels\nclass Env(Walk): pass")
    for name in ("wheels", "wheels-stubs"):
        lab.write(f"{name.replace('-', '_')}-1.0.dist-info/RECORD", f"{name}/__init__.py,,")
    lab.write("site-packages/wheels.py", "")
    monkeypatch.setenv("PYTHONPATH", str(here / "site-packages"), prepend=os.pathsep)
    first = lab.try_out(WALK)
    assert first.identity["sim"]["packages"].keys() == {"python", "wheels"}
    assert first.identity["sim"]["files"].keys() == {"env.py"}
    os.rename("wheels-1.0.dist-info", "wheels-1.1.dist-info")
    lab.workplace.close()
    assert "began with wheels 1.0" in str(
        first.open(lab.workplace, {}).roll_out(*lab.controllers, SeededEpisodes([1], 0), False).failure
    )
    assert lab.try_out(WALK, known=first.layout).identity["sim"]["packages"]["wheels"] == "1.1"


def test_the_files_travel_to_a_worker_that_lacks_them(lab, project, here):
    simulator, [controller] = pickle.loads(pickle.dumps((project, lab.controllers)))
    lab.workplace.close()
    for path in here.iterdir():
        path.unlink()
    traces = simulator.open(lab.workplace, {}).roll_out(controller, SeededEpisodes([1], 0), False).traces
    assert traces.signals["obs_0"][0, :2].tolist() == [10.5, 12.5]


def test_no_two_processes_hold_a_workers_number(lab):
    lab.walk("""
        import fcntl
        class Env(Walk):
            def __init__(self, worker, offset):
                assert worker == int(os.environ["STLRISK_WORKER"])
                self.port, self.number = open(f"port{worker}", "w"), worker + offset
                fcntl.flock(self.port, fcntl.LOCK_EX | fcntl.LOCK_NB)
            def info(self): return {"number": self.number}
    """)
    simulators = [lab.try_out(GymSimulator(env="env.py:Env", kwargs={"offset": each}, retries=0)) for each in (10, 20)]
    assert len(simulators[0].servers(2).names) == 2 and simulators[0].servers(2).are_local
    workplaces = [Workplace(0), Workplace(1)]
    numbers = []
    for workplace in workplaces:
        for simulator in simulators:
            rollout = simulator.open(workplace, {}).roll_out(lab.controllers[0], SeededEpisodes([1, 2], 0), True)
            assert (rollout.failure, rollout.withheld) == (None, None)
            numbers.append(rollout.traces.signals["number"][0, 0])
    for workplace in workplaces:
        workplace.close()
    assert numbers == [10, 20, 11, 21]


@pytest.mark.parametrize(
    ("simulator", "entry", "error", "message"),
    [
        (GymSimulator(env="emv.py:Env"), "mine.py:act", SimError, "Did you mean env.py"),
        (GymSimulator(env="env.py:Nev"), "mine.py:act", SimError, "it has: Walk"),
        (GymSimulator(env="CartPol-v1"), "mine.py:act", SimError, "CartPole"),
        (GymSimulator(env="env.py:Env", kwargs={"a": 1}), "mine.py:act", SimError, "cannot be started: TypeError"),
        (GymSimulator(env="env.py:Env", python="./nowhere"), "mine.py:act", SimError, "sim.python"),
        (WALK, "mine.py", ControllerError, "mine.py:act"),
        (WALK, "mine.py:steer", ControllerError, "it has: act"),
        (WALK, "stanley", ControllerError, "list your own"),
    ],
)
def test_a_mistake_gets_a_message(lab, simulator, entry, error, message):
    lab.walk()
    with pytest.raises(error, match=message):
        lab.try_out(simulator, entry)


def test_a_reset_may_call_its_seed_force_seed(lab):
    lab.walk("class Env(Walk):\n    def reset(self, force_seed=None): return super().reset(force_seed)[0]")
    lab.try_out(GymSimulator(env="env.py:Env", seeds=(3, 3)))
    assert lab.drive([1]).traces.signals["obs_0"][0, 0] == random.Random(3).random()


def python_3_7():
    for path in (*Path.home().glob(".pyenv/versions/3.7*/bin/python"), shutil.which("python3.7")):
        if path and subprocess.run([path, "-V"], capture_output=True).returncode == 0:
            return str(path)
    pytest.skip("no Python 3.7 was found")


def test_the_old_interface_and_a_function_run_on_a_bare_python_3_7(lab):
    python = python_3_7()
    lab.walk("""
        import sys
        class Env(Walk):
            def seed(self, seed): self.given = seed
            def reset(self):
                self.k, self.x = 0, self.given + float(open("map.txt").read())
                return self.x
            def step(self, action):
                obs, reward, _, done, _ = super().step(action)
                return obs, reward, done, {"TimeLimit.truncated": done, "minor": sys.version_info[1]}
        def drive(controller, seed): return {"t": [0, 1], "x": [seed, sys.version_info[1]]}
    """)
    lab.write("map.txt", "0.5")
    assert "map.txt" in lab.try_out(GymSimulator(env="env.py:Env", python=python)).identity["sim"]["files"]
    traces = lab.drive([1, 2]).traces
    assert (traces.signals["obs_0"][:, 0] == traces.seeds + 0.5).all() and traces.signals["minor"][0, 1] == 7
    assert (traces.endings == Ending.TIME_UP).all()
    lab.try_out(FunctionSimulator(rollout="env.py:drive", python=python), "v1")
    traces = lab.drive([1]).traces
    assert traces.signals["x"].tolist() == [[traces.seeds[0], 7]]


def test_a_warning_from_making_the_environment_is_shown_once(lab, capfd):
    lab.walk("import warnings\nwarnings.warn('out of date')\nclass Env(Walk): pass")
    lab.try_out(WALK)
    lab.drive(range(3), check=True)
    assert capfd.readouterr().err.count("UserWarning: out of date") == 1


def test_a_wrong_name_is_refused_after_two_steps(lab, here):
    lab.walk("class Env(Walk):\n    def info(self): return {'gap': open('steps', 'a').write('.')}")
    with pytest.raises(SimError, match=r"Did you mean gap\? Its signals are: obs_0, action_0, reward, return, gap"):
        lab.try_out(WALK, wanted=["gab"])
    assert (here / "steps").read_text() == "..."


@pytest.mark.parametrize("value", ["'wall'", "[]", "(False, True)"])
def test_a_crash_flag_that_is_no_number_is_refused(lab, value):
    lab.walk(f"class Env(Walk):\n    def info(self): return {{'crashed': {value}}}")
    with pytest.raises(SimError, match="crashed in info must be a flag or a number"):
        lab.try_out(WALK)


def test_a_range_of_seeds_says_what_the_bounds_are_about(lab):
    lab.walk()
    [warning] = lab.try_out(GymSimulator(env="env.py:Env", crashed="never", seeds=(3, 5))).warnings
    assert "the 3 in sim.seeds=[3,5]" in warning and set(lab.drive(range(30)).traces.seeds) == {3, 4, 5}
