"""A policy must steer in a run as it did in its environment."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch

from stlrisk.experiments import load_controller, load_scenario, make_env
from stlrisk.sim import ControllerError, simulate
from stlrisk.sim.scene.draws import TRAINING

sb3 = pytest.importorskip("stable_baselines3")
gymnasium = pytest.importorskip("gymnasium")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore")]
SHORT = "scenario.duration=1"
TASK = (SHORT, "seed=0", "formula=G(abs(c_e) < 2)")


def ppo(env):
    model = sb3.PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
    model.policy.action_net.weight.data *= 300  # so that some actions are clipped
    model.save("policy.zip")
    return model


def sac(env):
    model = sb3.SAC("MlpPolicy", env, buffer_size=99, policy_kwargs={"net_arch": [8]}, seed=0).learn(8)
    model.save("policy.zip")
    return model


def carded(text):
    Path("mine.yaml").write_text(text)
    return load_controller("mine.yaml")


def assert_steers_as(controller, model, seen=lambda observation: observation, **options):
    env = make_env(*TASK, num_envs=4, **options)
    observation = env.reset()
    actions = []
    for _ in range(21):
        actions.append(model.predict(seen(observation), deterministic=True)[0])
        observation = env.step(actions[-1])[0]
    found = simulate(controller, load_scenario(SHORT), 4, stream=TRAINING).signals["u"]
    np.testing.assert_allclose(found, np.hstack(actions), atol=1e-4)
    return found


@pytest.mark.parametrize("trained", [ppo, sac])
def test_a_zip_from_our_environment_needs_no_card(trained):
    options = {"inputs": ["theta_e", "steer", "path"], "path_distances": [3, 9], "max_steer": 0.3}
    model = trained(make_env(*TASK, **options))
    assert_steers_as(load_controller("policy.zip"), model, **options)
    with pytest.raises(ControllerError, match="knows its inputs"):
        carded("{model: policy.zip, inputs: [c_e]}")


@pytest.mark.parametrize("trained", [ppo, sac])
def test_vec_normalize_is_never_left_out(trained):
    env = sb3.common.vec_env.VecNormalize(make_env(*TASK, num_envs=2))
    model = trained(env)
    env.save("stats.pkl")
    with pytest.raises(ControllerError, match="VecNormalize"):
        load_controller("policy.zip")
    assert_steers_as(carded("{model: policy.zip, vec_normalize: stats.pkl}"), model, env.normalize_obs)


def test_other_spaces_need_a_card_even_if_their_sizes_fit():
    env = make_env(*TASK)
    space = gymnasium.spaces.Box(-99, 99, (5,))
    model = ppo(gymnasium.wrappers.TransformObservation(env, lambda observation: 2 * observation, space))
    with pytest.raises(ControllerError, match="`inputs` for its observations"):
        load_controller("policy.zip")
    with pytest.raises(ControllerError, match=r"shape \(5,\)"):
        carded("{model: policy.zip, inputs: [c_e]}")
    scales = "{mean: [0, 0, 5, -15, 0], std: [0.5, 0.15, 2.5, 7.5, 0.15]}"
    controller = carded(f"{{model: policy.zip, inputs: [c_e, theta_e, v, d, theta_t_dot], normalise: {scales}}}")
    assert_steers_as(controller, model, lambda observation: 2 * observation)


class Exportable(torch.nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observation):
        return self.policy(observation, deterministic=True)


def test_the_three_output_export():
    pytest.importorskip("onnxruntime")
    model = ppo(make_env(*TASK))
    torch.onnx.export(Exportable(model.policy), (torch.zeros(1, 5),), "p.onnx", dynamo=False, input_names=["input"])
    with pytest.raises(ControllerError, match="trained_in: make_env"):
        load_controller("p.onnx")
    assert np.abs(assert_steers_as(carded("{model: p.onnx, trained_in: make_env}"), model)).max() == 0.5


def exported(module, suffix):
    example = (torch.zeros(1, 5),)
    if suffix == "onnx":
        pytest.importorskip("onnxruntime")
        torch.onnx.export(module, example, "p.onnx", dynamo=False)
    elif suffix == "pt":
        torch.jit.trace(module.eval(), example, check_trace=False).save("p.pt")
    else:
        torch.export.save(torch.export.export(module.eval(), example), "p.pt2")
    return f"p.{suffix}"


@pytest.mark.parametrize(("algorithm", "suffix"), [("sac", "onnx"), ("sac", "pt"), ("sac", "pt2"), ("ppo", "onnx")])
def test_a_squashed_export_is_refused_until_its_card_says_so(algorithm, suffix):
    env = make_env(*TASK)
    if algorithm == "sac":
        model = sac(env)
        actor = torch.nn.Sequential()
        actor.latent_pi, actor.mu, actor.squash = model.actor.latent_pi, model.actor.mu, torch.nn.Tanh()
    else:
        model = sb3.PPO("MlpPolicy", env, use_sde=True, policy_kwargs={"squash_output": True}, seed=0)
        model.policy.action_net.weight.data *= 100
        actor = Exportable(model.policy)
    file = exported(actor, suffix)
    with pytest.raises(ControllerError, match="`trained_in: make_env`"):
        load_controller(file)
    with pytest.raises(ControllerError, match="`action: squashed`"):
        carded(f"{{model: {file}, trained_in: make_env}}")
    assert_steers_as(carded(f"{{model: {file}, trained_in: make_env, action: squashed}}"), model)


@pytest.mark.parametrize("trained", [ppo, sac])
def test_a_policy_that_is_trained_on_needs_a_card_only_if_its_inputs_changed(trained):
    kind = type(trained(make_env(*TASK, inputs=["c_e", "theta_e"])))
    for inputs in (["c_e", "theta_e"], ["theta_e", "c_e"]):
        model = kind.load("policy.zip", env=make_env(*TASK, inputs=inputs)).learn(8)
        model.save(f"{inputs[0]}.zip")
        if inputs[0] == "c_e":
            assert_steers_as(load_controller("c_e.zip"), model, inputs=inputs)
    with pytest.raises(ControllerError, match="the `inputs` that it was last trained on"):
        carded("{model: theta_e.zip, vec_normalize: none}")
    assert_steers_as(carded("{model: theta_e.zip, vec_normalize: none, inputs: [theta_e, c_e]}"), model, inputs=inputs)


def test_sac_from_environments_in_other_processes_needs_no_card():
    env = sb3.common.vec_env.DummyVecEnv([lambda: make_env(*TASK)] * 2)
    env.observation_space = copy.deepcopy(env.observation_space)  # as SubprocVecEnv has it
    model = sac(env)
    assert_steers_as(load_controller("policy.zip"), model)


def test_a_wrapper_that_keeps_the_spaces_is_noticed():
    ppo(gymnasium.wrappers.TransformObservation(make_env(*TASK), lambda observation: 3 * observation, None))
    with pytest.raises(ControllerError, match="behind a wrapper"):
        load_controller("policy.zip")


def test_a_card_can_ask_for_sampled_actions():
    ppo(make_env(*TASK))
    controllers = load_controller("policy.zip"), carded("{model: policy.zip, mode: sampling}")
    plain, sampled = (simulate(each, load_scenario(SHORT), 2).signals["u"] for each in controllers)
    assert (plain != sampled).any(axis=1).all()


@pytest.mark.parametrize("trained", [ppo, sac])
def test_a_zip_with_pedals_needs_no_card_either(trained):
    model = trained(make_env(*TASK, pedals=True))
    env = make_env(*TASK, num_envs=4, pedals=True)
    observation = env.reset()
    actions = []
    for _ in range(21):
        actions.append(model.predict(observation, deterministic=True)[0])
        observation = env.step(actions[-1])[0]
    signals = simulate(load_controller("policy.zip"), load_scenario(SHORT), 4, stream=TRAINING).signals
    np.testing.assert_allclose([signals[name] for name in ("u", "throttle", "brake")], np.transpose(actions), atol=1e-3)
