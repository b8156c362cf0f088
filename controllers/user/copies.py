"""One loaded copy of a user's controller, in its own process."""

import sys
from functools import partial

import numpy as np

from stlrisk.sim.controller import Policy, image_size, is_uncorrected, new_instance, start
from stlrisk.sim.one_car import adapted

from ..source import Source
from .building import build
from .modules import Modules
from .randomness import Generators, held_generators
from .shared import Pulse

_IMPORTING, _STARTING, _DRIVING = range(3)


class Copy:
    """A controller from a fresh run of its code, with its own modules and globals."""

    def __init__(self, source: Source, seeds: np.random.SeedSequence, pulse: Pulse) -> None:
        self._pulse = pulse
        self.modules = Modules(source.unpack())
        importing = Generators()
        importing.seed(seeds, _IMPORTING)
        with self.modules, importing.excusing_new_layers():
            self._controller = pulse.watching(build)(source, self.modules)
        runs_users_code = source.card is None or isinstance(source.card.architecture, str)
        self.moved_on_import = importing.moved() if runs_users_code else {}
        self.camera = image_size(self._controller)
        self.uncorrected = is_uncorrected(self._controller)
        self._lasting: list[object] = []
        self._modules_searched = -1

    def begin(self, batch: int, seeds: np.random.SeedSequence) -> Policy:
        """A policy for `batch` new episodes, whose every generator follows `seeds`."""
        self._has_drawn = False
        return adapted(self._controller, batch, partial(self._start, batch, seeds, []))

    def _start(self, batch: int, seeds: np.random.SeedSequence, earlier: list[Generators], scalar: bool) -> Policy:
        """`earlier` gathers the generators of each start of these episodes, since seeding again hides their draws."""
        self._has_drawn |= any(generators.moved() for generators in earlier)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)
        own = list(self.modules.own.values())
        if len(own) != self._modules_searched:
            self._lasting = held_generators([self._controller, *own], own)
            self._modules_searched = len(own)
        instances: list[Policy] = []

        def instance(kind: type, size: int) -> Policy:
            instances.append(self._pulse.watching(new_instance)(kind, size))
            return instances[-1]

        starting = Generators(self._lasting)
        starting.seed(seeds, _STARTING)
        with self.modules, starting.excusing_new_layers():
            policy = start(self._controller, batch, instance, scalar, self._pulse.watching)
        self._has_drawn |= bool(starting.moved())
        # Seeded again, since an instance that seeds itself would meet the same draws in every episode.
        holds_any = instances and held_generators(instances[:1], own)
        self._driving = Generators([*self._lasting, *(held_generators(instances, own) if holds_any else ())])
        self._driving.seed(seeds, _DRIVING)
        earlier.append(self._driving)
        return self.modules.around(policy)

    def has_drawn(self) -> bool:
        """Whether it has drawn a random number since `begin` was last called."""
        return self._has_drawn or bool(self._driving.moved())
