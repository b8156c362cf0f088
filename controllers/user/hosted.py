"""What a controller's own process can be asked to do. Each public method is one call."""

import os
import platform
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stlrisk.sim import ControllerError, Course, Observation, Scenario, Traces
from stlrisk.sim.arrays import Floats
from stlrisk.sim.controller import Policy, as_steering, started_by
from stlrisk.sim.draws import Draws
from stlrisk.sim.simulation import drive
from stlrisk.sim.traces import join

from ..source import Source, agree
from . import trial
from .building import blamed
from .copies import Copy
from .files import files_opened, with_its_files
from .independence import Replay
from .randomness import seed_new_generators_from_random
from .shared import Pulse


class Hosted:
    """A controller has two processes. In one, a single copy does all the driving. The other replays with fresh copies,
    so that whatever leaks from one episode to the next shows.
    """

    _source: Source
    _driving: Copy

    def __init__(self, pulse: Pulse) -> None:
        self._pulse = pulse
        seed_new_generators_from_random()

    def examine(self, source: Source) -> Source:
        """Load a controller for the first time. Returns its source, with its files and its behaviour."""
        with blamed(source), files_opened() as opened:
            self._settle(source)
            behaviour = trial.try_out(self._driving, self._load)
        self._source = replace(with_its_files(source, self._driving.modules, opened), behaviour=behaviour)
        return self._source

    def resume(self, source: Source) -> None:
        """Load a controller that another process has examined, and refuse it if it is not the same here."""
        with blamed(source):
            self._settle(source)
            found = trial.as_stored(trial.answers(self._driving))
        expected = source.behaviour.answers
        if expected is not None and not agree(np.array(found, float), np.array(expected, float)):
            raise ControllerError(
                f"controller {source.name!r} answers differently on {platform.node()} than when this command began, "
                "so a file, setting or package that it uses differs there or has changed. Make them alike, or run "
                "without `cluster`"
            )

    def ready(self) -> None:
        """Returns once the calls before it have, so that their errors come before an episode is spent."""

    def drive(self, scenario: Scenario, draws: Draws) -> Traces:
        """Drive a block on the stub: all together, or one by one if the controller draws random numbers."""
        loaded = self._driving

        def driven(batch: Draws) -> Traces:
            begin = partial(self._begin, loaded, batch.controller_seeds())
            return drive(started_by(begin, loaded.camera, loaded.uncorrected), scenario, batch, name=self._source.name)

        if self._source.behaviour.draws == "never":
            together = driven(draws)
            if not loaded.has_drawn():
                return together
        return join([driven(draws.rows(slice(row, row + 1))) for row in range(len(draws.episodes))])

    def begin_episode(self, seeds: np.random.SeedSequence, course: Course) -> None:
        """Start an episode on a simulator that the caller holds. Its observations then come without the course."""
        self._course = course
        self._policy = self._begin(self._driving, seeds, 1)

    def steer(self, obs: Observation) -> Floats:
        return as_steering(self._policy(replace(obs, course=self._course)), 1)

    def stand_by(self, source: Source) -> None:
        """Become the process that replays. It loads with other seeds than the one that drives, and has no trial."""
        with blamed(source):
            self._settle(source, trial.OTHER_SEEDS)
        self._unused: Copy | None = self._driving

    def replay(self, scenario: Scenario, episodes: Sequence[tuple[Traces, Draws]]) -> str | None:
        """What a fresh copy does differently in finished episodes of the stub, if anything."""
        fresh = self._fresh()
        for episode, draws in episodes:
            replay = Replay(episode, partial(self._begin, fresh, draws.controller_seeds(), 1))
            if difference := replay.on_stub(scenario, draws, fresh.camera, fresh.uncorrected):
                return difference
        return None

    def replay_recorded(
        self, episode: Traces, seen: Sequence[Observation], seeds: np.random.SeedSequence
    ) -> str | None:
        return Replay(episode, partial(self._begin, self._fresh(), seeds, 1)).on_recorded(seen)

    def _settle(self, source: Source, seeds: np.random.SeedSequence = trial.SEEDS) -> None:
        self._source = source
        sys.path[:0] = source.search_path
        self._driving = self._load(seeds)

    def _load(self, seeds: np.random.SeedSequence) -> Copy:
        source = self._source
        folder = source.unpack()
        works_at_home = source.working_folder == source.folder or not os.path.isdir(source.working_folder)
        os.chdir(folder if works_at_home and folder.is_dir() else _existing(source.working_folder))
        return Copy(source, seeds, self._pulse)

    def _fresh(self) -> Copy:
        unused = self._unused
        self._unused = None
        with blamed(self._source):
            return unused or self._load(trial.OTHER_SEEDS)

    def _begin(self, loaded: Copy, seeds: np.random.SeedSequence, batch: int) -> Policy:
        if self._source.behaviour.draws == "on_import":
            loaded = self._load(seeds)
        return loaded.begin(batch, seeds)


def _existing(folder: str) -> str:
    return folder if os.path.isdir(folder) else os.curdir
