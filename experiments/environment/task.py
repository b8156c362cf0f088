"""What both environments share: their episodes, spaces, rewards and scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from stlrisk.controllers.card import ModelCard
from stlrisk.controllers.user.models.calling import state_columns
from stlrisk.controllers.user.models.environment_card import MARK, PEDALS_MARK, STEERING_MARK, as_mark, stamped
from stlrisk.risk.errors import suggestion
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import Observation, Scenario, Traces
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.commands import PEDALS, STEER, Command
from stlrisk.sim.loop.episode import Episode
from stlrisk.sim.scene.draws import TRAINING, Draws, draw
from stlrisk.sim.simulator import TraceLayout
from stlrisk.sim.traces import Ending
from stlrisk.sim.view import View

from ..errors import InputError
from ..judging.scorer import Scorer
from ..settings.specs import Spec

Singles = NDArray[np.float32]
_BOUND = 1000.0
"""The limit of a scaled observation. All scenarios share it, so that a policy can go on training in another."""


class _Observations(Box):
    """Equals the far wider box that earlier policies were saved with, so that they can be loaded and trained on."""

    def __eq__(self, other: object) -> bool:
        is_ours = isinstance(other, Box) and hasattr(other, MARK) and other.shape == self.shape
        return is_ours or super().__eq__(other)

    def __reduce__(self) -> tuple[Any, ...]:
        """It is saved as a plain box, so that a policy loads without stlrisk."""
        return Box, (self.low, self.high), vars(self)


@dataclass
class Task:
    """Draws the training episodes, and turns observations, actions and outcomes into those of Gymnasium."""

    scenario: Scenario
    specs: Sequence[Spec]
    until: UntilKind | None
    seed: int
    card: ModelCard
    max_steer: float
    reward: str | None  # a spec's name
    pedals: bool  # whether the action has them
    layout: TraceLayout

    def __post_init__(self) -> None:
        if self.scenario.steering == "as_given":  # actions are angles
            self.scenario = replace(self.scenario, steering="corrected")
        self._rewarded = None if self.reward is None else _rewarded_spec(self.specs, self.reward)
        self._episodes_drawn = 0
        self._mark = as_mark(self.card)
        self.observation_space: Any = _Observations(-_BOUND, _BOUND, (len(self.card.states),), np.float32)
        self._keys = PEDALS if self.pedals else STEER
        self._limits = np.array([[-self.max_steer, 0, 0], [self.max_steer, 1, 1]])[:, : len(self._keys)]
        low, high = self._limits.astype(np.float32)
        self.action_space = Box(low, high)
        setattr(self.observation_space, MARK, self._mark)
        setattr(self.action_space, MARK, PEDALS_MARK if self.pedals else STEERING_MARK)

    def reseed(self, seed: int) -> None:
        self.seed = seed
        self._episodes_drawn = 0

    def next_draws(self, count: int) -> Draws:
        first = self._episodes_drawn
        self._episodes_drawn += count
        return draw(self.scenario, self.seed, TRAINING, range(first, first + count))

    def observed(self, obs: Observation) -> Singles:
        columns = np.clip(state_columns(self.card, obs), 1 - _BOUND, _BOUND - 1)
        return stamped(columns.astype(np.float32), self._mark)

    def command(self, actions: ArrayLike, cars: int) -> Command:
        """Read each car's action, clipped to the action space."""
        values = np.asarray(actions, dtype=np.float64).ravel()
        if len(values) != cars * len(self._keys) or not np.isfinite(values).all():
            what = "a finite angle, throttle and brake" if self.pedals else "one finite angle"
            raise InputError(f"an action must be {what} for each of {cars} car(s), not {values!s:.80}")
        low, high = self._limits
        return Command(self._keys, np.clip(values.reshape(cars, -1), low, high).T)

    def step_rewards(self, episode: Episode) -> Floats:
        """Reward each car for a small true cross-track error, unless a spec gives the reward.

        A car with pedals earns that only as far as it keeps the scenario's speed, or it would learn to park.
        """
        errors = episode.errors
        if self._rewarded:
            return np.zeros(len(errors.c_e))
        rewards = 1 - np.abs(errors.c_e) / self.scenario.off_road
        if self.pedals:
            rewards *= np.clip(3.6 * episode.state.v * np.cos(errors.theta_e) / self.scenario.speed_kmh, 0, 1)
        return rewards

    def final_reward(self, outcome: dict[str, Any]) -> float:
        if self._rewarded is None or self._rewarded.clip is None:
            return 0.0
        return float(np.clip(outcome["robustness"][self._rewarded.name], *self._rewarded.clip))

    def is_terminal(self, outcome: dict[str, Any]) -> bool:
        """Whether nothing more could be earned. Otherwise the episode was only cut short."""
        return outcome["crashed"] or outcome["arrived"] or self._rewarded is not None

    def outcomes(self, traces: Traces) -> list[dict[str, Any]]:
        """Score each finished episode as `run` would."""
        scores = Scorer(self.specs, self.until, self.layout, View())(traces)
        names = [spec.name for spec in self.specs]
        return [
            {
                "robustness": dict(zip(names, scores.rho[row].tolist(), strict=True)),
                "satisfied": dict(zip(names, scores.satisfied[row].tolist(), strict=True)),
                "crashed": bool(scores.crashed[row]),
                "arrived": bool(traces.endings[row] == Ending.ARRIVED),
                "episode_number": int(scores.episodes[row]),
            }
            for row in range(len(scores))
        ]


def _rewarded_spec(specs: Sequence[Spec], name: str) -> Spec:
    by_name = {spec.name: spec for spec in specs}
    if name not in by_name:
        raise InputError(f"reward names the unknown spec {name!r}. {suggestion(str(name), by_name)}")
    if by_name[name].clip is None:
        raise InputError(f"reward={name!r} needs a range, since a crash scores minus infinity; add clip=[low,high]")
    return by_name[name]
