"""Controllers that draw from `obs.rng`: they drive in batches, and their cars share no value."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from commands import QUICK, traces, written

from stlrisk.controllers.candidates import try_out
from stlrisk.experiments import load_controller, load_scenario, run
from stlrisk.experiments.planning.car.controllers import find_controllers
from stlrisk.sim import ControllerError, simulate
from stlrisk.sim.scene.draws import EVALUATION, draw
from stlrisk.sim.simulator import Workplace

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
HEAD = "import os\nimport numpy as np\nKEPT = {}\n"
FUNCTION = "def steer(obs):\n    return 0 * obs.v + 0.01 * ({})\n"
LATE = "({}) if obs.t == 1 else 0"  # the trial has no observation at that time
WITH_PEDALS = """
class steer:
    batched = True
    def __call__(self, obs):
        if obs.t == 0:
            self.bias = obs.rng.normal(0, 0.01)
        a, b, c = obs.rng.normal(size=(len(obs.v), 3)).T
        gust = (obs.c_e > 0) * obs.rng.normal() if (obs.c_e > 0).any() else 0
        return {"steer": self.bias + 0.01 * (a + b + c + gust), "throttle": obs.rng.random()}
"""
FOR_ONE_CAR = """
def steer(obs: "Observation") -> float:
    return 0.01 if obs.rng.random() < 0.5 else 0.0
"""
IN_A_FILE = """
def steer(obs):
    value = obs.rng.random()
    if not os.path.exists("kept.txt"):
        np.savetxt("kept.txt", value[:1])
    return 0 * obs.v + (np.loadtxt("kept.txt") < 0.001)
"""


def driven(code, episodes=6, check=True):
    """The tried controller, its block of episodes, and the steering of each when it drives alone from a fresh load."""
    entry = f"{written(HEAD + code)}:steer"
    scenario = load_scenario("scenario.duration=1")
    with closing(Workplace()) as site:
        mine = try_out(*find_controllers([entry], None), site, 60)
        rollout = mine.drive_stub(site, scenario, draw(scenario, 0, EVALUATION, range(episodes)), check)
    return (
        mine,
        rollout,
        lambda: [simulate(load_controller(entry), scenario, [i]).signals["u"][0] for i in range(episodes)],
    )


@pytest.mark.parametrize(
    "code",
    [WITH_PEDALS, FUNCTION.format(LATE.format("obs.rng.normal()")), FOR_ONE_CAR],
    ids=["pedals", "late", "written for one car"],
)
def test_it_drives_in_batches_as_it_would_alone(code):
    mine, rollout, alone = driven(code)
    assert not mine.drives_singly and not mine.notes and rollout.withheld is None
    np.testing.assert_equal(rollout.traces.signals["u"], alone())


@pytest.mark.parametrize(
    ("value", "is_seen_in_the_trial"),
    [
        ("obs.rng.integers(500)[0] == 7", True),
        ("(obs.rng.random() < 0.005).any()", True),
        ("KEPT.setdefault('fault', obs.rng.random().max() < 0.1)", True),
        (LATE.format("obs.rng.integers(10)[0] == 7"), False),
        (LATE.format("(obs.rng.random() < 0.1).all()"), False),
        (LATE.format("KEPT.setdefault('fault', obs.rng.random() < 0.1)"), False),
    ],
)
def test_a_value_that_seldom_matters_never_serves_other_cars(value, is_seen_in_the_trial):
    mine, rollout, alone = driven(FUNCTION.format(value), episodes=30, check=False)
    assert mine.drives_singly == is_seen_in_the_trial == any("from one car to another" in note for note in mine.notes)
    assert rollout.withheld is None and 0 < rollout.traces.signals["u"].any(axis=1).sum() < 15
    np.testing.assert_equal(rollout.traces.signals["u"], alone())


@pytest.mark.parametrize(
    "value",
    [
        "vars(os).setdefault('kept', obs.rng.random().max()) < 0.001",
        LATE.format(
            "(os.kept if hasattr(os, 'kept') else vars(os).setdefault('kept', obs.rng.random().max())) < 0.001"
        ),
    ],
)
def test_a_value_that_is_kept_in_a_library_gets_no_verdict(value):
    assert "cannot be shown to be independent" in driven(FUNCTION.format(value))[1].withheld


def test_noise_for_all_cars_on_a_condition_over_the_batch_gets_no_verdict():
    value = "obs.rng.normal() if obs.t == 1 and (obs.c_e > 0).any() else 0"
    assert "cannot be shown to be independent" in driven(FUNCTION.format(value))[1].withheld


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (IN_A_FILE, "kept them in .*kept.txt"),
        (FUNCTION.format("KEPT.setdefault('rng', obs.rng).normal()"), "one episode would leak into the next"),
        (FUNCTION.format("obs.rng.normal(size=3)"), r"one row for each car.*mine.py, line 5\)$"),
        (FUNCTION.format("sum(obs.rng.normal() * m for m in (obs.c_e > 0.5, 1) if np.any(m))"), "the same turns"),
    ],
    ids=["a file", "a generator in a global", "as many values as the trial has cars", "a loop that skips turns"],
)
def test_refusals(code, message):
    with pytest.raises(ControllerError, match=message):
        driven(code)


def test_the_note_about_slowness_names_the_quick_way():
    mine, _, _ = driven(FUNCTION.format("np.random.normal()"), episodes=1, check=False)
    (note,) = mine.notes
    assert "one car at a time" in note and "Draw them from obs.rng" in note


def test_a_run_that_workers_extend_draws_as_one_batch_would():
    entry = f"{written(HEAD + WITH_PEDALS)}:steer"
    command = (*QUICK, f"controllers=[{entry}]", "scenario.duration=1", "seed=3", "out=out")
    run(*command, "episodes=7")
    run(*command, "episodes=40", "workers=2")
    whole = simulate(load_controller(entry), load_scenario("scenario.duration=1"), 40, seed=3)
    for signal in ("u", "throttle"):
        np.testing.assert_equal(traces("out")[signal].to_numpy(), whole.signals[signal].ravel())
    assert '"withheld": {}' in Path("out/manifest.json").read_text()


def test_it_draws_the_same_on_the_carla_stand_in(standin):
    written(HEAD + FUNCTION.format("obs.rng.normal()"))
    command = (*QUICK, "controllers=[mine.py:steer]", "scenario.duration=1", "episodes=2")
    run(*command, "out=stub")
    run(*command, "out=carla", "sim=carla", f"sim.servers=[{standin().address}]")
    assert traces("carla")["u"].nunique() == 42 and traces("carla")["u"].equals(traces("stub")["u"])
    assert '"withheld": {}' in Path("carla/manifest.json").read_text()
