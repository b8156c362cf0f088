"""A fault that strikes three drives in ten must strike three episodes in ten, however the controller draws it."""

import json
import random
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from stlrisk.experiments import run
from stlrisk.sim.own import FunctionSimulator, GymSimulator
from stlrisk.sim.own.episodes import requests_for
from stlrisk.sim.simulator import SeededEpisodes

pytestmark = pytest.mark.slow
EPISODES = 60
HEAD = """
import functools, random, time, types
import numpy as np
from numpy.random import RandomState, default_rng
from random import gauss
"""
DRAW = "self.u = self.rng.random()"
ONCE = "self.u = self.u or self.rng.random()"


def agent(init="pass", reset="pass", step="pass", head="", given=""):
    return f"""{head}
class Agent:
    rng = u = None
    k = 0
    def __init__(self{given}):
        {init}
    def reset(self):
        {reset}
    def __call__(self, obs):
        self.k += 1
        {step}
        return float(self.u or 0)
"""


SEEDED = {
    "init": agent("self.rng = random.Random(0)", DRAW),
    "reset": agent(reset="self.rng = default_rng(0)", step=ONCE),
    "again": agent("self.rng = RandomState()", "self.rng.seed(0)", ONCE),
    "step": agent(step="self.u = self.rng and self.rng.random(); self.rng = self.rng or default_rng(0)"),
    "nested": agent("self.a = {'b': [types.SimpleNamespace(c=RandomState(0))]}", "self.u = self.a['b'][0].c.rand()"),
    "method": agent("self.draw = random.Random(0).random", "self.u = self.draw()"),
    "closure": agent(reset="self.u = draw()", head="draw = (lambda rng: lambda: rng.random())(default_rng(0))"),
    "numpy": agent("np.random.seed(0)", "self.u = np.random.rand()"),
    "python": agent(reset="random.seed(0)", step="self.u = self.u or random.random()"),
    "clock": agent("self.rng = random.Random(int(time.time()))", DRAW),
    "unseeded": agent("self.rng = random.Random()", DRAW),
}
ONLY_IN_GYM = {
    "cached": agent(reset="self.u = made().random()", head="made = functools.lru_cache(None)(lambda: default_rng(0))"),
    "import": agent("self.u = U", head="U = np.random.rand()"),
    "helpers_import": agent("self.u = fault.U", head="import fault"),
    "helper": agent(reset="import noise; self.u = noise.rng.random()"),
    "first_step": agent(step="self.u = np.random.rand() if self.k > 1 else np.random.seed(0)"),
    "space": agent(
        "self.space = action_space; action_space.seed(0)", "self.u = self.space.sample()[0]", given=", action_space"
    ),
}
TORCH = {
    "own": agent(
        "self.rng = torch.Generator().manual_seed(0)", "self.u = torch.rand(1, generator=self.rng)", head="import torch"
    ),
    "global": agent("torch.manual_seed(0)", "self.u = torch.rand(1)", head="import torch"),
}
ENV = """
    import gymnasium
    class Env(Walk):
        action_space = gymnasium.spaces.Box(0, 1, (1,), float)
        def step(self, action): return super().step(action[0])
"""
LOOP = """
    def drive(controller, seed):
        agent = controller() if isinstance(controller, type) else controller
        agent.reset()
        return {"t": [0, 1, 2], "action_0": [agent(0), agent(0), agent(0)]}
"""


def drawn(lab, index):
    """What the controller drew in each episode, which must repeat in a fresh process."""
    rollout = lab.drive(range(EPISODES), index, check=True)
    assert (rollout.failure, rollout.withheld, rollout.warning) == (None, None, None), lab.controllers[index].name
    return rollout.traces.signals["action_0"][:, 2]


def assert_each_draws_its_own(lab):
    for index, controller in enumerate(lab.controllers):
        values = drawn(lab, index)
        assert len(set(values)) == EPISODES, controller.name
        assert 7 <= (values < 0.3).sum() <= 30, controller.name  # a binomial count lies outside once in 2,000


def in_gym(lab, agents):
    lab.walk(ENV)
    lab.write("noise.py", "import random\nrng = random.Random(0)")
    lab.write("fault.py", "import random\nU = random.random()")
    for name, code in agents.items():
        lab.write(f"by_{name}.py", HEAD + code)
    lab.try_out(GymSimulator(env="env.py:Env", crashed="never"), *(f"by_{name}.py:Agent" for name in agents))


