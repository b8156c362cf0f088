"""What both environments share: their episodes, spaces, rewards and scores."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from stlrisk.controllers.source import ModelCard
from stlrisk.controllers.user.environment_card import MARK, RECENT, as_mark, checksum
from stlrisk.controllers.user.model_inputs import state_columns
from stlrisk.risk.errors import suggestion
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import Observation, Scenario, Traces
from stlrisk.sim.arrays import Floats
from stlrisk.sim.draws import TRAINING, Draws, draw

from ..errors import InputError
from ..judging.scores import score_traces
from ..settings.specs import Spec

Singles = NDArray[np.float32]
_OBSERVATIONS_NOTED = 20_000


class Task:
    def __init__(
        self,
        scenario: Scenario,
        specs: Sequence[Spec],
        until: UntilKind | None,
        seed: int,
        *,
        card: ModelCard,
        max_steer: float,
        reward: str | None,
    ) -> None:
        is_open = scenario.steering == "as_given"
        self.scenario = replace(scenario, steering="corrected") if is_open else scenario  # actions are angles
        self._specs = specs
        self._until = until
        self._card = card
        self._max_steer = max_steer
        self._rewarded = None if reward is None else _rewarded_spec(specs, reward)
        self.reseed(seed)
        largest = float(np.finfo(np.float32).max)
        self.observation_space = Box(-largest, largest, (len(card.states),), np.float32)
        self.action_space = Box(-max_steer, max_steer, (1,), np.float32)
        setattr(self.observation_space, MARK, as_mark(card))
        setattr(self.action_space, MARK, "radians")
        self._recent = np.full(_OBSERVATIONS_NOTED, -1)
        self._noted = 0
        setattr(self.observation_space, RECENT, self._recent)

    def reseed(self, seed: int) -> None:
        self._seed = seed
        self._episodes_drawn = 0

    def next_draws(self, count: int) -> Draws:
        first = self._episodes_drawn
        self._episodes_drawn += count
        return draw(self.scenario, self._seed, TRAINING, range(first, first + count))

    def observed(self, obs: Observation) -> Singles:
        return state_columns(self._card, obs).astype(np.float32)

    def handed_out(self, observed: Singles) -> Singles:
        """`observed`, once the first car's is noted in the observation space."""
        self._recent[self._noted % len(self._recent)] = checksum(observed[0])
        self._noted += 1
        return observed

    def angles(self, actions: ArrayLike, cars: int) -> Floats:
        angles = np.asarray(actions, dtype=np.float64).ravel()
        if len(angles) != cars or not np.isfinite(angles).all():
            raise InputError(f"an action must be one finite angle for each of {cars} car(s), not {angles!s:.80}")
        return np.clip(angles, -self._max_steer, self._max_steer)

    def step_rewards(self, c_e: Floats) -> Floats:
        """From the true cross-track errors."""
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
        """For each finished episode, its scores as `run` gives them."""
        scores = score_traces(self._specs, traces, self.scenario.dt, self._until)
        names = [spec.name for spec in self._specs]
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
