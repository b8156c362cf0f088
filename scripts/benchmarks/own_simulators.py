"""A user's own simulator: what stlrisk adds to a bare loop, and what workers and early stopping save."""

import contextlib
import os
import re
import shlex
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import psutil
from timing import ROOT

PAGE = ROOT / "docs" / "simulators.md"
STEPS = 200  # in an episode of `Busy`
BUSY = f"""
import time
import gymnasium
import numpy as np

class Busy(gymnasium.Env):
    dt = 0.1
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (8,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.np_random.random(8, np.float32), {{"speed": 0.0, "crashed": False}}

    def step(self, action):
        until = time.thread_time() + 0.001
        self.steps += 1
        obs = self.np_random.random(8, np.float32)
        while time.thread_time() < until:
            pass
        return obs, 1.0, False, self.steps == {STEPS}, {{"speed": float(obs[0]), "crashed": False}}

def act(obs):
    return int(obs[0] > 0.5)
"""


def own():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        beside_a_bare_loop()
        on_highway_env()


def clocks():
    """Seconds on the wall, and of processor time in this process and all that it has started."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return time.perf_counter(), sum(sum(process.cpu_times()[:4]) for process in processes)


def timed(call):
    """The result of a call, and what it took by both clocks."""
    before = clocks()
    result = call()
    return result, [now - then for now, then in zip(clocks(), before, strict=True)]


def driving(*arguments):
    """A run's result, and both clocks from the end of its trial to its last episode: checks, scores and files too."""
    from stlrisk.experiments import run
    from stlrisk.experiments.driving.runs import Collector

    collect, taken = Collector.collect, []

    def timed_collect(collector):
        scores, taken[:] = timed(lambda: collect(collector))
        return scores

    with (
        mock.patch.object(Collector, "collect", timed_collect),
        mock.patch("stlrisk.experiments.commands.run.write_report"),
        Path(os.devnull).open("w") as nowhere,
        contextlib.redirect_stdout(nowhere),
        contextlib.redirect_stderr(nowhere),
    ):
        return run(*arguments, "tracking=false"), taken


def beside_a_bare_loop():
    from stable_baselines3.common.evaluation import evaluate_policy

    Path("busy.py").write_text(BUSY)
    busy = {}
    exec(BUSY, busy)
    env, act = busy["Busy"](), busy["act"]

    def bare(episodes):
        for seed in range(episodes):
            obs, _ = env.reset(seed=seed)
            is_over = False
            while not is_over:
                obs, _, _, is_over, _ = env.step(act(obs))

    class Model:
        def predict(self, observations, **_):
            return [act(observations[0])], None

    command = ("sim=gym", "sim.env=busy.py:Busy", "controllers=[busy.py:act]", "formula=G(speed <= 2)")
    driving(*command, "episodes=2")  # loads the libraries
    found = {
        "bare loop": (10, timed(lambda: bare(10))[1]),
        "evaluate_policy": (10, timed(lambda: evaluate_policy(Model(), env, 10))[1]),
        "stlrisk": (149, driving(*command, "episodes=150")[1]),  # the trial drove the first
    }
    per_step = {name: [1000 * each / (count * STEPS) for each in taken] for name, (count, taken) in found.items()}
    bare_wall, bare_cpu = per_step["bare loop"]
    for name, (wall, cpu) in per_step.items():
        print(f"{name}: {wall:.3f} ms a step, {wall / bare_wall:.2f}x; processor {cpu:.3f} ms, {cpu / bare_cpu:.2f}x")


def on_highway_env():
    """With the policies and settings of the example in the docs."""
    text = PAGE.read_text()
    Path("merge.py").write_text(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1])
    example = shlex.split(re.search(r"stlrisk run (.*?) out=", text.replace("\\\n", ""))[1])
    world = [each for each in example if not each.startswith(("stop=", "controllers="))]
    alone = (*world, "controllers=[merge.py:slow]", "episodes=200")
    (one, one_cpu), (two, two_cpu) = (driving(*alone, f"workers={workers}")[1] for workers in (1, 2))
    print(f"merge-v0, 200 episodes: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} times as fast")
    print(f"  processor: {one_cpu:.1f} s and {two_cpu:.1f} s, which allows {2 * one_cpu / two_cpu:.2f} at most")
    result, _ = driving(*world, "controllers=[merge.py:steady,merge.py:slow]", "stop=best", "workers=2")
    counts = result.risk.groupby("controller")["n"].first()
    print(f"stop=best: {counts.sum()} of {1000 * len(counts)} episodes, {counts.to_dict()}")
