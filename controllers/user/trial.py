"""Tries a user's controller on the fixed observations, before any episode is spent on it.

The trial looks for whatever would tie one episode to another. It compares fresh loads of the controller, some under a
fake clock, to find which of its seeds are true constants. It then gives some cars extreme values of `obs.rng`, and
watches for a value of one car that reaches another.
"""

import math
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stlrisk.controllers.behaviour import Behaviour, Drawing, SeedingCall, SeedUse, agree, differing
from stlrisk.sim import ControllerError
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.commands import STEER
from stlrisk.sim.loop.streams import Kind, Streams
from stlrisk.sim.scene.draws import DrawSite

from .fake_clock import FakeClock
from .loaded_copy import LoadedCopy, Preparation
from .probe import CARS, OTHER_SEEDS, SEEDS
from .seeding import SEEDING, States
from .used_files import FileUse, refusal_of_kept_draws, set_aside

Load = Callable[[np.random.SeedSequence, SeedUse], LoadedCopy]
"""Runs the controller's code afresh, with its generators on the streams of these seeds."""

KEPT_OUTSIDE = "it did not draw the random numbers that it drew at first, so it keeps them in a file or a library"
_GLOBAL = ("python", "numpy", "torch")
_UNREPEATABLE = "it steered otherwise from one start to the next, before any episode"
_FEWEST_LOADS, _MOST_LOADS = 3, 40
_TIME_FOR_LOADS = 1.0  # s of CPU
EXTREME = 6.0  # standard deviations, which one draw in a billion exceeds
_EVEN, _ODD = slice(0, None, 2), slice(1, None, 2)
_MOST_STEERED_AT_START, _MOST_STEERED_IN_A_STEP = 1000, 8


class ProbeResult(NamedTuple):
    """What a copy did on the fixed observations."""

    copy: LoadedCopy
    answers: Floats
    seeds: dict[SeedingCall, str]
    drawn: list[States]
    after_init: States
    draw_sites: dict[int, DrawSite]


def _probed(copy: LoadedCopy, seeds: np.random.SeedSequence = SEEDS) -> ProbeResult:
    copy.after_init = {}
    found = copy.answers(seeds)
    after_init, copy.after_init = copy.after_init, None
    return ProbeResult(copy, found, copy.seeded_on_import | SEEDING.seen, copy.drawn(), after_init, copy.draw_sites())


def as_stored(found: Floats) -> tuple[float | None, ...]:
    """Flatten answers for JSON, which has no NaN."""
    return tuple(angle if np.isfinite(angle) else None for angle in found.ravel().tolist())


def try_out(copy: LoadedCopy, load: Load, files: FileUse, runs_users_code: bool) -> Behaviour:
    """Find out how an unused copy, loaded with SEEDS, behaves. Refuse it if its episodes plainly affect each other.

    The run itself is checked too, since it may reach code that the fixed observations do not.
    """
    if runs_users_code:
        import_module("scipy.special")  # `obs.rng` would import it, which is not the controller's doing
    modules_before = len(sys.modules)
    first = _probed(copy)
    has_imported = len(sys.modules) != modules_before  # a library may draw while it is imported
    command = copy.first_command
    assert command is not None
    _refuse_undefined_at_rest(first.answers, command.keys)
    clock = FakeClock(1)
    faked = _under_fake_clock(load, SeedUse(), clock) if runs_users_code else None
    seed_use = _find_seed_use(load, first, faked) if faked else SeedUse()
    settled = first if seed_use == SeedUse() else _probed(load(SEEDS, seed_use))
    may_draw = settled.drawn or first.drawn or copy.moved_on_import or seed_use.replaced
    if may_draw and (made := files.made_and_read()):
        _refuse_draws_kept_in(made, load, seed_use)
    if first.draw_sites and (made := files.made_and_read()):
        _refuse_values_kept_in(made, load, seed_use)
    behaviour = Behaviour(
        draws="while_driving" if settled.drawn else "never",
        camera=copy.camera,
        mount=copy.mount,
        uncorrected=copy.uncorrected or command.is_carlas_steer,
        commands_speed=command.keys != STEER,
        seeding=seed_use,
    )
    if faked and _keeps_draws_outside(first, faked, has_imported):
        return replace(behaviour, dependence=KEPT_OUTSIDE)
    is_suspect = faked and (clock.was_consulted or not agree(first.answers, faked.answers))
    if is_suspect and _varies_between_loads(load, seed_use, settled.answers):
        return replace(behaviour, dependence=_UNREPEATABLE)
    return _with_answers_and_draws(settled, load, behaviour)