@pytest.mark.parametrize("agents", [SEEDED | ONLY_IN_GYM, TORCH], ids=["plain", "torch"])
def test_each_episode_of_an_environment_draws_its_own_fault(lab, agents):
    in_gym(lab, agents)
    assert_each_draws_its_own(lab)


def test_each_episode_of_a_function_draws_its_own_fault(lab):
    lab.write("loop.py", LOOP)
    objects = {}
    for name, code in SEEDED.items():
        names = {"__name__": "__main__"}
        exec(HEAD + code, names)
        objects[name] = names["Agent"]
    objects |= {f"{name} instance": objects[name]() for name in ("init", "reset", "nested")}
    lab.try_out(FunctionSimulator(rollout="loop.py:drive", crashed="never"), *objects, objects=objects)
    assert_each_draws_its_own(lab)


def test_constants_stay_and_generators_that_follow_the_episode_keep_their_streams(lab):
    in_gym(lab, {
        "constant": agent(f"self.rng = default_rng(3); {DRAW}", head="np.random.seed(0); np.random.rand()"),
        "drawing": agent("random.random()", "random.random()", "self.u = self.u or random.random()"),
        "derived": agent("self.rng = random.Random(random.random())", DRAW),
        "sampling": agent("self.u = action_space.sample()[0]", given=", action_space"),
    })  # fmt: skip
    streams = [
        random.Random(random.Random(request.own_seed).getrandbits(64))
        for request in requests_for(SeededEpisodes(range(EPISODES), 0), None)
    ]
    values = [[stream.random() for _ in range(3)] for stream in streams]
    assert set(drawn(lab, 0)) == {np.random.default_rng(3).random()}
    assert drawn(lab, 1).tolist() == [third for _, _, third in values]
    assert drawn(lab, 2).tolist() == [random.Random(first).random() for first, _, _ in values]
    stream = random.Random(requests_for(SeededEpisodes([5], 0), None)[0].own_seed)
    *_, seed = [stream.getrandbits(bits) for bits in (64, 64, 64, 64, 32, 32)]  # as release dc13c81 drew them
    assert drawn(lab, 3)[5] == np.random.default_rng(seed).random()


def test_a_seed_that_the_users_loop_passes_on_is_kept(lab):
    lab.write("loop.py", "def drive(kind, seed): return {'t': [0, 1, 2], 'action_0': [kind(seed).rng.random()] * 3}")
    names = {"__name__": "__main__"}
    exec(HEAD + agent("self.rng = random.Random(seed)", given=", seed"), names)
    lab.try_out(FunctionSimulator(rollout="loop.py:drive", crashed="never"), "mine", objects={"mine": names["Agent"]})
    seeds = lab.drive(range(EPISODES)).traces.seeds.tolist()
    assert drawn(lab, 0).tolist() == [random.Random(seed).random() for seed in seeds]


def test_a_seed_in_every_step_does_not_fix_the_simulators_noise(lab):
    lab.walk("class Env(Walk):\n    def info(self): return {'noise': random.random()}")
    lab.write("mine.py", "import random\ndef act(obs):\n    random.seed(0)\n    return random.random()")
    lab.try_out(GymSimulator(env="env.py:Env", crashed="never"))
    signals = lab.drive(range(5)).traces.signals
    assert len(set(signals["noise"].ravel())) == 5 * 7 and len(set(signals["action_0"][:, :-1].ravel())) == 1


@pytest.mark.usefixtures("no_report")
def test_a_folder_whose_episodes_shared_a_draw_is_accepted_without_a_verdict(root, here):
    with zipfile.ZipFile(root / "tests/experiments/storage/own_simulator_folders.zip") as archive:
        archive.extractall()
    path = Path("gym_seeded/manifest.json")
    path.write_text(path.read_text().replace('"3.11"', '"{}.{}"'.format(*sys.version_info)))
    settings = ("tracking=false", "clip=[-5,5]", "risk.betas=[0.85]", "sim=gym", "sim.env=lab.py:Walk")
    for episodes in (60, 70):
        run(*settings, "formula=G(x<=4)", "controllers=[lab.py:Own]", f"episodes={episodes}", "out=gym_seeded")
        assert "one random draw" in json.loads(path.read_text())["withheld"]["lab"]
