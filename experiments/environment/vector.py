"""The stub's whole batch as a vector environment of Stable-Baselines3."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from stlrisk.sim.stub.fleet import Fleet

from ..errors import InputError
from .picture import from_above
from .task import Singles, Task


class DrivingVecEnv(VecEnv):
    """Many cars, each restarted as its episode ends. Its last observation is in `info["terminal_observation"]`."""

    def __init__(self, task: Task, cars: int, render_mode: str | None) -> None:
        self.render_mode = render_mode
        super().__init__(cars, task.observation_space, task.action_space)
        self.metadata["render_fps"] = 1 / task.scenario.dt  # type: ignore[assignment, unused-ignore]
        self._task = task
        self._fleet = Fleet(task.scenario)
        self._returns = np.zeros(cars)
        self._lengths = np.zeros(cars, np.int64)

    def reset(self) -> Singles:
        if self._seeds[0] is not None:
            self._task.reseed(self._seeds[0])
        self._reset_seeds()
        self._returns[:] = 0
        self._lengths[:] = 0
        obs = self._fleet.reset(self._task.next_draws(self.num_envs))
        return self._task.observed(obs)

    def step_async(self, actions: np.ndarray) -> None:
        self._require_reset()
        self._command = self._task.command(actions, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        task = self._task
        fleet = self._fleet
        observed = task.observed(fleet.step(self._command))
        rewards = task.step_rewards(fleet)
        self._returns += rewards
        self._lengths += 1
        ended = fleet.ended.copy()
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        rows = np.flatnonzero(ended)
        if rows.size:
            for row, outcome in zip(rows.tolist(), task.outcomes(fleet.traces(rows)), strict=True):
                final = task.final_reward(outcome)
                rewards[row] += final
                infos[row] = outcome | {
                    "terminal_observation": observed[row].copy(),
                    "TimeLimit.truncated": not task.is_terminal(outcome),
                    "episode": {"r": float(self._returns[row] + final), "l": int(self._lengths[row])},
                }
            self._returns[rows] = 0
            self._lengths[rows] = 0
            observed[rows] = task.observed(fleet.restart(rows, task.next_draws(rows.size)))
        return observed, rewards.astype(np.float32), ended, infos

    def get_images(self) -> Sequence[np.ndarray | None]:
        self._require_reset()
        return [from_above(self._task.scenario, self._fleet, car) for car in range(self.num_envs)]

    def close(self) -> None:
        """The stub holds nothing."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError("the cars are not separate environments; pass settings to make_env")

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        raise InputError(f"the cars are not separate environments, so {method_name} cannot be called on each")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_reset(self) -> None:
        if not hasattr(self._fleet, "state"):
            raise InputError("no episode is under way; call reset first")
