"""Controllers as the car takes them. A built-in one drives in this process, and a user's in a process of its own."""

from dataclasses import dataclass

import numpy as np

from stlrisk.sim import Scenario, Traces
from stlrisk.sim.car_system import CarController
from stlrisk.sim.loop.controller import image_size
from stlrisk.sim.loop.vehicles import Vehicles
from stlrisk.sim.scene.draws import Draws
from stlrisk.sim.simulation import as_driven_by, drive
from stlrisk.sim.system import Recorded, Rollout, Site

from .loading import builtin
from .source import Source, agree
from .user.hosts import Driven, Hosts


def try_out(source: Source, site: Site, timeout: float) -> CarController:
    """Load a controller, and refuse it if it cannot drive. `timeout` is the seconds that a user's may take a step."""
    if source.kind == "builtin":
        builtin(source)
        return BuiltIn(source.name, source)
    return _Users(source.name, _hosts(site).examine(source, timeout), timeout)


@dataclass(frozen=True)
class _FromSource(CarController):
    source: Source

    @property
    def hashes(self) -> dict[str, str]:
        return self.source.hashes

    @property
    def digest(self) -> str:
        return self.source.digest


class BuiltIn(_FromSource):
    @property
    def is_built_in(self) -> bool:
        return True

    @property
    def camera(self) -> tuple[int, int] | None:
        return image_size(builtin(self.source))

    def adapt(self, scenario: Scenario) -> Scenario:
        return as_driven_by(builtin(self.source), scenario)

    def drive_stub(self, site: Site, scenario: Scenario, draws: Draws, check: bool) -> Rollout:
        return Rollout(drive(builtin(self.source), scenario, draws, name=self.name))

    def drive_on(self, site: Site, vehicles: Vehicles, scenario: Scenario, draws: Draws) -> Rollout:
        return Rollout(drive(builtin(self.source), scenario, draws, vehicles, self.name))


@dataclass(frozen=True)
class _Users(_FromSource):
    timeout: float

    @property
    def camera(self) -> tuple[int, int] | None:
        return self.source.behaviour.camera

    @property
    def drives_singly(self) -> bool:
        return self.source.behaviour.draws != "never"

    @property
    def answers(self) -> list[float | None] | None:
        answers = self.source.behaviour.answers
        return None if answers is None else list(answers)

    @property
    def notes(self) -> list[str]:
        if self.answers is None:
            return [
                f"{self.name} depends on something that the seed does not control, such as the clock, so its episodes "
                "cannot be repeated and it gets no verdict."
            ]
        if self.source.behaviour.draws == "on_import":
            return [
                f"{self.name} draws random numbers on import, so it is loaded anew for each episode, which is slow. "
                "If they are meant to be constants, seed their generator first."
            ]
        return []

    def change_since(self, recorded: Recorded) -> str | None:
        """Compare its digest, worked out as the folder's release did, and then its answers."""
        digest = self.digest
        if recorded.is_of_format_1:
            digest = self.source.digest_in_format_1(recorded.hashes)
        elif not recorded.seeds_were_compared:
            digest = self.source.digest_in_format_2(recorded.hashes)
        if digest != recorded.digest:
            return f"the weights or code of {self.name} have changed"
        if recorded.answers is None or self._was_seeded_wrongly(recorded):
            return None
        if not agree(np.array(recorded.answers, float), np.array(self.answers or (), float)):
            return f"{self.name} answers the same observations differently, so its weights or code have changed"
        return None

    def shared_its_draws(self, recorded: Recorded) -> bool:
        is_random = self.drives_singly or self.answers is None
        return (is_random and not recorded.was_replayed) or self._was_seeded_wrongly(recorded)

    def _was_seeded_wrongly(self, recorded: Recorded) -> bool:
        behaviour = self.source.behaviour
        needs_the_comparison = behaviour.shared_draws_in_format_2 or behaviour.dependence is not None
        return needs_the_comparison and not recorded.seeds_were_compared

    def drive_stub(self, site: Site, scenario: Scenario, draws: Draws, check: bool) -> Rollout:
        return _as_rollout(_hosts(site).drive_on_stub(self.source, scenario, draws, check, self.timeout))

    def drive_on(self, site: Site, vehicles: Vehicles, scenario: Scenario, draws: Draws) -> Rollout:
        return _as_rollout(_hosts(site).drive_on(vehicles, self.source, scenario, draws, self.timeout))

    def drives_differently(self, site: Site, scenario: Scenario, stored: Traces, draws: Draws) -> str | None:
        return _hosts(site).replay(self.source, scenario, stored, draws, self.timeout)


def _hosts(site: Site) -> Hosts:
    return site.keep(Hosts, lambda: Hosts(site.cancelled))


def _as_rollout(driven: Driven) -> Rollout:
    if driven.difference is None:
        return Rollout(driven.traces)
    reason = (
        "its episodes cannot be shown to be independent. Started afresh, with one car alone and the same "
        f"observations, {driven.difference}. It may keep state in globals, class attributes or files, mix the cars of "
        "a batch, or depend on the clock. Mend that, and run it in another out."
    )
    return Rollout(driven.traces, withheld=reason)
