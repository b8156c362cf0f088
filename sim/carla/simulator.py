"""CARLA as a `Simulator`: some servers, each of which drives one episode at a time."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..car_simulator import CarController, CarRunner, CarSimulator, advice_on_blocked_start, draws_of
from ..errors import BlockedStart, SimError
from ..scene.scenario import Scenario
from ..simulator import Episodes, Rollout, Servers, Workplace
from .adapter import CarlaVehicles
from .settings import CarlaSettings


@dataclass(frozen=True, eq=False, kw_only=True)
class CarlaSimulator(CarSimulator):
    carla: CarlaSettings

    @property
    def identity(self) -> dict[str, Any]:
        """The start gear is there only where it is chosen and matters, so that it tells no other folders apart."""
        starts_rolling = any(self.scenario.initial.speed_kmh)
        if starts_rolling and self.carla.start_gear and not self.carla.held_gear:
            return self.settings | {"sim": self.settings["sim"] | {"start_gear": self.carla.start_gear}}
        return self.settings

    def open(self, workplace: Workplace, facts: Mapping[str, Any]) -> CarRunner:
        vehicles = CarlaVehicles(self.carla.servers[workplace.number], self.carla, workplace.cancelled)
        vehicles.original = facts.get("as_found")
        return _CarlaRunner(self.scenario, workplace, vehicles)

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


@dataclass
class _CarlaRunner(CarRunner):
    scenario: Scenario
    workplace: Workplace
    connection: CarlaVehicles

    @property
    def vehicles(self) -> CarlaVehicles:
        return self.connection

    def prepare(self) -> dict[str, Any]:
        """Set the server up and describe it, with its settings as found, so that a later runner can restore them."""
        described = self.vehicles.prepare(self.scenario)
        return described | {"as_found": self.vehicles.original}

    def roll_out(self, controller: CarController, episodes: Episodes, check: bool) -> Rollout:
        scenario = controller.adapt(self.scenario)
        draws = draws_of(scenario, episodes)
        try:
            rollout = controller.drive_on(self.workplace, self.vehicles, scenario, draws)
        except BlockedStart as error:  # another start would bias the results
            raise SimError(advice_on_blocked_start(error, scenario, draws, controller.name)) from None
        hit = self.vehicles.hit
        return replace(rollout, collisions={episodes.numbers[0]: hit} if hit else {})

    def close(self) -> None:
        self.vehicles.close()
