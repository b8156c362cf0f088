"""`sim=gym`: any environment with the interface of Gymnasium, or of the old `gym`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import SimError, require
from ..services.signals import COLUMNS
from ..simulator import Entries, TraceLayout
from .candidates import OwnController, policy_in
from .episodes import Episode
from .files import names_code, without_folder
from .own_simulator import OwnSimulator

_FEWEST_NORMALS = 16
_MOST_NORMALS = 1024
_ORDER = ("obs_.*", r"action_\d+", "reward", "return", ".*")


@dataclass(frozen=True, kw_only=True)
class GymSimulator(OwnSimulator):
    env: str | None = None
    signals: str | None = None
    max_steps: int | None = None

    _NAME = "gym"
    _SERVICE = "gym_service:GymService"
    _CAN_RENDER = True

    def __post_init__(self) -> None:
        super().__post_init__()
        is_named = bool(self.env) and not str(self.env).endswith(".py")
        require(is_named, "sim.env", self.env or "empty", "a Gymnasium id, as in CartPole-v1, or FILE.py:FACTORY")
        is_function = self.signals is None or names_code(self.signals)
        require(is_function, "sim.signals", self.signals, "FILE.py:NAME, a function of (env, obs, info)")
        require(self.max_steps is None or self.max_steps > 0, "sim.max_steps", self.max_steps, "1 or more")

    @property
    def _references(self) -> dict[str, str]:
        return {key: value for key, value in (("env", self.env), ("signals", self.signals)) if value}

    @property
    def _settings(self) -> dict[str, Any]:
        is_factory = names_code(self.env)  # an id has a version, as in module:Name-v0
        return super()._settings | {"is_factory": is_factory, "signals": None, "max_steps": self.max_steps}

    def _find_controller(self, entry: str) -> OwnController:
        return policy_in(entry)

    def _needed(self, entries: Entries) -> set[str]:
        """A signal with gaps that were not declared gets no verdict, so there is no use in waiting for one."""
        return set() if entries.known else {*entries.wanted} - COLUMNS - {*self.late_signals}

    def _check_start(self, facts: Mapping[str, Any]) -> None:
        if not (self.dt or facts["dt"]):
            raise SimError(f"{self.env} has no dt; give the seconds that one step takes, as in sim.dt=0.1")

    def _layout_from(
        self, facts: Mapping[str, Any], episodes: Sequence[Episode], signals: tuple[str, ...]
    ) -> TraceLayout:
        facts = next((episode.timing for episode in episodes if episode.timing), facts)
        steps = min(filter(None, (self.max_steps, facts["time_limit"])), default=None)
        draws = max((episode.draws for episode in episodes), default=0)
        return TraceLayout(
            name=self._NAME,
            origin=f"the environment {without_folder(self.env)}",
            signals=tuple(sorted(signals, key=_place)),
            dt=self.dt or facts["dt"],
            samples=steps and steps + 1,
            ends_early=True,
            duration_key="sim.max_steps" if self.max_steps and steps == self.max_steps else "",
            learned={"draws": draws, "own_dt": facts["dt"]},
        )

    def _interpret(self, episode: Episode) -> Episode:
        """Refuse an episode whose steps are of another length than those before it."""
        measured = episode.timing.get("dt")
        if measured and not self.dt and not math.isclose(measured, self.layout.dt):
            raise SimError(
                f"through its wrappers, a step of {self.env} takes {measured:g} s, but earlier episodes were recorded "
                f"with {self.layout.dt:g} s. Set sim.dt={measured:g}, and use another out"
            )
        return super()._interpret(episode)

    @property
    def warnings(self) -> Sequence[str]:
        warnings = list(super().warnings)
        own = self.layout.learned.get("own_dt")
        if own and not math.isclose(own, self.layout.dt, rel_tol=1e-3):
            warnings.append(f"Times follow sim.dt={self.layout.dt:g}, although the environment's dt is {own:g}.")
        return warnings

    def noise_size(self, controller: OwnController) -> int:
        """Room for twice the draws that the trial counted. With `seeds`, only those seeds' episodes may be tried."""
        draws: int = self.layout.learned.get("draws", 0)
        return 0 if self.seeds or not draws else min(max(2 * draws, _FEWEST_NORMALS), _MOST_NORMALS)


def _place(signal: str) -> int:
    return next(place for place, pattern in enumerate(_ORDER) if re.fullmatch(pattern, signal))
