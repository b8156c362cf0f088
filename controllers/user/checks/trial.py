"""Tries a user's controller on the fixed observations, before any episode is spent on it."""

import sys
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from stlrisk.controllers.behaviour import Behaviour, Drawing, SeedingHabits, agree, differing
from stlrisk.sim import ControllerError
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.commands import STEER
from stlrisk.sim.scene.draws import DrawSite

from ..probe import CARS, OTHER_SEEDS, SEEDS
from ..randomness.disguise import Disguise
from ..used_files import FileUse, refusal_of_kept_draws, set_aside
from .habits import Load, ProbeResult, in_disguise, probed, seeding_habits, varies_between_loads
from .loaded_copy import LoadedCopy
from .shared_draws import EXTREME, Preparation, reaches_other_cars, with_extremes, worth_steering

KEPT_OUTSIDE = "it did not draw the random numbers that it drew at first, so it keeps them in a file or a library"
_GLOBAL = ("python", "numpy", "torch")
_UNREPEATABLE = "it steered otherwise from one start to the next, before any episode"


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
    first = probed(copy)
    has_imported = len(sys.modules) != modules_before  # a library may draw while it is imported
    command = copy.first_command
    assert command is not None
    _refuse_undefined_at_rest(first.answers, command.keys)
    disguise = Disguise(1)
    disguised = in_disguise(load, SeedingHabits(), disguise) if runs_users_code else None
    habits = seeding_habits(load, first, disguised) if disguised else SeedingHabits()
    settled = first if habits == SeedingHabits() else probed(load(SEEDS, habits))
    may_draw = settled.drawn or first.drawn or copy.moved_on_import or habits.replaced
    if may_draw and (made := files.made_and_read()):
        _refuse_draws_kept_in(made, load, habits)
    if first.draw_sites and (made := files.made_and_read()):
        _refuse_values_kept_in(made, load, habits)
    behaviour = Behaviour(
        draws="while_driving" if settled.drawn else "never",
        camera=copy.camera,
        mount=copy.mount,
        uncorrected=copy.uncorrected or command.is_carlas_steer,
        commands_speed=command.keys != STEER,
        seeding=habits,
    )
    if disguised and not has_imported and not disguised.seeds and _has_skipped_draws(first, disguised):
        return replace(behaviour, dependence=KEPT_OUTSIDE)
    if disguised and not disguised.seeds and first.draw_sites.keys() - disguised.draw_sites.keys() and not first.drawn:
        return replace(behaviour, dependence=KEPT_OUTSIDE)
    is_suspect = disguised and (disguise.was_consulted or not agree(first.answers, disguised.answers))
    if is_suspect and varies_between_loads(load, habits, settled.answers):
        return replace(behaviour, dependence=_UNREPEATABLE)
    return _with_answers_and_draws(settled, load, behaviour)


def _with_answers_and_draws(first: ProbeResult, load: Load, behaviour: Behaviour) -> Behaviour:
    """Try one copy again and again, and add to `behaviour` its answers and when it draws random numbers."""
    copy = first.copy
    habits = behaviour.seeding
    keeps_an_unwatched_generator = copy.has_a_new_generator() and not habits.replaced
    again = probed(copy)
    if keeps_an_unwatched_generator and again.drawn and _repeats_its_new_generator(load, habits):
        return replace(behaviour, dependence="it drew from a generator that it then kept for later episodes")
    is_repeated = first.answers.shape == again.answers.shape and np.allclose(
        first.answers, again.answers, rtol=1e-6, atol=1e-9, equal_nan=True
    )
    if not is_repeated and not agree(first.answers, probed(load(SEEDS, habits)).answers):
        return replace(behaviour, dependence=_UNREPEATABLE)
    if not is_repeated and not (first.drawn and first.drawn != again.drawn and copy.has_changed()):
        raise ControllerError(
            "it answers the same observations differently the second time, so one episode would leak into the next. "
            "Keep its state in a class, set in __init__, and not in globals or class attributes"
        )
    could_share, sites = _use_of_obs_rng(first, load, habits) if first.draw_sites else (False, ())
    draws: Drawing = "never"
    if copy.moved_on_import and _draws_on_import(first.answers, load, habits):
        draws = "on_import"
    elif first.drawn or not agree(first.answers, probed(copy, OTHER_SEEDS).answers):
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
    shared = bool(habits.replaced) or (draws != "never" and _shared_draws_in_format_2(first, load, habits, draws))
    answers = as_stored(first.answers)
    return replace(behaviour, answers=answers, draws=draws, shared_draws_in_format_2=shared, draw_sites=sites)


