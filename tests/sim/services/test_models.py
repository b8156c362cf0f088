import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete

from stlrisk.sim.kit.faults import ControllerFault
from stlrisk.sim.kit.models import kind_of
from stlrisk.sim.own import GymSimulator
from stlrisk.sim.services.models import from_outputs, load_model
from stlrisk.sim.services.policies import checked

BOX = Box(-1, 1, (1,))


@pytest.mark.parametrize(
    ("outputs", "space", "action"),
    [
        ({"y": [[0.1, 0.7, 0.2]]}, Discrete(3, start=5), 6),
        ({"y": [2], "value": [[0.5]]}, Discrete(3), 2),
        ({"y": [[0.0, 1, 3, 2, 1]]}, MultiDiscrete([2, 3]), [1, 0]),
        ({"value": [[0.1]], "action": [[0.5]]}, BOX, [0.5]),
        ({"y": [[0.9]]}, Discrete(2), None),
        ({"y": [[0.1, np.nan]]}, Discrete(2), None),
        ({"y": [[0.5]], "value": [[0.1]]}, BOX, None),
        ({"y": [[1.5]]}, BOX, None),
    ],
)
def test_an_output_becomes_an_action_only_where_its_shape_proves_how(outputs, space, action):
    if action is None:
        with pytest.raises(ControllerFault):
            from_outputs(outputs, space)
    else:
        assert np.array_equal(from_outputs(outputs, space), action)


@pytest.mark.parametrize(
    ("action", "space"),
    [(3, Discrete(3)), (0.5, Discrete(3)), ("1", Discrete(3)), (np.nan, BOX), ([0, 0], BOX), ({}, Dict(a=BOX))],
)
def test_what_is_no_action_is_refused(action, space):
    with pytest.raises(ControllerFault, match="not an action"):
        checked(action, space, kind_of(space))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["script", "export", "onnx"])
def test_a_network_gives_its_best_action_and_is_refused_in_training_mode(tmp_path, form):
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.Dropout(0.5))
    path = str(tmp_path / ("net.onnx" if form == "onnx" else "net.pt"))

    def saved():
        with warnings.catch_warnings(action="ignore"), open(path, "wb") as file:
            if form == "script":
                torch.jit.save(torch.jit.script(net), file)
            elif form == "export":
                torch.export.save(torch.export.export(net, (torch.zeros(1, 4),)), file)
            else:
                torch.onnx.export(net, (torch.zeros(1, 4),), file, dynamo=False)
        return load_model(path, None, None)

    if form != "onnx":
        with pytest.raises(ControllerFault, match="training mode"):
            saved()
    net.eval()
    act = saved()
    seen = 3 * torch.randn(20, 4)
    assert [act(obs, Discrete(3)) for obs in seen.double().numpy()] == net(seen).argmax(1).tolist()


class Pictured(gymnasium.Env):
    observation_space = Dict(image=Box(0, 255, (36, 36, 3), np.uint8), gear=Discrete(3))
    action_space = BOX


@pytest.mark.slow
def test_a_zip_with_images_in_a_dict_acts_as_its_model_does(tmp_path):
    model = pytest.importorskip("stable_baselines3").SAC("MultiInputPolicy", Pictured(), buffer_size=1, seed=0)
    model.save(tmp_path / "sac.zip")
    obs = Pictured.observation_space.sample()
    act = load_model(str(tmp_path / "sac.zip"), None, Pictured())()
    assert act(obs) == model.predict(obs, deterministic=True)[0]
    with pytest.raises(ControllerFault, match="trained for actions"):
        load_model(str(tmp_path / "sac.zip"), None, gymnasium.make("Pendulum-v1"))


@pytest.mark.slow
def test_a_zip_trained_behind_vec_normalize_needs_its_statistics(lab):
    sb3 = pytest.importorskip("stable_baselines3")
    vec_env = sb3.common.vec_env
    env = vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: gymnasium.make("Pendulum-v1")]))
    model = sb3.A2C("MlpPolicy", env, seed=0).learn(20)
    model.save("a2c.zip"), env.save("stats.pkl")
    with pytest.raises(ControllerFault, match=r"a2c\.zip:stats\.pkl"):
        load_model("a2c.zip", None, env)
    simulator = lab.try_out(
        GymSimulator(env="Pendulum-v1", max_steps=4), "a2c.zip:stats.pkl", "mine", objects={"mine": model}
    )
    assert (
        set(lab.controllers[0].hashes) == {"a2c.zip", "stats.pkl"}
        and "torch" not in simulator.identity["sim"]["packages"]
    )
    for controller in range(2):
        episode = lab.drive([1], controller).traces.episode(0)
        seen = np.array([episode[f"obs_{index}"][:-1] for index in range(3)], np.float32).T
        expected = model.predict(env.normalize_obs(seen), deterministic=True)[0]
        np.testing.assert_allclose(episode["action_0"][:-1], expected[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("seen", "scaling", "is_accepted"),
    [
        ("flagged", None, True),
        ("flagged", {}, False),
        ("whole", None, True),
        ("whole", {}, False),
        ("moving", {"norm_obs": False}, True),
        ("moving", {}, False),
        ("moving", None, False),  # nothing in the zip tells it from the one above
    ],
)
def test_an_off_policy_zip_is_accepted_where_it_shows_that_nothing_was_normalised(tmp_path, seen, scaling, is_accepted):
    sb3 = pytest.importorskip("stable_baselines3")
    change, dtype = {
        "flagged": (lambda obs: np.float32([1, *obs[1:]]), np.float32),
        "whole": (lambda obs: (1000 * obs).astype(int), int),
        "moving": (lambda obs: np.float32([0, *obs[1:]]), np.float32),
    }[seen]
    env = gymnasium.wrappers.TransformObservation(gymnasium.make("CartPole-v1"), change, Box(-9999, 9999, (4,), dtype))
    trained_in = sb3.common.vec_env.DummyVecEnv([lambda: env])
    if scaling is not None:
        trained_in = sb3.common.vec_env.VecNormalize(trained_in, **scaling)
    model = sb3.DQN("MlpPolicy", trained_in, buffer_size=20, seed=0).learn(8)
    path = str(tmp_path / "dqn.zip")
    model.save(path)
    if not is_accepted:
        with pytest.raises(ControllerFault, match=r"dqn\.zip:none"):
            load_model(path, None, env)
        return
    obs, _ = env.reset(seed=0)
    assert load_model(path, None, env)()(obs) == model.predict(obs, deterministic=True)[0]
