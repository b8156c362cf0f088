"""Units of work. Each carries all that it needs, so it can run on a worker with no shared disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stlrisk.controllers.loading import load, single_threaded
from stlrisk.controllers.source import Source
from stlrisk.controllers.user.trial import seed_global_generators
from stlrisk.risk.stl.program import UntilKind
from stlrisk.sim import Scenario, Traces, simulate
from stlrisk.sim.draws import EVALUATION
from stlrisk.sim.traces import Recording, select
from stlrisk.sim.vehicles import Vehicles

from ..judging.scores import Scores, score_traces
from ..settings.scenarios import Setting
from ..settings.specs import Spec
from ..storage.traces import Block, encode


@dataclass(frozen=True, eq=False)
class Drive:
    block: Block
    source: Source
    scenario: Scenario
    seed: int
    stream: int = EVALUATION
    recording: Recording | None = None

    def __str__(self) -> str:
        start, last = self.block.start, self.block.stop - 1
        return f"{f'episode {start}' if start == last else f'episodes {start} to {last}'} of {self.source.name}"

    def __call__(self, vehicles: Vehicles) -> Traces:
        controller = load(self.source)
        if self.source.kind != "builtin":
            seed_global_generators(int(np.random.SeedSequence([self.seed, self.block.start]).generate_state(1)[0]))
        with single_threaded():
            return simulate(
                controller, self.scenario, range(self.block.start, self.block.stop), self.seed, vehicles=vehicles,
                name=self.source.name, stream=self.stream, recording=self.recording,
            )  # fmt: skip


@dataclass(frozen=True, eq=False)
class ScoredDrive:
    """Scores and encodes where it drives, which leaves the driver only the writing."""

    drive: Drive
    specs: Sequence[Spec]
    until: UntilKind | None
    keep: int | None  # how many of the worst traces to send back; None is all

    def __str__(self) -> str:
        return str(self.drive)

    def __call__(self, vehicles: Vehicles) -> tuple[bytes, Scores]:
        traces = self.drive(vehicles)
        scores = score_traces(self.specs, traces, self.drive.scenario.dt, self.until)
        kept = select(traces, scores.worst_of_each(self.keep).episodes.tolist()) if self.keep else traces
        return encode(self.drive.source.name, kept), scores


def block_size(setting: Setting, camera: tuple[int, int] | None) -> int:
    """Episodes per job: one on CARLA, and on the stub as many as vectorise well in little memory."""
    if setting.carla:
        return 1
    most = min(250, 2**20 // (camera[0] * camera[1])) if camera else 1000
    return max(1, min(most, 720_000 // setting.scenario.samples))


def missing_blocks(controller: int, have: Sequence[Block], episodes: int, size: int) -> Iterator[Block]:
    """The gaps in `have` below `episodes`, cut at multiples of `size` so that they do not depend on interruptions."""
    position = 0
    for _, start, stop in [*sorted(b for b in have if b.controller == controller), (controller, episodes, episodes)]:
        while position < min(start, episodes):
            end = min(start, episodes, (position // size + 1) * size)
            yield Block(controller, position, end)
            position = end
        position = max(position, stop)