def _with_answers_and_draws(first: ProbeResult, load: Load, behaviour: Behaviour) -> Behaviour:
    """Try one copy again and again, and add to `behaviour` its answers and when it draws random numbers."""
    copy = first.copy
    seed_use = behaviour.seeding
    keeps_an_unwatched_generator = copy.has_a_new_generator() and not seed_use.replaced
    again = _probed(copy)
    if keeps_an_unwatched_generator and again.drawn and _repeats_its_new_generator(load, seed_use):
        return replace(behaviour, dependence="it drew from a generator that it then kept for later episodes")
    is_repeated = first.answers.shape == again.answers.shape and np.allclose(
        first.answers, again.answers, rtol=1e-6, atol=1e-9, equal_nan=True
    )
    if not is_repeated and not agree(first.answers, _probed(load(SEEDS, seed_use)).answers):
        return replace(behaviour, dependence=_UNREPEATABLE)
    if not is_repeated and not _keeps_its_first_draws(first, again):
        raise ControllerError(
            "it answers the same observations differently the second time, so one episode would leak into the next. "
            "Keep its state in a class, set in __init__, and not in globals or class attributes"
        )
    could_share, sites = _use_of_obs_rng(first, load, seed_use) if first.draw_sites else (False, ())
    draws: Drawing = "never"
    if copy.moved_on_import and _draws_on_import(first.answers, load, seed_use):
        draws = "on_import"
    elif first.drawn or not agree(first.answers, _probed(copy, OTHER_SEEDS).answers):
        draws = "while_driving"
    elif could_share:
        draws = "could_share"
    elif any(_differs_alone(copy, first.answers[:, car], car) for car in range(CARS)):
        about_loops = ". A loop that draws from obs.rng must give a car the same turns whatever the others do"
        raise ControllerError(
            "its answer for one car depends on the other cars in the batch. Use each row on its own, "
            "or make it a class without `batched`, which gets one instance per episode. If it is written for one car, "
            "give it the attribute `scalar = True`. If it is a network with batch norm, call .eval() on it"
            + (about_loops if sites else "")
        )
    shared = _shared_draws_in_format_2(first, load, seed_use, draws)
    answers = as_stored(first.answers)
    return replace(behaviour, answers=answers, draws=draws, shared_draws_in_format_2=shared, draw_sites=sites)


def _keeps_its_first_draws(first: ProbeResult, again: ProbeResult) -> bool:
    """Whether a copy holds something new, and so drew otherwise the second time. Fresh copies cure that."""
    return bool(first.drawn) and first.drawn != again.drawn and first.copy.has_changed()


def _use_of_obs_rng(first: ProbeResult, load: Load, seed_use: SeedUse) -> tuple[bool, tuple[DrawSite, ...]]:
    """Find whether cars that drive together could share a value of `obs.rng`, and which values a search can choose.

    Extreme values also lead to the draws that only follow a rare one.
    """
    sites = list(first.draw_sites.values())
    keeps_something = first.copy.has_changed()
    copy = load(SEEDS, seed_use)

    def answers_with(prepare: Preparation) -> Floats:
        nonlocal keeps_something
        try:
            return copy.answers(prepare=prepare)
        finally:
            sites.extend(copy.draw_sites().values())
            keeps_something = keeps_something or copy.has_changed()

    return reaches_other_cars(answers_with, first.answers) or keeps_something, _worth_steering(sites)


def _repeats_its_new_generator(load: Load, seed_use: SeedUse) -> bool:
    """Whether a generator that it makes and keeps ends alike on other streams, as one does that is read from a file."""
    ends = []
    for seeds in (SEEDS, OTHER_SEEDS):
        copy = _probed(load(SEEDS, seed_use), seeds).copy
        states = [*copy.after_start.items(), *copy.generator_states().items()]
        ends.append({state for name, state in states if isinstance(name, int)})
    return bool(ends[0] & ends[1])


def _shared_draws_in_format_2(first: ProbeResult, load: Load, seed_use: SeedUse, draws: str) -> bool:
    """Whether format 2, which neither loaded it afresh nor undid its own seeds, let its episodes share a draw."""
    if seed_use.replaced:
        return True
    if draws == "never":
        return False
    if seed_use.checked or seed_use.fixed_by_init:
        own_seeds_left_alone = SeedUse(following=seed_use.checked)
        left_alone = _probed(load(SEEDS, own_seeds_left_alone))
        is_drawn_in_reset = bool(seed_use.fixed_by_init) and len(left_alone.drawn) != len(first.drawn)
        if is_drawn_in_reset or not agree(left_alone.answers, first.answers):
            return True
    if draws == "on_import" or not first.copy.has_changed():
        return False
    used = _probed(first.copy, OTHER_SEEDS)
    fresh = _probed(load(SEEDS, seed_use), OTHER_SEEDS)
    return used.drawn != fresh.drawn or not agree(used.answers, fresh.answers)


