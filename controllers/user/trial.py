"""Tries a user's controller on the fixed observations, before any episode is spent on it."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from stlrisk.sim import ControllerError
from stlrisk.sim.arrays import Floats
from stlrisk.sim.controller import as_steering

from ..source import Behaviour, agree, differing
from .copies import Copy
from .probe import CARS, ORDINARY_STEPS, observations

SEEDS = np.random.SeedSequence(0)
OTHER_SEEDS = np.random.SeedSequence(1)


def answers(copy: Copy, seeds: np.random.SeedSequence = SEEDS, car: int | None = None) -> Floats:
    """(steps, cars), for all the cars together or one alone. They end where the controller refuses a later step."""
    batch = CARS if car is None else 1
    steps = observations(copy.camera)  # first, since making their generator counts as a draw
    policy = copy.begin(batch, seeds)
    found = []
    for step, obs in enumerate(steps):
        try:
            with np.errstate(all="ignore"):
                found.append(as_steering(policy(obs if car is None else obs.row(car)), batch))
        except (Exception, SystemExit):
            if step < ORDINARY_STEPS:
                raise
            break
    return np.array(found)


def as_stored(found: Floats) -> tuple[float | None, ...]:
    """Answers as JSON can hold them."""
    return tuple(angle if np.isfinite(angle) else None for angle in found.ravel().tolist())


def try_out(copy: Copy, load: Callable[[np.random.SeedSequence], Copy]) -> Behaviour:
    """How `copy`, which is unused and was loaded with SEEDS, behaves. Raises if its episodes plainly affect each other.

    This only spares a run that is sure to get no verdict. The check that counts is made on the run itself.
    """
    first = answers(copy)
    has_drawn = copy.has_drawn()
    _refuse_undefined_at_rest(first)
    again = answers(copy)
    if first.shape != again.shape or not np.allclose(first, again, rtol=1e-6, atol=1e-9, equal_nan=True):
        if not agree(first, answers(load(SEEDS))):
            return Behaviour(None, "while_driving" if has_drawn else "never", copy.camera, copy.uncorrected)
        raise ControllerError(
            "it answers the same observations differently the second time, so one episode would leak into the next. "
            "Keep its state in a class, set in __init__, and not in globals or class attributes"
        )
    draws: Literal["never", "while_driving", "on_import"] = "never"
    if copy.moved_on_import and _draws_on_import(first, load):
        draws = "on_import"
    elif has_drawn or not agree(first, answers(copy, OTHER_SEEDS)):
        draws = "while_driving"
    elif any(_differs_alone(copy, first[:, car], car) for car in range(CARS)):
        raise ControllerError(
            "its answer for one car depends on the other cars in the batch. Use each row on its own, "
            "or make it a class without `batched`, which gets one instance per episode. If it is written for one car, "
            "give it the attribute `scalar = True`"
        )
    return Behaviour(as_stored(first), draws, copy.camera, copy.uncorrected)


def _refuse_undefined_at_rest(found: Floats) -> None:
    at_rest, under_way = np.isfinite(found[:2])
    if under_way.all() and not at_rest.all():
        raise ControllerError(
            "it returned NaN or an infinite angle at rest (v = 0), where every episode starts. If it divides by obs.v, "
            "use obs.curvature in place of obs.theta_t_dot / obs.v, or add a small speed to the divisor"
        )


def _draws_on_import(first: Floats, load: Callable[[np.random.SeedSequence], Copy]) -> bool:
    """Judged on later loads, which import no library. Seeding a generator moves it too, but always to the same place.

    The answers alone would miss a draw that seldom matters.
    """
    other = load(OTHER_SEEDS)
    if other.moved_on_import and other.moved_on_import != load(SEEDS).moved_on_import:
        return True
    return not agree(first, answers(other))


def _differs_alone(copy: Copy, together: Floats, car: int) -> bool:
    alone = answers(copy, car=car)[: len(together), 0]
    return bool(differing(alone, together[: len(alone)]).any())
