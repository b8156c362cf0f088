"""One loaded copy of a user's controller, in its own process, and whether driving has changed what it holds."""

import sys
import types
import zlib
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from stlrisk.controllers.behaviour import SeedingCall, SeedUse
from stlrisk.controllers.source import Source
from stlrisk.sim import Observation
from stlrisk.sim.arrays import Floats
from stlrisk.sim.kit.generators import MOST_OBJECTS, PLAIN, held_generators, kinds_of_generator, reachable
from stlrisk.sim.kit.modules import IsolatedModules
from stlrisk.sim.loop.commands import Command, require_same_kind
from stlrisk.sim.loop.controller import Policy, image_size, is_uncorrected, mount_of, reset, start
from stlrisk.sim.loop.one_car import adapted
from stlrisk.sim.loop.streams import Streams
from stlrisk.sim.scene.draws import DrawSite

from .building import build
from .probe import CARS, ORDINARY_STEPS, SEEDS, observations
from .seeding import SEEDING, Generators, States

_IMPORTING, _STARTING, _DRIVING, _RESETTING, _SEEDED_WHILE_DRIVING = range(5)
Preparation = Callable[[Streams], None]
"""Sets up the streams of some episodes for a check, before their first step."""
Watch = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Wraps each call of the user's code, so that one which hangs can be noticed."""


