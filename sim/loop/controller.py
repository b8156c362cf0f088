"""The controller protocol: observations in, commands out."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from ..errors import ControllerError, SimError
from ..kit import faults
from ..scene.mount import Mount
from .commands import MAX_STEER as MAX_STEER
from .commands import STEER, Command, as_command, require_same_kind
from .observation import Observation as Observation

STATES = ("c_e", "theta_e", "v", "d", "theta_t_dot")
DEFAULT_IMAGE = (16, 32)
ATTRIBUTES = ("camera", "camera_mount", "output", "scalar", "batched")
"""By these, a controller says how it is to be driven."""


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


def mount_of(controller: Controller) -> Mount | None:
    """Where a controller's `camera_mount` attribute puts its camera, if it has one."""
    wanted = getattr(controller, "camera_mount", None)
    if wanted is None:
        return None
    if image_size(controller) is None:
        raise ControllerError("it has a camera_mount but no camera; add `camera = True`, or (height, width)")
    if isinstance(wanted, Mount):
        return wanted
    names = [each.name for each in fields(Mount)]
    if not isinstance(wanted, Mapping):
        raise ControllerError(f"camera_mount must be a dict with any of {', '.join(names)}, not {wanted!r:.60}")
    for name, value in wanted.items():
        if name not in names:
            raise ControllerError(f"camera_mount has the unknown key {name!r}; choose from {', '.join(names)}")
        if not isinstance(value, Real):
            raise ControllerError(f"camera_mount.{name} must be a number, not {value!r:.60}")
    try:
        return Mount(**{name: float(value) for name, value in wanted.items()})
    except SimError as error:
        raise ControllerError(str(error)) from None


def _unit(controller: Controller) -> str | None:
    output = getattr(controller, "output", None)
    return output if isinstance(output, str) and output in ("radians", "normalised", "uncorrected") else None


def is_uncorrected(controller: Controller) -> bool:
    """Whether the controller's `output` says that it returns CARLA's steer, as a fraction or times 70 degrees."""
    return _unit(controller) in ("normalised", "uncorrected")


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
    """Start the controller on `batch` new episodes, and return the function that gives their `Command`.

    A class gets one instance per episode, so its state cannot leak. One that says `batched = True` keeps a value per
    row itself, and gets one instance for the batch. With `scalar`, each call has one car's plain numbers. `watch` wraps
    whatever is called.
    """
    unit = _unit(controller)
    if not isinstance(controller, type):
        policy = watch(controller)
        if scalar:
            return _car_by_car([policy] * batch, scalar, unit)
    elif getattr(controller, "batched", False) and not scalar:
        policy = watch(instance(controller, batch))
    else:
        return _car_by_car([watch(instance(controller, 1)) for _ in range(batch)], scalar, unit)
    return lambda obs: as_command(policy(_with_draws_begun(obs)), batch, unit)


def _with_draws_begun(obs: Observation) -> Observation:
    """Put `obs.rng` at the start of the observation's step, so that one which is shown again draws the same again."""
    if streams := getattr(obs.rng, "streams", None):
        streams.begin_step(round(obs.t / obs.dt))
    return obs


def _car_by_car(policies: Sequence[Policy], scalar: bool, unit: str | None) -> Policy:
    one_car = Observation.car if scalar else Observation.row

    def command(obs: Observation) -> Command:
        obs = _with_draws_begun(obs)
        whole = None
        takes_plain_angles = False
        for i, policy in enumerate(policies):
            if obs.moving is not None and not obs.moving[i]:
                continue
            output = policy(one_car(obs, i))
            if whole and takes_plain_angles and _is_one_angle(output):  # the usual case, and worth the short cut
                whole.values[0, i : i + 1] = output
                continue
            own = as_command(output, 1, unit)
            whole = whole or own._replace(values=np.zeros((len(own.keys), len(policies))))
            require_same_kind(whole, own)
            whole.values[:, i] = own.values[:, 0]
            takes_plain_angles = own.keys == STEER and not own.is_carlas_steer
        return whole or Command(STEER, np.zeros((1, len(policies))))

    return command


def _is_one_angle(output: Any) -> bool:
    is_array_of_one = type(output) is np.ndarray and output.shape == (1,) and output.dtype.kind == "f"
    return is_array_of_one or isinstance(output, float)


def started_by(
    begin: Callable[[int], Policy], size: tuple[int, int] | None, uncorrected: bool = False, mount: Mount | None = None
) -> Controller:
    """Make a controller that gets each batch's policy from `begin(batch)`, and sees images of this size."""

    class Started:
        batched = True
        camera = size
        camera_mount = mount
        output = "uncorrected" if uncorrected else "radians"

        def reset(self, batch: int) -> None:
            self._policy = begin(batch)

        def __call__(self, obs: Observation) -> Any:
            return self._policy(obs)

    return Started


def describe(error: BaseException) -> str:
    """Describe an exception from a user's code in one line, with the place in their file."""
    return str(error) if isinstance(error, ControllerError) else faults.describe(error)
