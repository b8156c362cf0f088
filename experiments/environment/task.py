"""What both environments share: their episodes, spaces, rewards and scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from stlrisk.controllers.card import ModelCard
from stlrisk.controllers.user.models.environment_card import MARK, as_mark, stamped
from stlrisk.controllers.user.models.inputs import state_columns
from stlrisk.risk.errors import suggestion
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import Observation, Scenario, Traces
from stlrisk.sim.arrays import Floats
from stlrisk.sim.scene.draws import TRAINING, Draws, draw

from ..errors import InputError
from ..judging.scores import score_traces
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

    def __post_init__(self) -> None:
        if self.scenario.steering == "as_given":  # actions are angles
            self.scenario = replace(self.scenario, steering="corrected")
        self._rewarded = None if self.reward is None else _rewarded_spec(self.specs, self.reward)
        self._episodes_drawn = 0
        self._mark = as_mark(self.card)
        self.observation_space: Any = _Observations(-_BOUND, _BOUND, (len(self.card.states),), np.float32)
        self.action_space = Box(-self.max_steer, self.max_steer, (1,), np.float32)
        setattr(self.observation_space, MARK, self._mark)
        setattr(self.action_space, MARK, "radians")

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

    def angles(self, actions: ArrayLike, cars: int) -> Floats:
        angles = np.asarray(actions, dtype=np.float64).ravel()
        if len(angles) != cars or not np.isfinite(angles).all():
            raise InputError(f"an action must be one finite angle for each of {cars} car(s), not {angles!s:.80}")
        return np.clip(angles, -self.max_steer, self.max_steer)

    def step_rewards(self, c_e: Floats) -> Floats:
        """Reward each car for a small true cross-track error, unless a spec gives the reward."""
        if self._rewarded:
            return np.zeros(len(c_e))
        return 1 - np.abs(c_e) / self.scenario.off_road

    def final_reward(self, outcome: dict[str, Any]) -> float:
        if self._rewarded is None or self._rewarded.clip is None:
            return 0.0
        return float(np.clip(outcome["robustness"][self._rewarded.name], *self._rewarded.clip))

    def is_terminal(self, outcome: dict[str, Any]) -> bool:
        """Whether nothing more could be earned. Otherwise the episode was only cut short."""
        return bool(outcome["crashed"]) or self._rewarded is not None

    def outcomes(self, traces: Traces) -> list[dict[str, Any]]:
        """Score each finished episode as `run` would."""
        scores = score_traces(self.specs, traces, self.scenario.dt, self.until)
        names = [spec.name for spec in self.specs]
        return [
            {
                "robustness": dict(zip(names, scores.rho[row].tolist(), strict=True)),
                "satisfied": dict(zip(names, scores.satisfied[row].tolist(), strict=True)),
                "crashed": bool(scores.crashed[row]),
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
