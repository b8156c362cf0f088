"""Finds out which of a controller's seeds are true constants, by comparing fresh loads of it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stlrisk.controllers.behaviour import SeedingCall, SeedingHabits, agree
from stlrisk.sim.arrays import Floats
from stlrisk.sim.scene.draws import DrawSite

from ..probe import OTHER_SEEDS, SEEDS
from ..randomness.disguise import Disguise
from ..randomness.generators import States
from ..randomness.seeding import SEEDING
from .loaded_copy import LoadedCopy

Load = Callable[[np.random.SeedSequence, SeedingHabits], LoadedCopy]

_FEWEST_LOADS, _MOST_LOADS = 3, 40
_TIME_FOR_LOADS = 1.0  # s of CPU


class ProbeResult(NamedTuple):
    """What a copy did on the fixed observations."""

    copy: LoadedCopy
    answers: Floats
    seeds: dict[SeedingCall, str]
    drawn: list[States]
    after_init: States
    draw_sites: dict[int, DrawSite]


def probed(copy: LoadedCopy, seeds: np.random.SeedSequence = SEEDS) -> ProbeResult:
    copy.after_init = {}
    found = copy.answers(seeds)
    after_init, copy.after_init = copy.after_init, None
    return ProbeResult(copy, found, copy.seeded_on_import | SEEDING.seen, copy.drawn(), after_init, copy.draw_sites())


def in_disguise(load: Load, habits: SeedingHabits, disguise: Disguise) -> ProbeResult | None:
    """Try a fresh copy in disguise. If it fails, as on looking up its own process, try with only the clock changed."""
    for clock_only in (False, True):
        with suppress(Exception, SystemExit), disguise.worn(clock_only):
            return probed(load(SEEDS, habits))
    return None


def seeding_habits(load: Load, first: ProbeResult, disguised: ProbeResult) -> SeedingHabits:
    """Find out how a controller seeds its generators. `first` and `disguised` are fresh copies on the same streams."""
    habits = SeedingHabits()
    if disguised.seeds:
        # Two more loads, since a seed of few values, such as the day of the week, may well come twice.
        others = filter(None, (in_disguise(load, habits, Disguise(number)) for number in (2, 3)))
        varying = frozenset(call for other in others for call in differing_seeds(disguised.seeds, other.seeds))
        habits = SeedingHabits(replaced=varying)
        habits = replace(habits, replaced=habits.replaced | _serving_later_episodes(load, habits))
    elif not any(isinstance(name, int) for name in first.after_init):
        # A generator of its own would need the tests below: it may be a copy, or be seeded unseen by compiled code.
        return habits
    one, other = (probed(load(seeds, habits), seeds) for seeds in (SEEDS, OTHER_SEEDS))
    alike = (name for name, state in one.after_init.items() if state and other.after_init.get(name) == state)
    following = differing_seeds(one.seeds, other.seeds)
    return replace(habits, checked=frozenset(disguised.seeds), following=following, fixed_by_init=frozenset(alike))


def differing_seeds(one: dict[SeedingCall, str], other: dict[SeedingCall, str]) -> frozenset[SeedingCall]:
    return frozenset(call for call, seed in one.items() if other.get(call, seed) != seed)


def _serving_later_episodes(load: Load, habits: SeedingHabits) -> frozenset[SeedingCall]:
    """Find the seeds that only the first episode sets, for a generator that the next goes on drawing from.

    Every episode gets a fresh copy, so such a seed would give them all the same draws.
    """
    copy = load(SEEDS, habits)
    held_after_init = sum(isinstance(name, int) for name in probed(copy).after_init)
    at_first = set(SEEDING.seen)
    keeps_a_new_one = copy.has_a_new_generator() or copy.resettable_generators() > held_after_init
    copy.answers()
    by_each_init = copy.seeded_by_init
    drawn = copy.drawn()
    copy.answers(reuse=True)
    drawn_from = {"own" if isinstance(name, int) else name for stage in drawn + copy.drawn() for name in stage}
    if not keeps_a_new_one:
        drawn_from.discard("own")
    return frozenset(call for call in at_first - by_each_init - set(SEEDING.seen) if call.kind in drawn_from)


def varies_between_loads(load: Load, habits: SeedingHabits, expected: Floats) -> bool:
    """Whether any of many loads in disguise answers otherwise. One load would miss a fault that most loads lack."""
    deadline = time.process_time() + _TIME_FOR_LOADS
    for count in range(_MOST_LOADS):
        if count >= _FEWEST_LOADS and time.process_time() > deadline:
            break
        result = in_disguise(load, habits, Disguise(4 + count))
        if result and not agree(result.answers, expected):
            return True
    return False
