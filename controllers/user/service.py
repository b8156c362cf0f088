"""The object that lives in a controller's own process, and loads, drives and rechecks it when the command asks."""

import gc
import itertools
import os
import pickle
import platform
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from stlrisk.controllers.behaviour import SeedingCall, SeedUse, agree
from stlrisk.controllers.source import Source
from stlrisk.sim import ControllerError, Course, Observation, Scenario, SimError, Traces
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.commands import Command
from stlrisk.sim.loop.controller import Policy, describe, started_by
from stlrisk.sim.loop.generator import CarGenerator
from stlrisk.sim.loop.pedals import PedalControl
from stlrisk.sim.scene.draws import Draws
from stlrisk.sim.serving import missing_module
from stlrisk.sim.simulation import drive
from stlrisk.sim.stub.cars import StubVehicles
from stlrisk.sim.traces import join

from .building import blamed
from .fake_clock import FakeClock
from .loaded_copy import LoadedCopy, Preparation
from .probe import OTHER_SEEDS, SEEDS
from .processes import SharedFile
from .recheck import first_difference, seen_on_stub
from .seeding import SEEDING
from .trial import EXTREME, KEPT_OUTSIDE, as_stored, differing_seeds, reaches_other_cars, try_out, with_extremes
from .used_files import FileUse, refusal_of_kept_draws, with_its_files


