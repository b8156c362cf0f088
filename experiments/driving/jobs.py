"""Units of work. Each carries all that it needs, so it can run on a worker with no shared disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from stlrisk.controllers.loading import builtin
from stlrisk.controllers.source import Source
from stlrisk.controllers.user.hosts import Driven, Hosts
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import ControllerError, Scenario
from stlrisk.sim.carla.adapter import CarlaVehicles
from stlrisk.sim.carla.client_process import BlockedStart
from stlrisk.sim.controller import image_size
from stlrisk.sim.draws import EVALUATION, Draws, draw
from stlrisk.sim.simulation import as_driven_by, drive
from stlrisk.sim.stub.vehicles import StubVehicles
from stlrisk.sim.traces import Recording, select
from stlrisk.sim.vehicles import Vehicles

from ..errors import InputError
from ..judging.scores import Scores, score_traces
from ..settings.scenarios import Venue
from ..settings.specs import Spec
from ..storage.traces import Block, encode

_MOST_REDRAWS = 20
_STREAMS_APART = 1000
_SAMPLES_IN_A_BLOCK = 720_000
_ONE_BY_ONE = 100
"""Episodes in a block of a controller that drives them singly."""


@dataclass(frozen=True, eq=False)
class Drive:
    block: Block
    source: Source
    scenario: Scenario
    seed: int
    stream: int = EVALUATION
    recording: Recording | None = None
    timeout: float = float("inf")  # this and `check` are for users' controllers
    check: bool = False
    draws: Draws | None = None  # in place of those that the seed gives

    def __str__(self) -> str:
        first, last = self.block.start, self.block.stop - 1
        which = f"episode {first}" if first == last else f"episodes {first} to {last}"
        return f"{which} of {self.source.name}"

    def __call__(self, vehicles: Vehicles, hosts: Hosts) -> Driven:
        for redraw in range(_MOST_REDRAWS):
            try:
                return self._attempt(vehicles, hosts, self.stream + redraw * _STREAMS_APART)
            except ControllerError as error:
                error.controller = self.source.name
                raise
            except BlockedStart as error:
                cause = error
                if self.stream == EVALUATION:  # another start would bias the results
                    break
        c_e, theta_e = self._draws(self.stream).start_errors(self.scenario)[:, 0]
        raise InputError(
            f"{cause}, where {self} starts with c_e = {c_e:.2f} m and theta_e = {theta_e:.2f} rad. If something stands "
            "there for now, clear it and run the same command. If not, narrow scenario.initial.cross_track or "
            "scenario.initial.heading, in another out"
        )

    def _attempt(self, vehicles: Vehicles, hosts: Hosts, stream: int) -> Driven:
        source = self.source
        scenario = scenario_for(source, self.scenario)
        draws = self._draws(stream)
        if source.kind == "builtin":
            return Driven(drive(builtin(source), scenario, draws, vehicles, source.name, self.recording))
        if isinstance(vehicles, StubVehicles):
            return hosts.drive_on_stub(source, scenario, draws, self.check, self.timeout)
        return hosts.drive_on(vehicles, source, scenario, draws, self.timeout)

    def _draws(self, stream: int) -> Draws:
        episodes = range(self.block.start, self.block.stop)
        return self.draws or draw(scenario_for(self.source, self.scenario), self.seed, stream, episodes)


def scenario_for(source: Source, scenario: Scenario) -> Scenario:
    """The scenario whose draws this controller needs, since a built-in one may bring a model of its camera."""
    return as_driven_by(builtin(source), scenario) if source.kind == "builtin" else scenario


class Scored(NamedTuple):
    parquet: bytes
    scores: Scores
    difference: str | None  # see `Driven`
    hit: str  # what the car collided with on CARLA, if anything


@dataclass(frozen=True, eq=False)
class ScoredDrive:
    """Scores and encodes where it drives, which leaves the driver only the writing."""

    drive: Drive
    specs: Sequence[Spec]
    until: UntilKind | None
    keep: int | None  # how many of the worst traces to send back; None is all

    def __str__(self) -> str:
        return str(self.drive)

    def __call__(self, vehicles: Vehicles, hosts: Hosts) -> Scored:
        traces, difference = self.drive(vehicles, hosts)
        scores = score_traces(self.specs, traces, self.drive.scenario.dt, self.until)
        kept = select(traces, scores.worst_of_each(self.keep).episodes.tolist()) if self.keep else traces
        hit = vehicles.hit if isinstance(vehicles, CarlaVehicles) else ""
        return Scored(encode(self.drive.source.name, kept), scores, difference, hit)


def block_size(venue: Venue, camera: tuple[int, int] | None) -> int:
    """Episodes per job: one on CARLA, and on the stub as many as vectorise well in little memory."""
    if venue.carla:
        return 1
    most = min(500, 2**20 // (camera[0] * camera[1])) if camera else StubVehicles.batch_limit
    return max(1, min(most, _SAMPLES_IN_A_BLOCK // venue.scenario.samples))


def block_size_for(venue: Venue, source: Source) -> int:
    if source.kind == "builtin":
        return block_size(venue, image_size(builtin(source)))
    size = block_size(venue, source.behaviour.camera)
    return size if source.behaviour.draws == "never" else min(size, _ONE_BY_ONE)


def is_due_a_check(block: Block, size: int, episodes: int) -> bool:
    """The first two blocks, the last, and the 10th, 100th and so on, so that checks cost a step next to nothing."""
    number = block.start // size
    return str(number).rstrip("0") in ("", "1") or block.stop == episodes


def missing_blocks(controller: int, have: Sequence[Block], episodes: int, size: int) -> Iterator[Block]:
    """The gaps in `have` below `episodes`, cut at multiples of `size` so that they do not depend on interruptions."""
    position = 0
    own = sorted(block for block in have if block.controller == controller)
    for _, start, stop in [*own, Block(controller, episodes, episodes)]:
        while position < min(start, episodes):
            end = min(start, episodes, (position // size + 1) * size)
            yield Block(controller, position, end)
            position = end
        position = max(position, stop)
