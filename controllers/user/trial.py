"""Tries a user's controller on a few made-up observations, before any episode is spent on it."""

import random
import sys
from collections.abc import Callable

import numpy as np

from stlrisk.sim import Controller, ControllerError, Observation
from stlrisk.sim.arrays import Floats
from stlrisk.sim.controller import as_steering, image_size, start

_CARS, _STEPS = 3, 6


def observations(camera: tuple[int, int] | None) -> list[Observation]:
    rng = np.random.default_rng(0)
    steps = []
    for step in range(_STEPS):
        c_e, theta_e, v, d, turn = rng.uniform(
            (-1.5, -0.4, 3, -17, -0.15), (1.5, 0.4, 6, -10, 0.15), (_CARS, 5)
        ).T.copy()
        image = rng.integers(0, 256, (_CARS, *camera, 3), np.uint8) if camera else None
        steps.append(Observation(c_e, theta_e, v, d, turn, np.tile([6.2, 0.0], (_CARS, 1)), step * 0.05, 0.05, image))
    return steps


def agree(a: Floats, b: Floats) -> bool:
    return bool(np.allclose(a, b, rtol=1e-4, atol=1e-5, equal_nan=True))


def seed_global_generators(seed: int) -> None:
    """For controllers that draw random numbers the usual way."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


def _replay(controller: Controller, seed: int = 0, car: int | None = None) -> Floats:
    seed_global_generators(seed)
    size = _CARS if car is None else 1
    policy = start(controller, size)
    steps = observations(image_size(controller))
    return np.array([as_steering(policy(obs if car is None else obs.row(car)), size) for obs in steps])


def try_out(load: Callable[[], Controller]) -> str | None:
    """Raise if the controller is broken or lets one episode affect another. Warns if it cannot be repeated."""
    controller = load()
    first, again = _replay(controller), _replay(controller)
    if not np.allclose(first, again, 1e-6, 1e-9, True):
        if not agree(first, _replay(load())):
            return "draws random numbers that the seed does not control, so its results cannot be repeated exactly"
        raise ControllerError(
            "it answers the same observations differently the second time, so one episode would leak into the next. "
            "Keep its state in a class, set in __init__, and not in globals or class attributes"
        )
    is_random = not agree(first, _replay(controller, seed=1))
    if not is_random and not agree(first, np.hstack([_replay(controller, car=car) for car in range(_CARS)])):
        raise ControllerError(
            "its answer for one car depends on the other cars in the batch. Use each row on its own, "
            "or make it a class without `batched`, which gets one instance per episode"
        )
    return None
