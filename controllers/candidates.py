"""Controllers as the car takes them. A built-in one drives in this process, and a user's in a process of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from stlrisk.sim import Observation, Scenario, Traces
from stlrisk.sim.car_simulator import CarController
from stlrisk.sim.loop.controller import image_size, started_by
from stlrisk.sim.loop.observation import NO_GENERATOR
from stlrisk.sim.loop.vehicles import Vehicles
from stlrisk.sim.scene.draws import Draws, DrawSite
from stlrisk.sim.simulation import as_driven_by, drive
from stlrisk.sim.simulator import Recorded, Rollout, Workplace

from .baselines.names import BASELINES, COMMANDING_SPEED
from .behaviour import agree
from .loading import builtin
from .source import ARGUMENTS, Source
from .user.processes import DRIVING, RECHECKING, Killed, ProcessPool
from .user.recheck import worth_rechecking

_WHY_SLOW = {
    "while_driving": (
        "draws random numbers, so it is driven one car at a time, which is slow on the stub.",
        "Draw them from obs.rng, as in obs.rng.normal(0, 0.01), and its cars drive together.",
    ),
    "on_import": (
        "draws random numbers on import, so it is loaded anew for each episode, which is slow.",
        "If they are meant to be constants, seed their generator first. If not, draw them from obs.rng as it drives.",
    ),
    "could_share": (
        "could pass a value of obs.rng from one car to another, so it is driven one car at a time, which is slow.",
        "Use each row of a draw for its own car, and change no global, cache or class attribute while driving.",
    ),
}
"""The cause, and what the author of a Python controller can do about it."""


def try_out(source: Source, site: Workplace, timeout: float) -> CarController:
    """Load a controller, and refuse it if it cannot drive. It keeps those of the source's arguments that it takes.

    `timeout` is the seconds that a user's may take for a step.
    """
    if source.kind == "builtin":
        taken = {name: value for name, value in source.arguments.items() if name in BASELINES.get(source.entry, ())}
        source = replace(source, arguments=taken)
        builtin(source)
        return BuiltIn(source.name, source)
    return _Users(source.name, _pool(site).examine(source, timeout), timeout)


@dataclass(frozen=True)
class _FromSource(CarController):
    source: Source

    @property
    def hashes(self) -> dict[str, str]:
        return self.source.hashes

    @property
    def digest(self) -> str:
        return self.source.digest

    @property
    def arguments(self) -> Mapping[str, Any]:
        return self.source.arguments

    def change_since(self, recorded: Recorded) -> str | None:
        if self.hashes.get(ARGUMENTS) != recorded.hashes.get(ARGUMENTS):
            return f"the controller_args of {self.name} have changed from those in its config.yaml"
        return self._change_in_itself(recorded)

    def _change_in_itself(self, recorded: Recorded) -> str | None:
        return super().change_since(recorded)


class BuiltIn(_FromSource):
    @property
    def is_built_in(self) -> bool:
        return True

    @property
    def camera(self) -> tuple[int, int] | None:
        return image_size(builtin(self.source))

    @property
    def commands_speed(self) -> bool:
        return self.source.entry in COMMANDING_SPEED

    def adapt(self, scenario: Scenario) -> Scenario:
        return as_driven_by(builtin(self.source), scenario)

    def drive_stub(self, site: Workplace, scenario: Scenario, draws: Draws, check: bool) -> Rollout:
        return Rollout(drive(builtin(self.source), scenario, draws, name=self.name))

    def drive_on(self, site: Workplace, vehicles: Vehicles, scenario: Scenario, draws: Draws) -> Rollout:
        return Rollout(drive(builtin(self.source), scenario, draws, vehicles, self.name))


@dataclass(frozen=True)
class _Users(_FromSource):
    timeout: float

    @property
    def camera(self) -> tuple[int, int] | None:
        return self.source.behaviour.camera

    @property
    def commands_speed(self) -> bool:
        return self.source.behaviour.commands_speed

    @property
    def drives_singly(self) -> bool:
        return self.source.behaviour.draws != "never"

    @property
    def draw_sites(self) -> tuple[DrawSite, ...]:
        return self.source.behaviour.draw_sites

    @property
    def answers(self) -> list[float | None] | None:
        answers = self.source.behaviour.answers
        return None if answers is None else list(answers)

    @property
    def notes(self) -> list[str]:
        slips = self.source.card.likely_slips() if self.source.card else ()
        return [*(f"In the card of {self.name}, {slip}" for slip in slips), *self._notes_on_randomness()]

    def _notes_on_randomness(self) -> list[str]:
        if self.answers is None:
            return [
                f"{self.name} depends on something that the seed does not control, such as the clock, so its episodes "
                "cannot be repeated and it gets no verdict."
            ]
        draws = self.source.behaviour.draws
        if draws == "never":
            return []
        why, remedy = _WHY_SLOW[draws]
        return [f"{self.name} {why} {remedy}" if self.source.card is None else f"{self.name} {why}"]

    def _change_in_itself(self, recorded: Recorded) -> str | None:
        """Compare its digest, worked out as the folder's release did, and then its answers."""
        digest = self.digest
        if recorded.hashed_only_files_read or not recorded.seeds_were_compared:
            digest = self.source.digest_as_recorded(recorded.hashes, recorded.hashed_only_files_read)
        if digest != recorded.digest:
            return f"the weights or code of {self.name} have changed"
        if recorded.answers is None or self._was_seeded_wrongly(recorded):
            return None
        if not agree(recorded.answers, self.answers or ()):
            return f"{self.name} answers the same observations differently, so its weights or code have changed"
        return None

    def shared_its_draws(self, recorded: Recorded) -> bool:
        is_random = self.drives_singly or self.answers is None
        return (is_random and not recorded.was_rechecked) or self._was_seeded_wrongly(recorded)

    def _was_seeded_wrongly(self, recorded: Recorded) -> bool:
        behaviour = self.source.behaviour
        needs_the_comparison = behaviour.shared_draws_in_format_2 or behaviour.dependence is not None
        return needs_the_comparison and not recorded.seeds_were_compared

    def drive_stub(self, site: Workplace, scenario: Scenario, draws: Draws, check: bool) -> Rollout:
        """Drive a whole block in one call to its process. With `check`, some of the episodes are then rechecked."""
        draws = replace(draws, sites=self.draw_sites)

        def attempt() -> Rollout:
            with _pool(site).turn(self.source, DRIVING, self.timeout) as call:
                traces, dependence = call("drive", scenario, draws)
            difference = self.source.behaviour.dependence or dependence
            if check and not difference:
                difference = self.drives_differently(site, scenario, traces, draws)
            return _as_rollout(traces, difference)

        try:
            return attempt()
        except Killed:  # the stub gives the same block again, so a second attempt biases nothing
            return attempt()

    def drive_on(self, site: Workplace, vehicles: Vehicles, scenario: Scenario, draws: Draws) -> Rollout:
        """Drive and recheck one episode. The simulator stays here, so it is tidied whatever the controller does."""
        behaviour = self.source.behaviour
        draws = replace(draws, sites=self.draw_sites)
        seen: list[Observation] = []
        with _pool(site).turn(self.source, DRIVING, self.timeout) as call:

            def steer(obs: Observation) -> Any:
                if not seen:
                    call("begin_episode", draws.controller_seeds(), scenario.course, obs.rng)
                seen.append(obs)
                return call("steer", replace(obs, course=None, rng=NO_GENERATOR))

            controller = started_by(lambda _: steer, behaviour.camera, behaviour.uncorrected, behaviour.mount)
            control = vehicles.pedal_control(scenario)  # unused until the recheck
            traces = drive(controller, scenario, draws, vehicles, self.name)
        if behaviour.dependence:
            return _as_rollout(traces, behaviour.dependence)
        with _pool(site).turn(self.source, RECHECKING, self.timeout) as call:
            return _as_rollout(traces, call("recheck", traces, seen, draws.controller_seeds(), control))

    def drives_differently(self, site: Workplace, scenario: Scenario, stored: Traces, draws: Draws) -> str | None:
        episodes = worth_rechecking(stored, draws, self.source.behaviour)
        with _pool(site).turn(self.source, RECHECKING, self.timeout) as call:
            difference: str | None = call("recheck_on_stub", scenario, episodes)
        return difference


def _pool(site: Workplace) -> ProcessPool:
    return site.keep(ProcessPool, lambda: ProcessPool(site.cancelled))


def _as_rollout(traces: Traces, difference: str | None) -> Rollout:
    if difference is None:
        return Rollout(traces)
    reason = (
        "its episodes cannot be shown to be independent. Started afresh, with one car alone and the same "
        f"observations, {difference}. It may keep state in globals, class attributes or files, mix the cars of "
        "a batch, or depend on the clock. Mend that, and run it in another out."
    )
    return Rollout(traces, withheld=reason)