class LoadedCopy:
    """A controller from a fresh run of its code, with its own modules and globals.

    Its generators are put on the episode's streams before the import, before `__init__` and before the first step.
    One that it seeds itself is put back on them when that call returns, so only the draws of that call are constants.
    """

    def __init__(self, source: Source, seed_use: SeedUse, seeds: np.random.SeedSequence, watch: Watch) -> None:
        self._watch = watch
        self._seed_use = seed_use
        self._runs_users_code = source.runs_users_code
        self.modules = IsolatedModules(source.unpack())
        self._own = self.modules.own.values()  # a view, which gains the modules that it imports later
        SEEDING.restart(seed_use.replaced)
        importing = Generators()
        importing.seed(seeds, _IMPORTING)
        with self.modules, importing.excusing_new_layers():
            self._controller, self.arguments = watch(build)(source, self.modules)
        self.moved_on_import = importing.moved() if self._runs_users_code else {}
        self.seeded_on_import = SEEDING.seen
        self.seeded_by_init: set[SeedingCall] = set()
        self.camera = image_size(self._controller)
        self.mount = mount_of(self._controller)
        self.first_command: Command | None = None  # for the fixed observations, which shows what it commands
        self.uncorrected = is_uncorrected(self._controller)
        self.after_init: States | None = None  # set it to {} to record the generators after the next __init__
        self.after_start: States = {}  # the lasting generators before the first step, recorded with `after_init`
        self._instances: list[Policy] = []
        self._lasting = self._lasting_generators()
        self._state_as_loaded = self._state()
        self._is_used = False
        self._drawn: list[States] = []
        self._generators: Generators | None = None
        self.streams: Streams | None = None  # behind `obs.rng` in the current episodes
        self._prepare: Preparation | None = None

    def has_changed(self) -> bool:
        """Whether it holds anything other than it did when loaded, which a later episode could then meet."""
        return self._is_used and (self._state_as_loaded is None or self._state() != self._state_as_loaded)

    def has_a_new_generator(self) -> bool:
        """Whether the current episodes have made a generator that outlasts them."""
        return len(self._lasting_generators()) > len(self._lasting)

    def generator_states(self) -> States:
        """The states of the generators that outlast an episode."""
        return Generators(self._lasting_generators()).states()

    def resettable_generators(self) -> int:
        """Count the generators that the first instance can reach now, or return 0 if it has no `reset`."""
        instances = [each for each in self._instances[:1] if hasattr(each, "reset")]
        return len(self._lasting) + len(self._held_by(instances)) if instances else 0

    def draw_sites(self) -> dict[int, DrawSite]:
        """Where the current episodes have drawn from `obs.rng`, by the sites' names."""
        return dict(self.streams.sites) if self.streams else {}

    def begin(
        self,
        batch: int,
        seeds: np.random.SeedSequence,
        reuse_instances: bool = False,
        prepare: Preparation | None = None,
    ) -> Policy:
        """Start a policy for `batch` new episodes, whose every generator follows `seeds`."""
        SEEDING.watch_torch()
        SEEDING.restart(self._seed_use.replaced)
        self._drawn = []
        self._generators = None
        self.streams = None
        self._prepare = prepare
        reused = [each for each in self._instances if reuse_instances and hasattr(each, "reset")]
        return adapted(self._controller, batch, partial(self._start, batch, seeds, reused))

    def answers(
        self,
        seeds: np.random.SeedSequence = SEEDS,
        car: int | None = None,
        reuse: bool = False,
        prepare: Preparation | None = None,
    ) -> Floats:
        """Its answers to the fixed observations, or to one car's. They end at a step that it refuses.

        They are (steps, cars) angles, with a last axis for the command's keys if it commands speed too.
        """
        batch = CARS if car is None else 1
        steps = observations(self.camera)  # first, since making their generator counts as a draw
        policy = self.begin(batch, seeds, reuse, prepare)
        found = []
        for step, obs in enumerate(steps):
            try:
                with np.errstate(all="ignore"):
                    command = policy(obs if car is None else obs.row(car))
            except (Exception, SystemExit):
                if step < ORDINARY_STEPS:
                    raise
                break
            self.first_command = self.first_command or command
            require_same_kind(self.first_command, command)
            found.append(command.by_car())
        return np.array(found)

    def drawn(self) -> list[States]:
        """Where each stage since `begin` has left the generators that it drew from. Empty if it drew nothing."""
        stages = [*self._drawn, self._generators.moved() if self._generators else {}]
        return [moved for moved in stages if moved]

    def _start(self, batch: int, seeds: np.random.SeedSequence, reused: list[Policy], scalar: bool) -> Policy:
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)
        if self._is_used:
            self._lasting = self._lasting_generators()
        self._is_used = True
        self._instances = []
        starting = self._move_on([*self._lasting, *self._held_by(reused)], seeds, _STARTING)
        with self.modules, starting.excusing_new_layers():
            instance = partial(self._instance, seeds, list(reused))
            policy = start(self._controller, batch, instance, scalar, self._watch)
        if self.after_init is not None:
            self.after_start = self.generator_states()
        self._move_on([*self._lasting, *self._held_by(self._instances)], seeds, _DRIVING)
        return self.modules.around(self._reseeding(policy, seeds))

    def _instance(self, seeds: np.random.SeedSequence, reused: list[Policy], kind: type, batch: int) -> Policy:
        instance: Policy = reused.pop(0) if reused else self._watch(kind)()
        if not self._instances:
            self.seeded_by_init = set(SEEDING.seen)
        self._instances.append(instance)
        fixed = self._seed_use.fixed_by_init
        generators = None
        if hasattr(instance, "reset") and (fixed or self.after_init == {}):
            generators = Generators([*self._lasting, *self._held_by([instance])])
            if self.after_init == {}:
                self.after_init = generators.states()
            generators.seed(seeds, _RESETTING, only=fixed)
        self._watch(reset)(instance, batch)
        if generators:
            self._drawn.append({name: state for name, state in generators.moved().items() if name in fixed})
        return instance

    def _move_on(self, held: list[Any], seeds: np.random.SeedSequence, stage: int) -> Generators:
        """Note what the last stage drew, and start every generator on the next stage's streams."""
        self._drawn = self.drawn()
        self._generators = Generators(held)
        self._generators.seed(seeds, stage)
        return self._generators

    def _reseeding(self, policy: Policy, seeds: np.random.SeedSequence) -> Callable[[Observation], Any]:
        """Wrap `policy`, so that a generator which it seeds in a step then goes back on the episode's streams."""
        known = len(SEEDING.seen)

        def steer(obs: Observation) -> Any:
            nonlocal known
            if self.streams is None:
                self._meet(obs.rng.streams)
            command = policy(obs)
            if len(SEEDING.seen) > known:
                kinds = {call.kind for call in list(SEEDING.seen)[known:] if call not in self._seed_use.following}
                known = len(SEEDING.seen)
                if kinds and self._generators:
                    held = [*self._lasting_generators(), *self._held_by(self._instances)]
                    self._generators.adopt(held if "own" in kinds else [], kinds, seeds, _SEEDED_WHILE_DRIVING + known)
            return command

        return steer

    def _meet(self, streams: Streams | None) -> None:
        self.streams = streams
        if streams and self._prepare:
            self._prepare(streams)

    def _held_by(self, instances: list[Policy]) -> list[Any]:
        """List the generators of these instances. Searching a large batch is slow, so the first is searched first."""
        return held_generators(instances, self._own) if instances and held_generators(instances[:1], self._own) else []

    def _lasting_generators(self) -> list[Any]:
        return held_generators([self._controller, *self._own], self._own) if self._runs_users_code else []

    def _state(self) -> int | None:
        return checksum_of_state([self._controller, *self._own], self._own) if self._runs_users_code else 0


def checksum_of_state(roots: Sequence[object], own_modules: Collection[types.ModuleType]) -> int | None:
    """Hash every value in globals, closures, caches and attributes, or return None if there are too many.

    Generators are left out, since each episode seeds them, and so is what Numba has compiled.
    """
    closed = kinds_of_generator()
    if dispatchers := sys.modules.get("numba.core.dispatcher"):
        closed += (dispatchers.Dispatcher,)
    torch = sys.modules.get("torch")
    checksum = 0
    for count, (item, parts) in enumerate(reachable(roots, own_modules, closed)):
        values = [part if type(part) in PLAIN else id(part) for part in parts]
        if count + len(values) >= MOST_OBJECTS - 1:
            return None
        checksum = hash((checksum, *(repr(each) if each in (-1, -2) else each for each in values)))  # these hash alike
        if torch and issubclass(type(item), torch.Tensor):
            checksum = hash((checksum, item.is_inference() or item._version))
        elif issubclass(type(item), np.ndarray | bytearray) or type(item).__module__ == "array":
            checksum = hash((checksum, zlib.crc32(np.asarray(item).tobytes())))
    return checksum
