"""The controller protocol: observations in, steering angles out."""

import functools
import inspect
import math
import os
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ControllerError
from .observation import Observation as Observation

STATES = ("c_e", "theta_e", "v", "d", "theta_t_dot")
MAX_STEER = math.radians(70)
DEFAULT_IMAGE = (16, 32)


Policy = Callable[[Observation], Any]
Controller = Policy | type
"""A function without memory, or a class whose instances are called and may remember."""


def image_size(controller: Controller) -> tuple[int, int] | None:
    """The (height, width) that a controller asks for with its `camera` attribute."""
    wanted = getattr(controller, "camera", None)
    if wanted is None or isinstance(wanted, bool):
        return DEFAULT_IMAGE if wanted else None
    size = tuple(wanted) if isinstance(wanted, tuple | list) else ()
    if len(size) != 2 or not all(isinstance(n, int) and 2 <= n <= 1024 for n in size):
        raise ControllerError(f"camera must be True or (height, width), each 2 to 1024 pixels, not {wanted!r}")
    return size


def is_uncorrected(controller: Controller) -> bool:
    """Whether the controller's `output` says that it returns CARLA's steer, as a fraction or times 70 degrees."""
    output = getattr(controller, "output", None)
    return isinstance(output, str) and output in ("normalised", "uncorrected")


def _new_instance(kind: type, batch: int) -> Policy:
    policy: Policy = kind()
    reset(policy, batch)
    return policy


def reset(policy: Policy, batch: int) -> None:
    """Call the policy's `reset()` or `reset(batch)`, if it has one."""
    method = getattr(policy, "reset", None)
    if method and inspect.signature(method).parameters:
        method(batch)
    elif method:
        method()


def with_arguments_bound(controller: Controller) -> Controller:
    """Turn a `functools.partial` of a class into a class that needs no arguments. Leave other controllers alone."""
    if not isinstance(controller, functools.partial) or not isinstance(controller.func, type):
        return controller
    kind: Any = controller.func
    bound = functools.partialmethod(kind.__init__, *controller.args, **controller.keywords)
    return type(kind.__name__, (kind,), {**vars(controller), "__init__": bound, "__module__": kind.__module__})


def start(
    controller: Controller,
    batch: int,
    instance: Callable[[type, int], Policy] = _new_instance,
    scalar: bool = False,
    watch: Callable[[Policy], Policy] = lambda policy: policy,
) -> Policy:
    """Start the controller on `batch` new episodes, and return the function that steers them.

    A class gets one instance per episode, so its state cannot leak. One that says `batched = True` keeps a value per
    row itself, and gets one instance for the batch. With `scalar`, each call has one car's plain numbers. `watch` wraps
    whatever is called.
    """
    if not isinstance(controller, type):
        policy = _car_by_car([watch(controller)] * batch, scalar) if scalar else watch(controller)
    elif getattr(controller, "batched", False) and not scalar:
        policy = watch(instance(controller, batch))
    else:
        policy = _car_by_car([watch(instance(controller, 1)) for _ in range(batch)], scalar)
    if is_uncorrected(controller) and getattr(controller, "output", None) == "normalised":
        return lambda obs: MAX_STEER * as_steering(policy(obs), batch)
    return policy


def _car_by_car(policies: Sequence[Policy], scalar: bool) -> Policy:
    one_car = Observation.car if scalar else Observation.row

    def steer(obs: Observation) -> Floats:
        angles = np.zeros(len(policies))
        for i, policy in enumerate(policies):
            if obs.moving is None or obs.moving[i]:
                angles[i] = as_steering(policy(one_car(obs, i)), 1)[0]
        return angles

    return steer


def started_by(begin: Callable[[int], Policy], size: tuple[int, int] | None, uncorrected: bool = False) -> Controller:
    """Make a controller that gets each batch's policy from `begin(batch)`, and sees images of this size."""

    class Started:
        batched = True
        camera = size
        output = "uncorrected" if uncorrected else "radians"

        def reset(self, batch: int) -> None:
            self._policy = begin(batch)

        def __call__(self, obs: Observation) -> Any:
            return self._policy(obs)

    return Started


def as_steering(output: Any, batch: int) -> Floats:
    """Convert a controller's output to (batch,) angles, or refuse it."""
    if np.ma.is_masked(output):
        output = output.astype(np.float64).filled(np.nan)
    angles = np.asarray(output.detach().cpu() if hasattr(output, "detach") else output)
    if angles.dtype.kind not in "fiu":
        found = "None" if output is None else f"values of type {angles.dtype}"
        raise ControllerError(f"it returned {found}; return steering angles in radians")
    if angles.shape not in ((), (batch,), (batch, 1)):
        raise ControllerError(f"it returned shape {angles.shape} for {batch} car(s); return one angle each, ({batch},)")
    return np.full(batch, angles.reshape(-1), dtype=np.float64)


def describe(error: BaseException) -> str:
    """Describe an exception from a user's code in one line, with the place in their file."""
    if isinstance(error, ControllerError):
        return str(error)
    package = Path(__file__).parents[2]
    skipped = ("<", *(str(package / folder) + os.sep for folder in ("sim", "controllers", "experiments")))
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [f for f in frames if not f.filename.startswith(skipped) and "site-packages" not in f.filename]
    where = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    lines = str(error).strip().splitlines() or [""]
    text = lines[-1] if "Traceback" in str(error) else " ".join(line.strip() for line in lines)
    return f"{type(error).__name__}: {text[:400]}{where}"