class ControllerService:
    """A controller has two of these. One does all the driving. The other rechecks episodes, so that leaks show.

    An episode that draws random numbers, and every recheck, gets a copy that is as it was when loaded.
    """

    _copy: LoadedCopy
    _driven_on: bytes | None  # the scenario, if the copy has only driven whole blocks of it

    def __init__(self, shared_file: str) -> None:
        self._shared = SharedFile(open(shared_file, "r+b"))  # noqa: SIM115 (open for the life of the process)
        with suppress(PermissionError):  # Windows cannot delete an open file, so there the command does it later
            os.unlink(shared_file)  # a kill then leaves nothing behind
        self._fake_clocks = map(FakeClock, itertools.count(1))
        self._files = FileUse()
        SEEDING.install()

    def answer(self, method: str, *arguments: object) -> object:
        """Call one of the methods below. An error is returned, so that it reaches the command with its class."""
        try:
            reply = getattr(self, method)(*arguments)
        except (Exception, SystemExit) as error:
            if os.environ.get("STLRISK_DEBUG"):
                traceback.print_exc()
            failure = error if isinstance(error, SimError) else ControllerError(describe(error))
            failure.missing_module = missing_module(error)
            return failure
        return self._shared.leave(reply) if method == "drive" else reply

    def close(self) -> None:
        gc.freeze()  # a last collection would only delay the exit

    def examine(self, source: Source) -> Source:
        """Load a controller for the first time. Returns its source, with its files, arguments and behaviour."""
        with blamed(source):
            self._settle(source)
            behaviour = try_out(self._copy, self._load, self._files, source.runs_users_code)
            whole = with_its_files(source, self._copy.modules, self._files.read)
            self._source = replace(whole, behaviour=behaviour, arguments=self._copy.arguments)
            if behaviour.seeding != SeedUse():
                self._copy = self._load(SEEDS)
        self._known_files = self._files.made_and_read()
        return self._source

    def resume(self, source: Source) -> None:
        """Load a controller that another process has examined, and refuse it if it is not the same here."""
        with blamed(source):
            self._settle(source)
            found = as_stored(self._copy.answers())
        expected = source.behaviour.answers
        if expected is not None and not agree(found, expected):
            raise ControllerError(
                f"controller {source.name!r} answers differently on {platform.node()} than when this command began, "
                "so a file, setting or package that it uses differs there or has changed. Make them alike, or run "
                "without `cluster`"
            )

    def drive(self, scenario: Scenario, draws: Draws) -> tuple[Traces, str | None]:
        """Drive a block on the stub: all together, or one by one if its cars could share a random number.

        Also returns what showed that its episodes are not independent, if anything did.
        """
        dependence = None
        if self._source.behaviour.draws == "never" and not self._could_share:
            setting = pickle.dumps(scenario)
            together = self._driven(scenario, draws, as_loaded=setting != self._driven_on)
            has_drawn = bool(self._copy.drawn())
            sites = set(self._copy.draw_sites())
            self._driven_on = None if has_drawn else setting
            dependence = self._check_new_seeds(scenario, draws)
            if has_drawn:
                self._driven(scenario, draws)
                if not self._copy.drawn():
                    dependence = KEPT_OUTSIDE
            elif sites:
                dependence = self._check_use_of_obs_rng(scenario, draws, together, sites) or dependence
            if not has_drawn and not self._could_share:
                return together, dependence
        episodes = []
        for row in range(len(draws.episodes)):
            alone = draws.rows(slice(row, row + 1))
            episodes.append(self._driven(scenario, alone))
            dependence = dependence or self._check_new_seeds(scenario, alone)
        self._refuse_new_files()
        return join(episodes), dependence

    def begin_episode(self, seeds: np.random.SeedSequence, course: Course, rng: CarGenerator) -> None:
        """Start an episode on a simulator that the caller holds. Its observations then come without these two."""
        self._course = course
        self._rng = rng
        self._driven_on = None
        self._policy = self._begin(seeds, 1)

    def steer(self, obs: Observation) -> Command:
        command: Command = self._policy(replace(obs, course=self._course, rng=self._rng))
        return command

    def stand_by(self, source: Source) -> None:
        """Become the process that rechecks. It loads with other seeds than the one that drives, and has no trial."""
        with blamed(source):
            self._settle(source, OTHER_SEEDS)
        if source.behaviour.draw_sites:  # if it keeps its first value of `obs.rng` in a library, an extreme one shows
            with suppress(Exception, SystemExit):
                self._copy.answers(prepare=with_extremes(-EXTREME))

    def recheck_on_stub(self, scenario: Scenario, episodes: Sequence[tuple[Traces, Draws]]) -> str | None:
        """Recheck finished episodes of the stub, up to the first that differs."""
        for episode, draws in episodes:
            seen = seen_on_stub(episode, scenario, draws, self._source.behaviour)
            control = StubVehicles().pedal_control(scenario)
            if difference := self.recheck(episode, seen, draws.controller_seeds(), control):
                return difference
        return None

    def recheck(
        self, episode: Traces, seen: Sequence[Observation], seeds: np.random.SeedSequence, control: PedalControl
    ) -> str | None:
        """Say what a fresh copy, with its clock set otherwise, does differently on an episode's observations."""
        with next(self._fake_clocks).in_use(clock_only=True):
            begin = partial(self._begin, seeds, 1)
            return first_difference(episode, seen, begin, control if self._source.behaviour.commands_speed else None)

    def _settle(self, source: Source, seeds: np.random.SeedSequence = SEEDS) -> None:
        """Make this the process of `source`, and load its first copy with `seeds`."""
        self._source = source
        self._import_seeds = seeds
        self._late_calls: set[SeedingCall] = set()  # seeding calls that the trial never met, but an episode has
        self._late_sites: set[int] = set()  # likewise for the call sites of `obs.rng`
        self._could_share = False  # an episode has shown that cars could share a value of `obs.rng`
        self._driven_on = None
        sys.path[:0] = source.search_path
        self._files.restart({Path(source.folder), Path(source.working_folder)})
        self._copy = self._load(seeds)
        if SEEDING.watch_torch() and source.behaviour.seeding.replaced:  # the first load seeded it unseen
            self._copy = self._load(seeds)
        self._known_files = self._files.made_and_read()

    def _load(self, seeds: np.random.SeedSequence, seed_use: SeedUse | None = None) -> LoadedCopy:
        """Run the controller's code afresh, in the command's working folder if this machine has it."""
        source = self._source
        works_elsewhere = source.working_folder != source.folder and os.path.isdir(source.working_folder)
        with suppress(FileNotFoundError):
            os.chdir(source.working_folder if works_elsewhere else source.unpack())
        return LoadedCopy(source, seed_use or source.behaviour.seeding, seeds, self._shared.counting)

    def _begin(
        self, seeds: np.random.SeedSequence, batch: int, as_loaded: bool = True, prepare: Preparation | None = None
    ) -> Policy:
        if self._source.behaviour.draws == "on_import":
            self._copy = self._load(seeds)
        elif as_loaded and self._copy.has_changed():
            self._copy = self._load(self._import_seeds)
        return self._copy.begin(batch, seeds, prepare=prepare)

    def _driven(
        self, scenario: Scenario, draws: Draws, as_loaded: bool = True, prepare: Preparation | None = None
    ) -> Traces:
        begin = partial(self._begin, draws.controller_seeds(), as_loaded=as_loaded, prepare=prepare)
        controller = started_by(begin, self._copy.camera, self._copy.uncorrected, self._copy.mount)
        return drive(controller, scenario, draws, name=self._source.name)

    def _refuse_new_files(self) -> None:
        """Refuse a controller that draws, if it has read back a file that it made after its trial."""
        if made := [path for path in self._files.made_and_read() if path not in self._known_files]:
            with blamed(self._source):
                raise refusal_of_kept_draws(made)

    def _check_use_of_obs_rng(self, scenario: Scenario, draws: Draws, driven: Traces, sites: set[int]) -> str | None:
        """Note whether the cars of a block that drew at `sites` could share a value, and say what else is wrong.

        If the trial never met one of the sites, the block is driven again for the checks that it would have made.
        """
        self._could_share = self._copy.has_changed()
        new = sites - self._late_sites - {site.name for site in self._source.behaviour.draw_sites}
        is_kept_outside = False
        if new:
            self._driven(scenario, draws)
            is_kept_outside = not new <= self._copy.draw_sites().keys()
        self._refuse_new_files()
        if new and self._copy.streams and self._copy.streams.has_served_many_cars and not self._could_share:
            self._could_share = reaches_other_cars(
                lambda prepare: _commands(self._driven(scenario, draws, prepare=prepare)), _commands(driven)
            )
            self._driven_on = None
        if len(draws.episodes) > 1:
            self._late_sites |= new
        return KEPT_OUTSIDE if is_kept_outside else None

    def _check_new_seeds(self, scenario: Scenario, draws: Draws) -> str | None:
        """If these episodes set a seed that is new, drive them again under a fake clock, and say what is wrong."""
        checked = self._late_calls | self._source.behaviour.seeding.checked
        seeds = {call: seed for call, seed in SEEDING.seen.items() if call not in checked}
        if not seeds:
            return None
        self._late_calls |= set(seeds)
        suspects = list(seeds) if self._copy.has_a_new_generator() else []
        driving = self._copy
        with suppress(ControllerError), next(self._fake_clocks).in_use():
            self._copy = self._load(self._import_seeds)
            self._driven(scenario, draws)
        self._copy = driving
        for call in (*sorted(differing_seeds(seeds, SEEDING.seen)), *suspects):
            file, line, _ = call.stack[0]
            return f"the seed that it sets late in an episode ({file}, line {line}) varies, or serves later episodes"
        return None


def _commands(traces: Traces) -> Floats:
    """What the cars were told, as (samples, cars, 3)."""
    return np.stack([traces.signals[name].T for name in ("u", "throttle", "brake")], axis=-1)
