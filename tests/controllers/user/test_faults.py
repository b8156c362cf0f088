"""A fault that strikes three drives in ten must strike three episodes in ten, however it is drawn, or void the verdict.

Each controller steers 0.01 when it is faulty, and 0 otherwise.
"""

import itertools
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from commands import written

from stlrisk.controllers.candidates import try_out
from stlrisk.controllers.user import processes
from stlrisk.experiments import load_scenario
from stlrisk.experiments.planning.car.controllers import find_controllers
from stlrisk.sim import ControllerError
from stlrisk.sim.scene.draws import EVALUATION, draw
from stlrisk.sim.simulator import Workplace

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]
EPISODES = 60
HEAD = """
import datetime, functools, os, pathlib, random, time
import numpy as np
from numpy.random import RandomState, default_rng
"""
LATE = "obs.t == 0.4"  # which the trial never visits


def instance(init="pass", reset="pass", step="pass", head=""):
    return f"""{head}
class steer:
    rng = u = None
    def __init__(self):
        {init}
    def reset(self):
        {reset}
    def __call__(self, obs):
        {step}
        return 0.01 * (self.u is not None and float(self.u) < 0.3)
"""


def on_import(value, head=""):
    return f"{head}\nU = {value}\ndef steer(obs):\n    return 0.01 * (float(U) < 0.3)"


def cached(value, when="True"):
    return f"@functools.cache\ndef u():\n    return {value}\ndef steer(obs):\n    return 0.01 * ({when} and u() < 0.3)"


def in_file(when):
    return f"""
FILE = pathlib.Path(__file__).with_name("fault.txt")
def u():
    if not FILE.exists():
        FILE.write_text(str(random.random()))
    return float(FILE.read_text())
{when}
"""


DRAW = "self.u = self.rng.random()"
MADE_INDEPENDENT = {
    "numpy seeded in __init__": instance("np.random.seed(0)", "self.u = np.random.rand()"),
    "a Random seeded in __init__": instance("self.rng = random.Random(0)", DRAW),
    "seeded at the first reset": instance(reset=f"self.rng = self.rng or default_rng(0); {DRAW}"),
    "seeded for the class": instance(f"steer.rng = steer.rng or RandomState(0); {DRAW}"),
    "seeded at the first step": instance(
        step="self.u = self.rng and self.rng.random(); self.rng = self.rng or default_rng(0)"
    ),
    "unseeded, on first use": instance(reset="self.u = made().random()", head="made = functools.cache(default_rng)"),
    "unseeded after random.seed": on_import("default_rng().random()", "random.seed(0)"),
    "the date": on_import("RandomState(datetime.date.today().toordinal()).rand()"),
    "the process id": on_import("random.random()", "random.seed(os.getpid())"),
    "a hash": instance("self.u = default_rng(hash('car') % 2**32).random()"),
    "an address": cached("random.Random(id(np)).random()"),
    "the system's entropy": on_import("np.random.rand()", "np.random.seed(list(os.urandom(4)))"),
    "kept in the class": instance("steer.u = steer.u or random.random()"),
    "kept in an array": instance("A[0] = A[0] or random.random(); self.u = A[0]", head="A = np.zeros(1)"),
    "kept, though drawn each time": instance("self.u = D.setdefault(0, random.random() >= 0.3)", head="D = {}"),
    "kept late": cached("np.random.rand()", LATE),
}  # fmt: skip
WITH_TORCH = {
    "the clock": on_import("torch.rand(1)", "import torch\ntorch.manual_seed(int(time.time()))"),
    "a Generator seeded in __init__": instance(
        "self.rng = torch.Generator().manual_seed(0)", "self.u = torch.rand(1, generator=self.rng)", head="import torch"
    ),
    "a Generator made on first use": instance(
        reset="self.u = torch.rand(1, generator=made())",
        head="import torch\nmade = functools.cache(lambda: torch.Generator().manual_seed(0))",
    ),
}
NO_VERDICT = {
    "the clock itself": on_import("time.time() // 3600 % 10 / 10"),
    "the process id itself": on_import("os.getpid() % 10 / 10"),
    "SystemRandom": on_import("random.SystemRandom().random()"),
    "kept in a library": instance("os.environ['U'] = self.u = os.environ.get('U') or str(random.random())"),
    "a generator that is copied on first use": instance(
        reset="self.u = made().random()",
        head="import pickle\nP = pickle.dumps(default_rng(0))\nmade = functools.cache(lambda: pickle.loads(P))",
    ),
    "a late seed from the clock": cached("default_rng(int(time.time())).random()", LATE),
}


@pytest.fixture(scope="module", autouse=True)
def two_processes_for_all():
    """Starting a controller's processes costs far more than a case does, so the cases share one pair."""
    start = processes.ControllerProcess
    pair = [start("mine"), start("mine")]
    turns = itertools.cycle(range(2))

    def next_of_the_pair(*_):
        turn = next(turns)
        if not pair[turn].is_open:
            pair[turn] = start("mine")
        return pair[turn]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(processes, "ControllerProcess", next_of_the_pair)
        patch.setattr(processes.ProcessPool, "close", lambda _: None)
        yield
    for process in pair:
        process.close()


def driven(entry, episodes=EPISODES, *overrides):
    scenario = load_scenario("scenario.duration=0.4", *overrides)
    with closing(Workplace()) as site:
        mine = try_out(*find_controllers([entry], None), site, 60)
        rollout = mine.drive_stub(site, scenario, draw(scenario, 0, EVALUATION, range(episodes)), True)
    return mine.source, rollout.traces, rollout.withheld


