"""Reads what a controller returns: steering alone, or with pedals, an acceleration or a speed."""

import difflib
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats
from ..errors import ControllerError

MAX_STEER = math.radians(70)
STEER = ("steer",)
PEDALS = ("steer", "throttle", "brake")
ACCELERATION = ("steer", "acceleration")
SPEED = ("steer", "speed")
KEYS = ("steer", "throttle", "brake", "acceleration", "speed")

_LARGEST = float(np.finfo(np.float64).max)
_RANGES = {
    "steer": (-_LARGEST, _LARGEST, "a finite angle"),
    "throttle": (0.0, 1.0, "a throttle from 0 to 1"),
    "brake": (0.0, 1.0, "a brake from 0 to 1"),
    "acceleration": (-_LARGEST, _LARGEST, "a finite acceleration"),
    "speed": (0.0, _LARGEST, "a finite speed of 0 m/s or more"),
}
_NOT_DRIVEN = {  # attributes of carla.VehicleControl, which would otherwise be ignored
    "hand_brake": "use brake",
    "reverse": "the car only drives forwards",
    "manual_gear_shift": "on CARLA, choose the gear with sim.gear",
}
_FORMS = "a dict of steer, with throttle and brake, or acceleration, or speed"


class Command(NamedTuple):
    """What a controller asks of a batch of cars for one step."""

    keys: tuple[str, ...]  # STEER, PEDALS, ACCELERATION or SPEED
    values: Floats  # (keys, batch); the steering is in radians
    is_carlas_steer: bool = False  # the steering is CARLA's steer times 70 degrees

    @property
    def steer(self) -> Floats:
        angles: Floats = self.values[0]
        return angles

    def by_car(self) -> Floats:
        """The values as (batch, keys), or as (batch,) for steering alone."""
        return self.steer if self.keys == STEER else self.values.T

    def first_fault(self, moving: Bools) -> tuple[int, str, str] | None:
        """Find a moving car with an impossible value. Returns its row, the value, and what is needed in its place."""
        for index, key in enumerate(self.keys):
            values = self.values[index]
            low, high, needed = _RANGES[key]
            is_possible = np.isfinite(values) if low == -_LARGEST else (values >= low) & (values <= high)
            if np.count_nonzero(is_possible) < len(values) and (wrong := moving & ~is_possible).any():
                row = int(wrong.argmax())
                found = "NaN" if np.isnan(values[row]) else repr(float(values[row]))
                return row, found if self.keys == STEER else f"{key} = {found}", needed
        return None


def as_command(output: Any, batch: int, unit: str | None = None) -> Command:
    """Convert a controller's output, or refuse it. `unit` is the controller's `output` attribute, if it has one."""
    if isinstance(output, Command):
        return output
    if type(output) is np.ndarray and unit != "normalised":  # the usual case, and worth the short cut
        return Command(STEER, as_steering(output, batch)[None])
    is_object = hasattr(output, "steer") and not hasattr(output, "keys")
    if is_object:
        keys, values = _from_named(_attributes(output), batch)
    elif isinstance(output, Mapping) or hasattr(output, "steer"):
        keys, values = _from_named(dict(output), batch)
    else:
        keys, values = STEER, as_steering(output, batch)[None]
    is_carlas_steer = unit == "normalised" or (is_object and unit is None)
    if is_carlas_steer:
        values[0] *= MAX_STEER
    return Command(keys, values, is_carlas_steer)


def kind_of(names: Collection[Any]) -> tuple[str, ...]:
    """Work out which kind of command has these keys, or refuse them."""
    for name in names:
        if name not in KEYS:
            close = difflib.get_close_matches(str(name).lower(), KEYS, n=1, cutoff=0.5)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            raise ControllerError(f"it returned the unknown key {name!r}{hint}; return {_FORMS}")
    if "steer" not in names:
        raise ControllerError(f"it returned no 'steer'; return {_FORMS}")
    for kind in (STEER, PEDALS, ACCELERATION, SPEED):
        if all(name in kind for name in names):
            return kind
    others = " and ".join(name for name in names if name != "steer")
    raise ControllerError(f"it returned {others} together; return {_FORMS}")


def require_same_kind(first: Command, later: Command) -> None:
    """Refuse a controller that changes what it commands, between steps or between cars."""
    if first.keys != later.keys or first.is_carlas_steer != later.is_carlas_steer:
        was, now = (", ".join(each.keys) + " as an object" * each.is_carlas_steer for each in (first, later))
        raise ControllerError(f"it returned ({was}) at first, and then ({now}); return the same kind at every step")


def as_steering(output: Any, batch: int) -> Floats:
    """Convert a controller's output to (batch,) angles, or refuse it."""
    angles = _as_array(output)
    if angles.dtype.kind not in "fiu":
        found = "None" if output is None else f"values of type {angles.dtype}"
        raise ControllerError(f"it returned {found}; return steering angles in radians, or {_FORMS}")
    if angles.shape not in ((), (batch,), (batch, 1)):
        raise ControllerError(
            f"it returned shape {angles.shape} for {batch} car(s); return one angle each, ({batch},), or {_FORMS}"
        )
    return angles.astype(np.float64).reshape(batch) if angles.size == batch else np.full(batch, angles, np.float64)


def _attributes(output: Any) -> dict[str, Any]:
    """Read an object such as a `carla.VehicleControl`. A mistyped attribute is kept, so that it is refused."""
    for name, remedy in _NOT_DRIVEN.items():
        if np.any(getattr(output, name, False)):
            raise ControllerError(f"it set {name}, which is not supported: {remedy}")
    others = [name for name in getattr(output, "_fields", getattr(output, "__dict__", ())) if name not in KEYS]
    mistyped = [name for name in others if _resembles_a_missing_key(name, output)]
    found = {name: getattr(output, name, None) for name in (*KEYS, *mistyped)}
    return {name: value for name, value in found.items() if value is not None}


def _resembles_a_missing_key(name: str, output: Any) -> bool:
    missing = [key for key in KEYS if key[:2] == name[:2] and not hasattr(output, key)]
    return name not in _NOT_DRIVEN and bool(missing and difflib.get_close_matches(name, missing, cutoff=0.55))


def _from_named(named: Mapping[Any, Any], batch: int) -> tuple[tuple[str, ...], Floats]:
    """Return a command's keys and values. A pedal that is left out is not pressed."""
    keys = kind_of(named)
    values = np.zeros((len(keys), batch))
    for row, key in enumerate(keys):
        given = _as_array(named.get(key, 0.0))
        if given.dtype.kind not in ("fiub" if key in PEDALS[1:] else "fiu"):
            raise ControllerError(f"it returned {key} = {named[key]!r:.40}; return a number for each car")
        if given.shape not in ((), (batch,), (batch, 1)):
            raise ControllerError(f"it returned {key} of shape {given.shape} for {batch} car(s); return ({batch},)")
        values[row] = given.reshape(-1)
    return keys, values


def _as_array(output: Any) -> np.ndarray:
    if type(output) is np.ndarray:
        return output
    if np.ma.is_masked(output):
        output = output.astype(np.float64).filled(np.nan)
    return np.asarray(output.detach().cpu() if hasattr(output, "detach") else output)
