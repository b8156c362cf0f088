"""What a controller's own process can be asked to do. Each public method is one call."""

import itertools
import os
import pickle
import platform
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from stlrisk.sim import ControllerError, Course, Observation, Scenario, Traces
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.controller import Policy, as_steering, started_by
from stlrisk.sim.scene.draws import Draws
from stlrisk.sim.simulation import drive
from stlrisk.sim.traces import join

from ..source import SeedingHabits, Source, agree
from . import trial
from .building import blamed
from .copies import Copy
from .disguise import Disguise
from .files import FileUse, refusal_of_kept_draws, with_its_files
from .habits import differing_seeds
from .independence import Replay
from .probe import OTHER_SEEDS, SEEDS, answers
from .seeding import SEEDING
from .shared import Pulse


class Hosted:
    """A controller has two processes. One does all the driving. The other replays, so that what leaks shows.

    An episode that draws random numbers, and every replay, gets a copy that is as it was when loaded.
    """

    _source: Source
    _copy: Copy
    _files: FileUse

    def __init__(self, pulse: Pulse) -> None:
        self._pulse = pulse
        self._driven_on: bytes | None = None  # the scenario, if the copy has only driven whole blocks of it
        self._disguises = map(Disguise, itertools.count(1))
        SEEDING.install()

    def examine(self, source: Source) -> Source:
        """Load a controller for the first time. Returns its source, with its files and its behaviour."""
        with blamed(source):
            self._settle(source)
            behaviour = trial.try_out(self._copy, self._load, self._files, source.runs_users_code)
            self._source = replace(with_its_files(source, self._copy.modules, self._files.read), behaviour=behaviour)
            if behaviour.seeding != SeedingHabits():
                self._copy = self._load(SEEDS)
        self._checked_sites = set(behaviour.seeding.checked)
        self._known_files = self._files.made_and_read()
        return self._source

    def resume(self, source: Source) -> None:
        """Load a controller that another process has examined, and refuse it if it is not the same here."""
        with blamed(source):
            self._settle(source)
            found = trial.as_stored(answers(self._copy.begin, self._copy.camera))
        expected = source.behaviour.answers
        if expected is not None and not agree(np.array(found, float), np.array(expected, float)):
            raise ControllerError(
                f"controller {source.name!r} answers differently on {platform.node()} than when this command began, "
                "so a file, setting or package that it uses differs there or has changed. Make them alike, or run "
                "without `cluster`"
            )

    def ready(self) -> None:
        """Returns once the calls before it have, so that their errors come before an episode is spent."""

    def drive(self, scenario: Scenario, draws: Draws) -> tuple[Traces, str | None]:
        """Drive a block on the stub: all together, or one by one if the controller draws random numbers.

        Also returns what showed that its episodes are not independent, if anything did.
        """
        dependence = None
        if self._source.behaviour.draws == "never":
            setting = pickle.dumps(scenario)
            together = self._driven(scenario, draws, as_loaded=setting != self._driven_on)
            has_drawn = bool(self._copy.drawn())
            self._driven_on = None if has_drawn else setting
            dependence = self._check_new_seeds(scenario, draws)
            if not has_drawn:
                return together, dependence
            self._driven(scenario, draws)
            if not self._copy.drawn():
                dependence = trial.KEPT_OUTSIDE
        episodes = []
        for row in range(len(draws.episodes)):
            alone = draws.rows(slice(row, row + 1))
            episodes.append(self._driven(scenario, alone))
            dependence = dependence or self._check_new_seeds(scenario, alone)
        if made := [path for path in self._files.made_and_read() if path not in self._known_files]:
            with blamed(self._source):
                raise refusal_of_kept_draws(made)
        return join(episodes), dependence

    def begin_episode(self, seeds: np.random.SeedSequence, course: Course) -> None:
        """Start an episode on a simulator that the caller holds. Its observations then come without the course."""
        self._course = course
        self._driven_on = None
        self._policy = self._begin(seeds, 1)

    def steer(self, obs: Observation) -> Floats:
        return as_steering(self._policy(replace(obs, course=self._course)), 1)

    def stand_by(self, source: Source) -> None:
        """Become the process that replays. It loads with other seeds than the one that drives, and has no trial."""
        with blamed(source):
            self._settle(source, OTHER_SEEDS)

    def replay(self, scenario: Scenario, episodes: Sequence[tuple[Traces, Draws]]) -> str | None:
        """What a fresh copy does differently in finished episodes of the stub, if anything."""
        for episode, draws in episodes:
            replay = Replay(episode, partial(self._begin, draws.controller_seeds(), 1))
            with next(self._disguises).of_the_clock():
                if difference := replay.on_stub(scenario, draws, self._copy.camera, self._copy.uncorrected):
                    return difference
        return None

    def replay_recorded(
        self, episode: Traces, seen: Sequence[Observation], seeds: np.random.SeedSequence
    ) -> str | None:
        with next(self._disguises).of_the_clock():
            return Replay(episode, partial(self._begin, seeds, 1)).on_recorded(seen)

    def _settle(self, source: Source, seeds: np.random.SeedSequence = SEEDS) -> None:
        self._source = source
        self._import_seeds = seeds
        self._checked_sites = set(source.behaviour.seeding.checked)
        sys.path[:0] = source.search_path
        self._files = FileUse({Path(source.folder), Path(source.working_folder)})
        self._copy = self._load(seeds)
        if SEEDING.watch_torch() and source.behaviour.seeding.replaced:  # the first load seeded it unseen
            self._copy = self._load(seeds)
        self._known_files = self._files.made_and_read()

    def _load(self, seeds: np.random.SeedSequence, habits: SeedingHabits | None = None) -> Copy:
        source = self._source
        folder = source.unpack()
        works_at_home = source.working_folder == source.folder or not os.path.isdir(source.working_folder)
        os.chdir(folder if works_at_home and folder.is_dir() else _existing(source.working_folder))
        return Copy(source, habits or source.behaviour.seeding, seeds, self._pulse)

    def _begin(self, seeds: np.random.SeedSequence, batch: int, as_loaded: bool = True) -> Policy:
        if self._source.behaviour.draws == "on_import":
            self._copy = self._load(seeds)
        elif as_loaded and self._copy.has_changed():
            self._copy = self._load(self._import_seeds)
        return self._copy.begin(batch, seeds)

    def _driven(self, scenario: Scenario, draws: Draws, as_loaded: bool = True) -> Traces:
        begin = partial(self._begin, draws.controller_seeds(), as_loaded=as_loaded)
        controller = started_by(begin, self._copy.camera, self._copy.uncorrected)
        return drive(controller, scenario, draws, name=self._source.name)

    def _check_new_seeds(self, scenario: Scenario, draws: Draws) -> str | None:
        """Drive these episodes again in disguise if they set a seed that the trial never met, and say what is wrong."""
        seeds = {site: seed for site, seed in SEEDING.seen.items() if site not in self._checked_sites}
        if not seeds:
            return None
        self._checked_sites |= set(seeds)
        suspects = list(seeds) if self._copy.has_a_new_generator() else []
        driving = self._copy
        with suppress(ControllerError), next(self._disguises).of_everything():
            self._copy = self._load(self._import_seeds)
            self._driven(scenario, draws)
        self._copy = driving
        for site in (*differing_seeds(seeds, SEEDING.seen), *suspects):
            file, line, _ = site.calls[0]
            return f"the seed that it sets late in an episode ({file}, line {line}) varies, or serves later episodes"
        return None


def _existing(folder: str) -> str:
    return folder if os.path.isdir(folder) else os.curdir
