"""One car on either simulator, as a Gymnasium environment."""

from typing import Any

import gymnasium

from stlrisk.sim import Observation
from stlrisk.sim.car_simulator import CarSimulator
from stlrisk.sim.errors import BlockedStart
from stlrisk.sim.loop.episode import Episode
from stlrisk.sim.simulator import Workplace

from ..errors import InputError
from .picture import from_above
from .task import Singles, Task

_MOST_STARTS = 20


class DrivingEnv(gymnasium.Env[Singles, Singles]):
    """A Gymnasium environment. Closing it restores a CARLA server. After a simulator failure, `reset` reconnects."""

    def __init__(self, task: Task, simulator: CarSimulator, render_mode: str | None) -> None:
        servers = simulator.servers(1)
        if servers and len(servers.names) > 1:
            raise InputError("an environment drives one server; make one environment for each of sim.servers")
        self.metadata = {"render_modes": ["rgb_array"], "render_fps": 1 / task.scenario.dt}
        self.render_mode = render_mode
        self.observation_space = task.observation_space
        self.action_space = task.action_space
        self._task = task
        self._runner = simulator.open(Workplace(), {})
        self._episode = Episode(task.scenario, self._runner.vehicles)
        self._is_under_way = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            self._task.reseed(seed)
        self._is_under_way = False
        self._obs = self._start()
        self._is_under_way = True
        return self._task.observed(self._obs)[0], {}

    def _start(self) -> Observation:
        """Start the next episode. A start at which no car can stand is skipped, which training can afford."""
        for _ in range(_MOST_STARTS):
            try:
                return self._episode.reset(self._task.next_draws(1))
            except BlockedStart as error:
                cause = error
        raise InputError(
            f"{cause}, nor at {_MOST_STARTS - 1} other starts. Clear what stands there, or narrow "
            "scenario.initial.cross_track or scenario.initial.heading"
        )

    def step(self, action: Singles) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        if not self._is_under_way:
            raise InputError("no episode is under way; call reset first")
        task = self._task
        episode = self._episode
        command = task.command(action, 1)
        self._is_under_way = False  # and stays so if the simulator fails
        if not episode.done:  # a car may start off the road
            self._obs = episode.step(command)
        observed = task.observed(self._obs)[0]
        reward = float(task.step_rewards(episode)[0])
        if not episode.done:
            self._is_under_way = True
            return observed, reward, False, False, {}
        (outcome,) = task.outcomes(episode.finish())
        is_terminal = task.is_terminal(outcome)
        return observed, reward + task.final_reward(outcome), is_terminal, not is_terminal, outcome

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if not hasattr(self._episode, "state"):
            raise InputError("there is nothing to show yet; call reset first")
        return from_above(self._task.scenario, self._episode, 0)

    def close(self) -> None:
        self._runner.close()