def assert_three_in_ten(is_faulty):
    assert 7 <= np.sum(is_faulty) <= 30  # a binomial count of 60 lies outside once in 2,000


@pytest.mark.parametrize("way", MADE_INDEPENDENT)
def test_each_episode_draws_its_own_fault(way):
    _, traces, withheld = driven(f"{written(HEAD + MADE_INDEPENDENT[way])}:steer")
    assert withheld is None
    assert_three_in_ten(traces.signals["u"][:, -1] > 0)


@pytest.mark.parametrize(
    ("entry", "was_shared"),
    [
        ("seeded_reset.py:Seeded", True),
        ("seeded_reset.py:Unseeded", False),
        ("lazy_draw.py:lazy", True),
        ("clock_seed.py:Steer", True),
    ],
)
def test_lane_keepers_with_a_faulty_sensor(cases, entry, was_shared):
    source, traces, withheld = driven(f"controllers/{entry}")
    first = {name: values[:, 0] for name, values in traces.signals.items()}
    assert_three_in_ten(first["u"] + 0.2 * first["c_e"] + 1.2 * first["theta_e"] > 0.1)
    assert withheld is None and source.behaviour.shared_draws_in_format_2 == was_shared


@pytest.mark.parametrize("way", NO_VERDICT)
def test_what_no_stream_controls_gets_no_verdict(way):
    assert driven(f"{written(HEAD + NO_VERDICT[way])}:steer", 2)[2]


@pytest.mark.parametrize("use", [on_import("u()"), f"def steer(obs):\n    return 0.01 * ({LATE} and u() < 0.3)"])
def test_a_draw_that_is_kept_in_a_file_is_refused_and_not_left_for_the_next_command(use):
    with pytest.raises(ControllerError, match=r"kept them in .*fault\.txt"):
        driven(f"{written(HEAD + in_file(use))}:steer", 2)
    assert Path("fault.txt.drawn").exists() and not Path("fault.txt").exists()


CONSTANT = {
    "seeded and drawn in __init__": instance(f"self.rng = default_rng(3); {DRAW}"),
    "seeded and cached": cached("default_rng(3).random()"),
    "it times itself": instance("self.began = time.time(), os.getpid(); self.u = 0", step="self.at = time.monotonic()"),
    "seeded and kept in a file": in_file(on_import("u()")).replace("random.random()", "default_rng(3).random()"),
}


@pytest.mark.parametrize("way", CONSTANT)
def test_a_constant_stays_one_and_is_driven_in_batches(way):
    source, traces, withheld = driven(f"{written(HEAD + CONSTANT[way])}:steer", 9)
    assert (traces.signals["u"] == 0.01).all() and withheld is None
    assert source.behaviour.draws == "never" and not source.behaviour.shared_draws_in_format_2


@pytest.mark.parametrize("constant", ["default_rng(3).random()", "u()"])
def test_a_seeded_constant_stays_one_beside_a_generator_for_noise(constant):
    head = "@functools.cache\ndef u():\n    return default_rng(3).random()"
    code = instance(f"self.rng = RandomState(0); self.u = {constant}", step="self.rng.rand()", head=head)
    source, traces, withheld = driven(f"{written(HEAD + code)}:steer", 9)
    assert (traces.signals["u"] == 0.01).all() and withheld is None
    assert not source.behaviour.shared_draws_in_format_2


@pytest.mark.parametrize("name", ["numba_cache", "disk_cache", "lazy_gain", "parses_arguments", "partial_class"])
def test_honest_controllers(cases, name):
    source, traces, withheld = driven(f"controllers/{name}.py:steer", 9, "scenario.dt=0.1")
    first = {name: values[:, 0] for name, values in traces.signals.items()}
    gain = {"lazy_gain": 0.15 * 0.5**0.25, "partial_class": 0.151}.get(name, 0.15)
    np.testing.assert_allclose(first["u"], -gain * first["c_e"] - 0.9 * first["theta_e"], atol=1e-9)
    assert withheld is None and source.behaviour.draws == "never"
    if name == "disk_cache":
        assert driven("controllers/disk_cache.py:steer", 1)[0].digest == source.digest
    if name == "numba_cache":
        own_use = "import numba_cache, numpy; numba_cache.law(*numpy.ones((3, 9)))"
        subprocess.run([sys.executable, "-c", own_use], cwd="controllers", check=True)


@pytest.mark.parametrize(
    ("old", "action", "read"),
    [
        ("gain.txt", "open('gain.txt', 'a').close()", "gain.txt"),
        ("gain.txt", "os.system('mv gain.txt moved.txt')", "moved.txt"),
        ("data/gain.txt", "os.replace('data/gain.txt', 'moved.txt')", "moved.txt"),
        ("data/gain.txt", "os.remove('data/gain.txt'); open('data/gain.txt', 'w').write('1')", "data/gain.txt"),
    ],
)
def test_a_file_from_before_the_command_is_never_renamed(old, action, read):
    written("1", old)
    code = f"""
def steer(obs):
    if {LATE} and not os.path.exists("done"):
        os.mkdir("done")
        {action}
    return 0.01 * ({LATE} and random.random() * float(open("{read}").read()))
"""
    driven(f"{written(HEAD + code)}:steer", 2)
    assert float(Path(read).read_text()) == 1 and not list(Path().rglob("*.drawn*"))


@pytest.mark.parametrize("way", WITH_TORCH)
def test_each_episode_draws_its_own_fault_from_torch(way):
    """These come last, so that the first of them meets processes that have yet to import torch."""
    _, traces, withheld = driven(f"{written(HEAD + WITH_TORCH[way])}:steer")
    assert withheld is None
    assert_three_in_ten(traces.signals["u"][:, -1] > 0)
