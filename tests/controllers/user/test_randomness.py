"""A controller that draws random numbers gets its own stream in each episode, however it draws them."""

from contextlib import closing

import numpy as np
import pytest
from commands import QUICK, certified, satisfied, tables, written

from stlrisk.controllers.candidates import try_out
from stlrisk.experiments import load_scenario, run
from stlrisk.experiments.planning.car.controllers import find_controllers
from stlrisk.sim.scene.draws import EVALUATION, draw
from stlrisk.sim.simulator import Workplace

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here", "no_report")]
HEAD = "import random\nimport numpy as np\n"
FUNCTION = "def steer(obs):\n    return 0.01 * {}\n"
CLASS = """
class steer:
    batched = {}
    def __init__(self):
        self.kept = {}
    def __call__(self, obs):
        return 0.01 * {}
"""
DRAWING = {
    "numpy": FUNCTION.format("np.random.normal()"),
    "python": FUNCTION.format("random.gauss(0, 1)"),
    "torch": "import torch\n" + FUNCTION.format("torch.randn(1).item()"),
    "a new generator": FUNCTION.format("np.random.default_rng().normal()"),
    "a new Random": FUNCTION.format("random.Random().random()"),
    "a global generator": "rng = np.random.default_rng(0)\n" + FUNCTION.format("rng.normal()"),
    "a bound method": "normal = np.random.RandomState(3).normal\n" + FUNCTION.format("normal()"),
    "only at one step": FUNCTION.format("(np.random.normal() if obs.t == 1 else 0)"),
    "on import": "BIAS = np.random.normal()\n" + FUNCTION.format("BIAS"),
    "in a batched __init__": CLASS.format(True, "np.random.normal()", "self.kept"),
    "from its own seed": CLASS.format(False, "np.random.default_rng(0)", "self.kept.normal()"),
    "after seeding numpy": CLASS.format(True, "np.random.seed(0)", "np.random.normal()"),
    "an untrained layer": "import torch\n" + CLASS.format(True, "torch.nn.Linear(1, 1)", "self.kept.bias.item()"),
}


@pytest.fixture(scope="module")
def scenario():
    return load_scenario("scenario.duration=1")


@pytest.mark.parametrize("way", DRAWING)
def test_each_episode_has_its_own_draws_whatever_its_block(scenario, way):
    (source,) = find_controllers([f"{written(HEAD + DRAWING[way])}:steer"], None)
    with closing(Workplace()) as site:
        mine = try_out(source, site, 60)
        whole, part, other_seed = (
            mine.drive_stub(site, scenario, draw(scenario, seed, EVALUATION, episodes), check=True)
            for episodes, seed in ((range(6), 0), (range(4, 6), 0), (range(6), 1))
        )
    last = whole.traces.signals["u"][:, -1]
    assert len({*last, *other_seed.traces.signals["u"][:, -1]}) == 12
    np.testing.assert_equal(whole.traces.signals["u"][4:], part.traces.signals["u"])
    assert whole.withheld is None


NETWORK = """
import torch
class Net(torch.nn.Module):
    batched = True
    def __init__(self):
        super().__init__()
        self.layer, self.gain = torch.nn.Linear(1, 1, bias=False), torch.nn.Parameter(torch.randn(1))
        self.load_state_dict({"layer.weight": torch.tensor([[-0.1]]), "gain": torch.ones(1)})
    def forward(self, obs):
        return self.gain * self.layer(torch.tensor(obs.c_e).float()[:, None])
"""


@pytest.mark.parametrize(
    ("code", "draws"),
    [
        (NETWORK + "steer = Net", "never"),
        (NETWORK + "steer = Net()", "never"),
        ("np.random.seed(0)\nGAIN = np.random.normal()\n" + FUNCTION.format("GAIN"), "never"),
        ("IS_FAULTY = np.random.random() < 0.001\n" + FUNCTION.format("IS_FAULTY"), "on_import"),
    ],
    ids=["weights loaded per batch", "weights loaded on import", "a seeded constant", "a draw that seldom matters"],
)
def test_which_draws_count(code, draws):
    with closing(Workplace()) as site:
        source = try_out(*find_controllers([f"{written(HEAD + code)}:steer"], None), site, 60).source
    assert source.behaviour.draws == draws


def test_one_draw_does_not_serve_the_batch(cases):
    both = "controllers=[controllers/laws.py:one_draw,controllers/laws.py:draw_each]"
    run(*QUICK, both, "sim.car=kinematic", "seed=1", "episodes=60", "out=out")
    one, each = satisfied("out").values()
    assert one == each == pytest.approx(0.62, abs=0.15) and not certified("out")


def test_an_extended_run_of_a_random_controller_equals_a_whole_one(cases):
    command = (*QUICK, "controllers=[controllers/laws.py:one_draw]", "scenario.duration=1")
    run(*command, "episodes=7", "out=out")
    run(*command, "episodes=120", "out=out")
    assert tables("out") == tables(run(*command, "episodes=120", "workers=1").folder)