def _keeps_draws_outside(first: ProbeResult, later: ProbeResult, has_imported: bool) -> bool:
    """Whether a later load, which seeds nothing itself, left out draws that the first one made."""
    if later.seeds:
        return False
    if first.drawn:
        return not has_imported and _has_skipped_draws(first, later)
    return bool(first.draw_sites.keys() - later.draw_sites.keys())


def _has_skipped_draws(first: ProbeResult, later: ProbeResult) -> bool:
    """Whether a later load, on the same streams, left the global generators elsewhere than the first did."""
    one, other = ([stage.get(name) for stage in each.drawn for name in _GLOBAL] for each in (first, later))
    return any(one) and one != other


def _refuse_draws_kept_in(made: list[Path], load: Load, seed_use: SeedUse) -> None:
    """Refuse it if the files that it has made and read back stand in for draws from the episode's streams."""

    def drawn(seeds: np.random.SeedSequence, hidden: list[Path]) -> object:
        with ExitStack() as stack:
            set_aside(stack, hidden)
            copy = load(seeds, seed_use)
            return copy.moved_on_import, _probed(copy, seeds).drawn

    without = drawn(SEEDS, hidden=made)
    if without != drawn(SEEDS, hidden=[]) and without != drawn(OTHER_SEEDS, hidden=made):
        raise refusal_of_kept_draws(made)


def _refuse_values_kept_in(made: list[Path], load: Load, seed_use: SeedUse) -> None:
    """Refuse it if the files that it has made and read back stand in for values of `obs.rng`, even extreme ones."""

    def outcome(normal: float, hidden: list[Path]) -> object:
        with ExitStack() as stack:
            set_aside(stack, hidden)
            with suppress(Exception, SystemExit):
                copy = load(SEEDS, seed_use)
                return as_stored(copy.answers(prepare=with_extremes(normal))), copy.draw_sites()
        return None

    if any(outcome(normal, hidden=made) != outcome(normal, hidden=[]) for normal in (-EXTREME, EXTREME)):
        raise refusal_of_kept_draws(made)


def _refuse_undefined_at_rest(found: Floats, keys: tuple[str, ...]) -> None:
    at_rest, under_way = np.isfinite(found[:2]).reshape(2, CARS, -1)
    if under_way.all() and not at_rest.all():
        what = "angle" if keys == STEER else keys[at_rest.argmin() % len(keys)]
        raise ControllerError(
            f"it returned NaN or an infinite {what} at rest (v = 0), where every episode starts. If it divides by "
            "obs.v, use obs.curvature in place of obs.theta_t_dot / obs.v, or add a small speed to the divisor"
        )


def _draws_on_import(first: Floats, load: Load, seed_use: SeedUse) -> bool:
    """Whether importing it draws random numbers, judged on later loads, which import no library.

    Seeding moves a generator too, but always to the same place. The answers alone would miss a draw that seldom counts.
    """
    other = load(OTHER_SEEDS, seed_use)
    if other.moved_on_import and other.moved_on_import != load(SEEDS, seed_use).moved_on_import:
        return True
    return not agree(first, _probed(other).answers)


def _differs_alone(copy: LoadedCopy, together: Floats, car: int) -> bool:
    alone = copy.answers(car=car)[: len(together), 0]
    return bool(differing(alone, together[: len(alone)]).any())


def _under_fake_clock(load: Load, seed_use: SeedUse, clock: FakeClock) -> ProbeResult | None:
    """Try a fresh copy under a fake clock. If it fails, as on looking up its own process, fake the time alone."""
    for clock_only in (False, True):
        with suppress(Exception, SystemExit), clock.in_use(clock_only):
            return _probed(load(SEEDS, seed_use))
    return None


def _find_seed_use(load: Load, first: ProbeResult, faked: ProbeResult) -> SeedUse:
    """Find out how a controller seeds its generators. `first` and `faked` are fresh copies on the same streams."""
    seed_use = SeedUse()
    if faked.seeds:
        # Two more loads, since a seed of few values, such as the day of the week, may well come twice.
        others = filter(None, (_under_fake_clock(load, seed_use, FakeClock(number)) for number in (2, 3)))
        varying = frozenset(call for other in others for call in differing_seeds(faked.seeds, other.seeds))
        seed_use = SeedUse(replaced=varying)
        seed_use = replace(seed_use, replaced=seed_use.replaced | _serving_later_episodes(load, seed_use))
    elif not any(isinstance(name, int) for name in first.after_init):
        # A generator of its own would need the tests below: it may be a copy, or be seeded unseen by compiled code.
        return seed_use
    one, other = (_probed(load(seeds, seed_use), seeds) for seeds in (SEEDS, OTHER_SEEDS))
    alike = (name for name, state in one.after_init.items() if state and other.after_init.get(name) == state)
    following = differing_seeds(one.seeds, other.seeds)
    return replace(seed_use, checked=frozenset(faked.seeds), following=following, fixed_by_init=frozenset(alike))