def _use_of_obs_rng(first: ProbeResult, load: Load, habits: SeedingHabits) -> tuple[bool, tuple[DrawSite, ...]]:
    """Find whether cars that drive together could share a value of `obs.rng`, and which values a search can choose.

    Extreme values also lead to the draws that only follow a rare one.
    """
    sites = list(first.draw_sites.values())
    keeps_something = first.copy.has_changed()
    copy = load(SEEDS, habits)

    def answers_with(prepare: Preparation) -> Floats:
        nonlocal keeps_something
        try:
            return copy.answers(prepare=prepare)
        finally:
            sites.extend(copy.draw_sites().values())
            keeps_something = keeps_something or copy.has_changed()

    return reaches_other_cars(answers_with, first.answers) or keeps_something, worth_steering(sites)


def _repeats_its_new_generator(load: Load, habits: SeedingHabits) -> bool:
    """Whether a generator that it makes and keeps ends alike on other streams, as one does that is read from a file."""
    ends = []
    for seeds in (SEEDS, OTHER_SEEDS):
        copy = probed(load(SEEDS, habits), seeds).copy
        states = [*copy.after_start.items(), *copy.generator_states().items()]
        ends.append({state for name, state in states if isinstance(name, int)})
    return bool(ends[0] & ends[1])


def _shared_draws_in_format_2(first: ProbeResult, load: Load, habits: SeedingHabits, draws: str) -> bool:
    """Whether format 2, which neither loaded it afresh nor undid its own seeds, let its episodes share a draw."""
    if habits.checked or habits.fixed_by_init:
        own_seeds_left_alone = SeedingHabits(following=habits.checked)
        left_alone = probed(load(SEEDS, own_seeds_left_alone))
        is_drawn_in_reset = bool(habits.fixed_by_init) and len(left_alone.drawn) != len(first.drawn)
        if is_drawn_in_reset or not agree(left_alone.answers, first.answers):
            return True
    if draws == "on_import" or not first.copy.has_changed():
        return False
    used = probed(first.copy, OTHER_SEEDS)
    fresh = probed(load(SEEDS, habits), OTHER_SEEDS)
    return used.drawn != fresh.drawn or not agree(used.answers, fresh.answers)


def _has_skipped_draws(first: ProbeResult, later: ProbeResult) -> bool:
    """Whether a later load, on the same streams, left the global generators elsewhere than the first did."""
    one, other = ([stage.get(name) for stage in each.drawn for name in _GLOBAL] for each in (first, later))
    return any(one) and one != other


def _refuse_draws_kept_in(made: list[Path], load: Load, habits: SeedingHabits) -> None:
    """Refuse it if the files that it has made and read back stand in for draws from the episode's streams."""

    def drawn(seeds: np.random.SeedSequence, hidden: list[Path]) -> object:
        with ExitStack() as stack:
            set_aside(stack, hidden)
            copy = load(seeds, habits)
            return copy.moved_on_import, probed(copy, seeds).drawn

    without = drawn(SEEDS, hidden=made)
    if without != drawn(SEEDS, hidden=[]) and without != drawn(OTHER_SEEDS, hidden=made):
        raise refusal_of_kept_draws(made)


def _refuse_values_kept_in(made: list[Path], load: Load, habits: SeedingHabits) -> None:
    """Refuse it if the files that it has made and read back stand in for values of `obs.rng`, even extreme ones."""

    def outcome(normal: float, hidden: list[Path]) -> object:
        with ExitStack() as stack:
            set_aside(stack, hidden)
            with suppress(Exception, SystemExit):
                copy = load(SEEDS, habits)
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


def _draws_on_import(first: Floats, load: Load, habits: SeedingHabits) -> bool:
    """Whether importing it draws random numbers, judged on later loads, which import no library.

    Seeding moves a generator too, but always to the same place. The answers alone would miss a draw that seldom counts.
    """
    other = load(OTHER_SEEDS, habits)
    if other.moved_on_import and other.moved_on_import != load(SEEDS, habits).moved_on_import:
        return True
    return not agree(first, probed(other).answers)


def _differs_alone(copy: LoadedCopy, together: Floats, car: int) -> bool:
    alone = copy.answers(car=car)[: len(together), 0]
    return bool(differing(alone, together[: len(alone)]).any())
