"""A zip must act as its model does in the vector of environments that it was trained in."""

import base64
import json
import pickle
import sys
import types
import zipfile

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete

from stlrisk.sim.kit.faults import ControllerFault
from stlrisk.sim.own import GymSimulator
from stlrisk.sim.services.models import from_module, from_predictor, load_model

sb3 = pytest.importorskip("stable_baselines3")
vec_env = sb3.common.vec_env
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore")]
PLAIN = Box(-9, 9, (2,))
MIXED = Dict(place=PLAIN, gear=Discrete(3))


class Noise(gymnasium.Env):
    action_space = Box(-1, 1, (1,))

    def __init__(self, space):
        self.observation_space = space

    def reset(self, seed=None, options=None):
        self.observation_space.seed(0)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, False, False, {}


class Masked(Noise):
    action_space = Discrete(3)

    def action_masks(self):
        return [True, False, True]


def stacked(env):
    return vec_env.VecFrameStack(env, 3)


def scaled(env):
    return vec_env.VecNormalize(env, norm_obs_keys=["place"] if isinstance(env.observation_space, Dict) else None)


@pytest.mark.parametrize(
    ("space", "wrappers", "options"),
    [
        (PLAIN, [stacked], ["stack"]),
        (Box(np.float32([-1, -2]), 2), [stacked], []),
        (Box(0, 255, (36, 36, 1), np.uint8), [stacked], []),
        (Dict(place=PLAIN), [stacked], ["stack"]),
        (PLAIN, [scaled, stacked], ["stack"]),
        (PLAIN, [stacked, scaled], ["stack"]),
        (MIXED, [scaled], []),
        (Dict(image=Box(0, 255, (36, 36, 3), np.uint8), place=PLAIN), [scaled], []),
    ],
)
def test_it_sees_what_the_wrappers_of_its_training_gave_it(space, wrappers, options):
    env = vec_env.DummyVecEnv([lambda: Noise(space)])
    for wrapper in wrappers:
        env = wrapper(env)
    kind = "MultiInputPolicy" if isinstance(space, Dict) else "MlpPolicy"
    model = sb3.A2C(kind, env, seed=0).learn(5)
    model.save("a2c.zip")
    statistics = None
    if normaliser := model.get_vec_normalize_env():
        with pytest.raises(ControllerFault, match=r"a2c\.zip:stats\.pkl"):
            load_model("a2c.zip", None, Noise(space), options)
        normaliser.training, statistics = False, "stats.pkl"
        normaliser.save(statistics)
    if options:
        with pytest.raises(ControllerFault, match=r"a2c\.zip:stack"):
            load_model("a2c.zip", statistics, Noise(space))
    seen, expected = env.reset(), []
    for _ in range(5):
        expected.append(model.predict(seen, deterministic=True)[0])
        seen = env.step(expected[-1])[0]
    plain = Noise(space)
    act = load_model("a2c.zip", statistics, plain, options)()
    found = [act(plain.reset()[0]), *(act(plain.step(0)[0]) for _ in range(4))]
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), atol=1e-7)


def test_spaces_of_the_old_gym_are_read_without_it(monkeypatch):
    model = sb3.A2C("MlpPolicy", Noise(PLAIN), seed=0)
    model.save("new.zip")
    old_box = type("Box", (), {"__module__": "gym.spaces.box"})
    with monkeypatch.context() as patch, zipfile.ZipFile("new.zip") as new, zipfile.ZipFile("old.zip", "w") as old:
        for name in ("gym", "gym.spaces.box"):
            patch.setitem(sys.modules, name, types.SimpleNamespace(Box=old_box))
        data = json.loads(new.read("data"))
        for key in ("observation_space", "action_space"):
            space = old_box()
            vars(space).update(vars(getattr(model, key)), _np_random=np.random.RandomState(0))
            data[key] = {":type:": str(old_box), ":serialized:": base64.b64encode(pickle.dumps(space)).decode()}
        for name in new.namelist():
            old.writestr(name, json.dumps(data) if name == "data" else new.read(name))
    seen = PLAIN.sample()
    assert load_model("old.zip", None, Noise(PLAIN))()(seen) == model.predict(seen, deterministic=True)[0]


def test_a_policy_that_takes_masks_gets_them_through_wrappers():
    class Maskable:
        def predict(self, observation, state, deterministic, action_masks=None):
            return np.where(action_masks, [0, 2, 1], -1).argmax(), None

    assert from_predictor(Maskable(), gymnasium.Wrapper(Masked(PLAIN)))()(None) == 2
    with pytest.raises(ControllerFault, match="no method action_masks"):
        from_predictor(Maskable(), Noise(PLAIN))


def test_a_network_whose_best_action_is_masked_is_refused():
    act = from_module(torch.nn.Identity(), Masked(PLAIN))
    assert act([0, 1, 2], Discrete(3)) == 2
    with pytest.raises(ControllerFault, match="action_masks forbid"):
        act([0, 2, 1], Discrete(3))


@pytest.mark.parametrize("name", ["MaskablePPO", "ARS"])
def test_the_zips_of_sb3_contrib(name):
    contrib = pytest.importorskip("sb3_contrib")
    env = Masked(PLAIN)
    model = getattr(contrib, name)("MlpPolicy", env, seed=0)
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights)
    model.save("contrib.zip")
    masks = {"action_masks": np.array(env.action_masks())} if name == "MaskablePPO" else {}
    act = load_model("contrib.zip", None, env)()
    for seen in (PLAIN.sample() for _ in range(20)):
        assert act(seen) == model.predict(seen, deterministic=True, **masks)[0]


def test_sampled_actions_follow_from_the_episode(lab):
    sb3.A2C("MlpPolicy", "Pendulum-v1", use_sde=True, seed=0).save("a2c.zip")
    lab.try_out(GymSimulator(env="Pendulum-v1", max_steps=2, seeds=(1, 1)), "a2c.zip", "a2c.zip:sample")
    assert lab.controllers[0].digest != lab.controllers[1].digest
    first_actions = [lab.drive(range(4), index).traces.signals["action_0"][:, 0] for index in (0, 1)]
    assert [len(set(actions)) for actions in first_actions] == [1, 4]
    assert lab.drive([2], 1).traces.signals["action_0"][0, 0] == first_actions[1][2]


def test_a_policy_without_a_distribution_cannot_be_sampled():
    sb3.TD3("MlpPolicy", Noise(PLAIN), buffer_size=1).save("td3.zip")
    with pytest.raises(ControllerFault, match="remove :sample"):
        load_model("td3.zip", None, Noise(PLAIN), ["sample"])