def differing_seeds(one: dict[SeedingCall, str], other: dict[SeedingCall, str]) -> frozenset[SeedingCall]:
    return frozenset(call for call, seed in one.items() if other.get(call, seed) != seed)


def _serving_later_episodes(load: Load, seed_use: SeedUse) -> frozenset[SeedingCall]:
    """Find the seeds that only the first episode sets, for a generator that the next goes on drawing from.

    Every episode gets a fresh copy, so such a seed would give them all the same draws.
    """
    copy = load(SEEDS, seed_use)
    held_after_init = sum(isinstance(name, int) for name in _probed(copy).after_init)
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


def _varies_between_loads(load: Load, seed_use: SeedUse, expected: Floats) -> bool:
    """Whether any of many loads under fake clocks answers otherwise. One would miss a fault that most loads lack."""
    deadline = time.process_time() + _TIME_FOR_LOADS
    for count in range(_MOST_LOADS):
        if count >= _FEWEST_LOADS and time.process_time() > deadline:
            break
        result = _under_fake_clock(load, seed_use, FakeClock(4 + count))
        if result and not agree(result.answers, expected):
            return True
    return False


def with_extremes(normal: float, rows: slice = slice(None)) -> Preparation:
    """Give these cars this standard normal, or the uniform that matches it, at each site's first call in a step.

    Later calls are left alone, so that a loop which draws until a value is ordinary still ends.
    """

    def tamper(values: Floats, kind: Kind) -> None:
        values[rows] = normal if kind == "normal" else math.erfc(-normal / math.sqrt(2)) / 2

    return lambda streams: setattr(streams, "tamper", tamper)


class PickWatch:
    """A `Preparation` that notices when one car's value is taken from a batch's, as in `obs.rng.random()[0]`."""

    def __init__(self) -> None:
        self.has_seen_a_pick = False

    def __call__(self, streams: Streams) -> None:
        watch = self

        class Watched(np.ndarray):
            def __getitem__(self, index: Any) -> Any:
                first = index[0] if isinstance(index, tuple) and index else index
                has_cars_first = self.shape[:1] == (streams.batch,) and streams.batch not in self.shape[1:]
                is_numpys_doing = str(sys._getframe(1).f_globals.get("__name__")).startswith("numpy.")  # as in printing
                if isinstance(first, int | np.integer) and has_cars_first and not is_numpys_doing:
                    watch.has_seen_a_pick = True
                return super().__getitem__(index)

        streams.watch = lambda values: values.view(Watched)


def reaches_other_cars(answers_with: Callable[[Preparation], Floats], ordinary: Floats) -> bool:
    """Whether the controller picks out one car's values, or steers some cars by others'.

    Ordinary values would hide a shared one that seldom matters, such as a fault that strikes once in a thousand draws.
    `answers_with` repeats the episodes that gave `ordinary`. Both are (steps, cars, ...).
    """
    watch = PickWatch()
    with suppress(Exception, SystemExit):  # a library may refuse the watched arrays
        answers_with(watch)
    if watch.has_seen_a_pick:
        return True
    for normal in (-EXTREME, EXTREME):
        with suppress(Exception, SystemExit):  # it need not cope with extremes
            mixed = answers_with(with_extremes(normal, _EVEN))
            if _differ(mixed[:, _ODD], ordinary[:, _ODD]):
                return True
            if _differ(mixed[:, _EVEN], answers_with(with_extremes(normal))[:, _EVEN]):
                return True
    return False


def _differ(one: Floats, other: Floats) -> bool:
    """Compare the steps that both have."""
    return not agree(one[: len(other)], other[: len(one)])


def _worth_steering(seen: Iterable[DrawSite]) -> tuple[DrawSite, ...]:
    """Join what was seen of each call site, and keep as many of their values as a search can afford to choose."""
    joined: dict[int, DrawSite] = {}
    for site in seen:
        joined[site.name] = joined.get(site.name, site).joined(site)
    room = {True: _MOST_STEERED_AT_START, False: _MOST_STEERED_IN_A_STEP}
    widths = {}
    for site in sorted(joined.values(), key=lambda site: site.width):  # so that a wide one crowds out no other
        widths[site.name] = min(site.width, room[site.only_at_start])
        room[site.only_at_start] -= widths[site.name]
    return tuple(site._replace(width=widths[name]) for name, site in joined.items() if widths[name])
