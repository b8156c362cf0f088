"""The environments against `simulate`, and against the specs worked out by hand."""

import pickle

import numpy as np
import pytest

from stlrisk.experiments import load_scenario, make_env
from stlrisk.sim import simulate
from stlrisk.sim.scene.draws import TRAINING

checker = pytest.importorskip("gymnasium.utils.env_checker")
pytest.importorskip("stable_baselines3")
pytestmark = pytest.mark.slow
SPEC = ("formula=G(abs(c_e) + abs(u) <= 2)", "clip=[-1,2]")
ROUGH = (
    "scenario.duration=3",
    "scenario.off_road=0.9",
    "scenario.disturbances={steering_lag:0.1,control_delay:0.1,cross_track_noise:0.1,camera_error:per_episode}",
)


def by_hand(episodes):
    traces = simulate(lambda obs: np.clip(-0.1 * obs.c_e, -0.5, 0.5), load_scenario(*ROUGH), episodes, stream=TRAINING)
    margins = 2 - np.abs(traces.signals["c_e"]) - np.abs(traces.signals["u"])
    steps = np.maximum((~traces.crashed).sum(axis=1), 1)
    return np.where(traces.crashed[:, -1], -np.inf, margins.min(axis=1)), steps, traces.signals["c_e"]


@pytest.mark.filterwarnings("ignore:.*(not having a spec|normalized space)")
def test_gymnasiums_checker_and_the_picture():
    env = make_env(render_mode="rgb_array")
    checker.check_env(env)
    picture = env.render()
    assert picture.shape == (256, 256, 3) and picture[128, 128].tolist() == [0x4D, 0xB8, 0xFF]


def test_one_car_meets_the_training_episodes_and_can_earn_their_robustness():
    env = make_env(*ROUGH, *SPEC, "seed=0", reward="formula")
    for rho, steps, _ in zip(*by_hand(12), strict=True):
        observation, _ = env.reset()
        for step in range(steps):
            observation, reward, terminated, _, info = env.step(-0.1 * observation[:1])
            assert terminated == (step == steps - 1) and (terminated or reward == 0)
        assert info["robustness"]["formula"] == pytest.approx(rho, abs=1e-5)
        assert reward == pytest.approx(max(rho, -1), abs=1e-5)


def test_cars_that_restart_at_different_times_drive_as_in_lockstep():
    env = make_env(*ROUGH, *SPEC, "seed=0", num_envs=5)
    observations = env.reset()
    ended = []
    for _ in range(300):
        observations, _, dones, infos = env.step(-0.1 * observations[:, :1])
        ended += [infos[car] for car in np.flatnonzero(dones)]
    rho, steps, c_e = by_hand(len(ended) + 5)
    assert len({info["episode_number"] for info in ended}) == len(ended)
    assert {info["crashed"] for info in ended} == {True, False} and 1 in steps
    for info in ended:
        number = info["episode_number"]
        assert info["robustness"]["formula"] == pytest.approx(rho[number], abs=1e-5)
        assert info["TimeLimit.truncated"] == np.isfinite(rho[number])
        reached = c_e[number, np.minimum(np.arange(steps[number]) + 1, 60)]
        assert info["episode"] == pytest.approx({"l": steps[number], "r": (1 - np.abs(reached) / 0.9).sum()}, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {"reward": "phi9"}, "unknown spec"),
        (SPEC[:1], {"reward": "formula"}, "add clip"),
        ((), {"num_envs": 0}, "num_envs"),
        ((), {"inputs": ["speed"]}, "inputs must be"),
        (("scenario.duration=1",), {}, "too short"),
    ],
)
def test_bad_settings(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        make_env(*arguments, **options)


def test_environments_share_their_episodes_only_if_they_share_a_seed():
    def starts(*arguments, **options):
        return {make_env(*arguments).reset(**options)[0].tobytes() for _ in range(2)}

    assert len(starts()) == 2 and len(starts("seed=3") | starts(seed=3)) == 1


def test_the_observation_space_can_be_sampled_and_fits_earlier_policies():
    space = make_env().observation_space
    assert np.isfinite(space.high - space.low).all() and np.abs(space.sample()).max() <= 1000
    earlier = checker.spaces.Box(-3.4e38, 3.4e38, (5,))
    assert earlier != space
    earlier.stlrisk_card = space.stlrisk_card
    assert not earlier != space and type(pickle.loads(pickle.dumps(space))) is checker.spaces.Box  # noqa: SIM202


def test_a_blocked_start_on_carla_is_passed_over(standin):
    server = standin(kerb=(150.2, 9))
    carla = ("sim=carla", f"sim.servers=[{server.address}]", "sim.collision_wait=0")
    with make_env(*carla, "seed=0", *SPEC, "scenario.duration=0.5", "scenario.initial.cross_track=[-2,2]") as env:
        starts = {env.reset()[0].tobytes() for _ in range(6)}
        info = [env.step([0.0]) for _ in range(11)][-1][-1]
    assert len(starts) == 6 and info["episode_number"] > 5


def test_on_carla(standin):
    server = standin()
    carla = ("sim=carla", f"sim.servers=[{server.address}]", "sim.collision_wait=0")
    with make_env(*carla, *SPEC, "scenario.duration=0.5") as env:
        env.reset()
        env.step([0.0])
        env.reset()  # in the middle of an episode
        results = [env.step([0.0]) for _ in range(11)]
    assert [truncated for *_, truncated, _ in results] == [False] * 10 + [True]
    assert results[-1][-1]["satisfied"] == {"formula": True}


def test_with_pedals_parking_earns_nothing_and_arriving_ends_the_episode():
    calm = ("scenario.initial={cross_track:[0,0],heading:[0,0]}", "scenario.noise.std=0", "scenario.dt=0.1")
    short = ("scenario.course.segments=[[10,0]]", "scenario.duration=4", "formula=G[3,4](v >= 0)")
    env = make_env(*calm, *short, pedals=True)

    def driven(action):
        env.reset()
        steps = [env.step(action)]
        while not any(steps[-1][2:4]):
            steps.append(env.step(action))
        return [step[1] for step in steps], *steps[-1][2:]

    rewards, terminated, truncated, info = driven([0, 0, 1])
    assert not any(rewards) and truncated and all(info["satisfied"].values())
    rewards, terminated, truncated, info = driven([0, 1, 0])
    assert rewards[0] == pytest.approx(0.6105 / (20 / 3.6), abs=1e-3) and rewards[-1] == pytest.approx(1)
    assert terminated and info["arrived"] and not info["crashed"] and not any(info["satisfied"].values())
