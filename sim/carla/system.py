"""CARLA as a `System`: some servers, each of which drives one episode at a time."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..car_system import CarController, CarRunner, CarSystem, advice_on_blocked_start, draws_of
from ..errors import BlockedStart, SimError
from ..scene.scenario import Scenario
from ..system import Episodes, Rollout, Servers, Site
from .adapter import CarlaVehicles
from .settings import CarlaSettings


@dataclass(frozen=True, eq=False, kw_only=True)
class CarlaSystem(CarSystem):
    carla: CarlaSettings

    def open(self, site: Site, facts: Mapping[str, Any]) -> "CarlaRunner":
        vehicles = CarlaVehicles(self.carla.servers[site.number], self.carla, site.cancelled)
        vehicles.original = facts.get("as_found")
        return CarlaRunner(self.scenario, site, vehicles)

    def servers(self, workers: int) -> Servers:
        return Servers(self.carla.servers, "CARLA server", self.carla.retries, self.carla.wait)

    def batch_size(self, controller: CarController) -> int:
        return 1

    def refuse_search(self) -> None:
        raise SimError("a search is too long for CARLA; search on the stub, and then add replay=ITS_OUT with sim=carla")

    def files(self, facts: Mapping[str, Any]) -> dict[str, bytes]:
        """Add the car's physics values, for `sim.car` on the stub."""
        files = super().files(facts)
        if facts:
            files["car.json"] = json.dumps(facts["physics"], indent=1).encode() + b"\n"
        return files


class CarlaRunner(CarRunner):
    def __init__(self, scenario: Scenario, site: Site, vehicles: CarlaVehicles) -> None:
        self._scenario = scenario
        self._site = site
        self._vehicles = vehicles

    @property
    def vehicles(self) -> CarlaVehicles:
        return self._vehicles

    def prepare(self) -> dict[str, Any]:
        """The facts include the server's own settings, so that any later runner can restore them."""
        described = self._vehicles.prepare(self._scenario)
        return described | {"as_found": self._vehicles.original}

    def roll_out(self, controller: CarController, episodes: Episodes, check: bool) -> Rollout:
        scenario = controller.adapt(self._scenario)
        draws = draws_of(scenario, episodes)
        try:
            rollout = controller.drive_on(self._site, self._vehicles, scenario, draws)
        except BlockedStart as error:  # another start would bias the results
            raise SimError(advice_on_blocked_start(error, scenario, draws, controller.name)) from None
        hit = self._vehicles.hit
        return replace(rollout, collisions={episodes.numbers[0]: hit} if hit else {})

    def close(self) -> None:
        self._vehicles.close()
