import random

import numpy as np
import pytest

from stlrisk.sim.own import GymSimulator
from stlrisk.sim.own.episodes import Episode, Request
from stlrisk.sim.own.replays import examine
from stlrisk.sim.traces import Ending

WALK = GymSimulator(env="env.py:Env")
USED = ("x", "v", "y", "flag", "clock")
UNSEEDED = "random.SystemRandom().random()"


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize(
    ("start", "verdict"),
    [
        ("self.rng.random()", "repeats"),
        ("self.rng.randrange(2)", "repeats"),
        (f"self.rng.random() + 1e-4 * {UNSEEDED}", "drifts"),
        (UNSEEDED, "drifts"),
        (f"int({UNSEEDED} < 0.5)", "drifts"),
        ("self.rng.random() + 0.01 * getattr(self, 'x', 0)", "depends"),
        ("GLOBAL.random()", "depends"),
        (f"self.rng.random() + 0.1 * getattr(self, 'x', 0) + 1e-4 * {UNSEEDED}", "depends"),
    ],
)
def test_drift_is_told_from_dependence(lab, start, verdict, size):
    lab.walk(f"GLOBAL = random.Random(0)\nclass Env(Walk):\n    def start(self): return {start}")
    lab.try_out(WALK, wanted=["obs_0"])
    rollout = lab.drive(range(size), check=True)
    assert ("depend on those before" in (rollout.withheld or "")) == (verdict == "depends")
    assert ("does not repeat" in (rollout.warning or "")) == (verdict == "drifts")


def test_a_controller_with_memory_in_its_module_is_withheld_alone(lab):
    lab.walk()
    lab.write("leaky.py", "seen = []\ndef act(obs):\n    seen.append(obs)\n    return seen[0]")
    lab.try_out(WALK, "mine.py:act", "leaky.py:act")
    assert "differs in action_0" in lab.drive(range(3), controller=1, check=True).withheld
    assert lab.drive(range(3), check=True).withheld is None


def test_slow_wear_is_caught_for_a_controller_whose_process_another_check_ended(lab):
    lab.walk("class Env(Walk):\n    n = 0\n    def start(self):\n        self.n += 1\n        return self.n > 150")
    lab.write("other.py", "def act(obs): return 2")
    lab.try_out(WALK, "mine.py:act", "other.py:act")
    lab.drive(range(100)), lab.drive(range(100), controller=1)
    assert lab.drive([100], check=True).withheld and lab.drive([100], controller=1, check=True).withheld


def test_only_a_sure_change_refuses_to_extend(lab, monkeypatch):
    lab.walk(f"class Env(Walk):\n    def start(self): return {{'a': 0, 'b': 1, 'c': {UNSEEDED}}}[os.environ['MAP']]")
    monkeypatch.setenv("MAP", "a")
    lab.try_out(WALK)
    stored = lab.drive(range(2)).traces
    for name, is_refused in (("a", False), ("b", True), ("c", False)):
        monkeypatch.setenv("MAP", name)
        lab.try_out(WALK)
        assert bool(lab.runner.drives_differently(lab.controllers[0], stored, 0)) == is_refused


def slow_simulator(rng, drift, leak):
    """Drift that grows along the episode, a flag that it can flip, and a clock."""

    def drive(request, past):
        x = request.seed + np.linspace(0, 10, 50) + leak * past + drift * np.cumsum(rng.normal(size=50))
        signals = {"x": x, "v": np.gradient(x), "y": np.sin(x), "flag": 1.0 * (x > 6), "clock": rng.random(50)}
        return Episode(request, signals, 50, Ending.TIME_UP)

    return drive


@pytest.mark.parametrize(
    ("drift", "leak", "least", "most"), [(1e-4, 0, 0, 0), (0.01, 0, 0, 0), (1, 0, 0, 0), (1e-4, 0.5, 100, 100)]
)
def test_error_rates_where_only_one_episode_is_replayed(drift, leak, least, most):
    drive = slow_simulator(np.random.default_rng(0), drift, leak)
    seeds = random.Random(0)
    findings = [
        examine([drive(Request(0, seeds.random(), 0), 1)], lambda requests: [drive(*requests, 0)], 60, 0.01, USED)
        for _ in range(100)
    ]
    assert least <= sum(finding.departs_in is not None for finding in findings) <= most


@pytest.mark.parametrize(
    ("since", "size", "ending", "allowed", "is_dependent"),
    [
        (49, 0.3, Ending.CRASHED, 0.01, False),
        (49, 0.3, Ending.TIME_UP, 0.01, True),
        (20, 0.005, Ending.TIME_UP, 0.01, False),
        (20, 0.05, Ending.TIME_UP, 0.01, True),
        (20, 0.05, Ending.TIME_UP, 0.1, False),
        (0, 0.005, Ending.TIME_UP, 0.01, True),
    ],
)
def test_a_small_late_difference_is_drift_even_if_fresh_processes_agree(since, size, ending, allowed, is_dependent):
    fresh = Episode(Request(0, 0, 0), {"x": np.linspace(0, 1, 50)}, 50, ending)
    warm = Episode(fresh.request, {"x": fresh.signals["x"] + size * (np.arange(50) >= since)}, 50, ending)
    finding = examine([warm], lambda requests: [fresh], 60, allowed, USED)
    assert (finding.departs_in, finding.drifts_in) == (("x", ()) if is_dependent else (None, ("x",)))


def test_a_slow_simulator_that_repeats_costs_one_episode():
    episodes = [Episode(Request(number, number, 0), {"x": np.ones(3)}, 3, Ending.TIME_UP) for number in range(3)]
    replayed = []
    finding = examine(episodes, lambda requests: replayed.extend(requests) or episodes[: len(requests)], 60, 0.01, USED)
    assert len(replayed) == 1 and not finding.departs_in and not finding.drifts_in


def test_an_unused_clock_costs_no_further_replay_and_excuses_no_other_signal():
    rng = np.random.default_rng(0)
    replays = []

    def episode(late_jump):
        signals = {"x": np.arange(50.0) + late_jump * (np.arange(50) > 45), "clock": rng.random(50)}
        return Episode(Request(0, 0, 0), signals, 50, Ending.TIME_UP)

    finding = examine([episode(0)], lambda _: replays.append(1) or [episode(0)], 60, 0.01, ["x"])
    assert (finding.departs_in, finding.drifts_in, list(finding.flaws), replays) == (None, (), ["clock"], [1])
    assert examine([episode(20)], lambda _: [episode(0)], 60, 0.01, ["x"]).departs_in == "x"
