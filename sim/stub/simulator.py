"""The stub as a `Simulator`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..car_simulator import CarController, CarRunner, CarSimulator, draws_of
from ..scene.scenario import Scenario
from ..simulator import Episodes, Rollout, SeededEpisodes, Workplace
from ..traces import Traces
from .cars import StubVehicles

_SAMPLES_IN_A_BATCH = 720_000
_PIXELS_IN_A_BATCH = 2**20
_MOST_WITH_CAMERAS = 500
_MOST_DRIVEN_SINGLY = 100


class StubSimulator(CarSimulator):
    can_recheck = True

    def open(self, workplace: Workplace, facts: Mapping[str, Any]) -> CarRunner:
        return _StubRunner(self.scenario, workplace)

    def batch_size(self, controller: CarController) -> int:
        """Choose as many episodes as vectorise well in little memory."""
        size = min(StubVehicles.batch_limit, _SAMPLES_IN_A_BATCH // self.scenario.samples)
        if camera := controller.camera:
            size = min(size, _MOST_WITH_CAMERAS, _PIXELS_IN_A_BATCH // (camera[0] * camera[1]))
        if controller.drives_singly:
            size = min(size, _MOST_DRIVEN_SINGLY)
        return max(1, size)

    def is_quick(self, controller: CarController) -> bool:
        return controller.is_built_in


@dataclass
class _StubRunner(CarRunner):
    scenario: Scenario
    workplace: Workplace

    @property
    def vehicles(self) -> StubVehicles:
        """A new stub each time, so that threads never share one."""
        return StubVehicles()

    def roll_out(self, controller: CarController, episodes: Episodes, check: bool) -> Rollout:
        scenario = controller.adapt(self.scenario)
        return controller.drive_stub(self.workplace, scenario, draws_of(scenario, episodes), check)

    def drives_differently(self, controller: CarController, stored: Traces, seed: int) -> str | None:
        draws = draws_of(self.scenario, SeededEpisodes(stored.episodes.tolist(), seed))
        return controller.drives_differently(self.workplace, self.scenario, stored, draws)
