"""Builds a training environment from a command's overrides."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from stlrisk.controllers.user.models.environment_card import ACTION_LIMIT, environment_card
from stlrisk.sim.errors import require
from stlrisk.sim.loop.controller import MAX_STEER, STATES
from stlrisk.sim.stub.cars import StubVehicles

from ..errors import InputError
from ..judging.spec_fit import check_specs
from ..planning.car.set_up import car_simulator
from ..settings.compose import compose
from ..settings.config import Judging, Located
from ..settings.request import request_for
from ..settings.schema import build
from ..settings.specs import load_specs

_UNUSED = {"out": None, "tracking": False, "experiment": "", "risk": {"delta": 0.5, "betas": [0.5]}}
"""Settings that come with the specs, and mean nothing here."""


@dataclass(frozen=True, kw_only=True)
class _Config(Judging, Located):
    seed: int


def make_env(
    *arguments: str,
    num_envs: int | None = None,
    reward: str | None = None,
    render_mode: str | None = None,
    inputs: Sequence[str] = STATES,
    path_distances: Sequence[float] = (),
    max_steer: float = ACTION_LIMIT,
    pedals: bool = False,
    **keys: Any,
) -> Any:
    """Make an environment to train in, whose episodes are never those of `run`. It needs the `gym` extra.

    At an episode's end, `info` has `robustness` and `satisfied` for each spec by name, `crashed` and `arrived`.

    Args:
        arguments: overrides of the scenario, the simulator, the specs and the seed, each "KEY=VALUE". Without a
            seed, here or in `reset`, each environment has episodes of its own.
        num_envs: how many of the stub's cars to step at once.
        reward: a spec's name, for its clipped robustness at the last step and nothing before. By default each step
            earns `1 - abs(c_e) / scenario.off_road`.
        render_mode: "rgb_array" for a picture from above.
        inputs: what is observed, by a card's names. Each is scaled to about 1.
        path_distances: metres, for the input `path`.
        max_steer: the largest action, in radians.
        pedals: whether the action is the angle, the throttle and the brake, and not the angle alone. A step's default
            reward is then scaled by the car's speed along the course, as a share of the scenario's, up to 1.
        keys: the same keys as `arguments`, as keywords.

    Returns:
        A `gymnasium.Env`, or with `num_envs`, a `VecEnv` of Stable-Baselines3.

    >>> env = make_env("scenario=s_bend")
    >>> observation, info = env.reset(seed=0)
    >>> observation, earned, terminated, truncated, info = env.step([0.1])
    >>> observation.shape, terminated
    ((5,), False)
    """
    if not find_spec("gymnasium") or (num_envs is not None and not find_spec("stable_baselines3")):
        raise InputError("make_env needs the stlrisk[gym] extra; run: pip install gymnasium stable-baselines3")
    from .task import Task

    require(render_mode in (None, "rgb_array"), "render_mode", render_mode, "'rgb_array' or None")
    require(0 < max_steer <= MAX_STEER, "max_steer", max_steer, f"above 0 and at most {MAX_STEER:.4f} rad")
    require(isinstance(pedals, bool), "pedals", pedals, "True or False")
    given = request_for(arguments, keys).overrides
    config = build(_Config, compose("env", given) | _UNUSED)
    require(config.seed >= 0, "seed", config.seed, "0 or more")
    specs = load_specs(config)
    simulator = car_simulator(config.scenario, config.sim, commands_speed=pedals)
    check_specs(specs, simulator.layout, config.until)
    card = environment_card(inputs, path_distances)
    seed = config.seed if any(override.key == "seed" for override in given) else secrets.randbits(63)
    task = Task(simulator.scenario, specs, config.until, seed, card, max_steer, reward, pedals, simulator.layout)
    if num_envs is None:
        from .single import DrivingEnv

        return DrivingEnv(task, simulator, render_mode)
    if simulator.servers(1):
        raise InputError("num_envs is for the stub; on CARLA, make one environment for each server")
    most = StubVehicles.batch_limit
    require(type(num_envs) is int and 1 <= num_envs <= most, "num_envs", num_envs, f"a whole number from 1 to {most}")
    from .vector import DrivingVecEnv

    return DrivingVecEnv(task, num_envs, render_mode)
