"""`obs.rng`: random numbers for a batch of cars, asked for as from NumPy's `Generator`."""

import functools
import hashlib
import itertools
import math
import operator
import sys
from collections.abc import Sequence
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..errors import ControllerError
from .streams import Kind, Streams

Size = int | Sequence[int] | None
_METHODS = "normal, standard_normal, uniform, random, exponential, integers and choice"
_MOST_INTEGERS = 2**40  # so that a uniform of 52 bits makes them equally likely


class WrongShape(ValueError):
    """A draw was asked for that has not one row for each car."""


class CarGenerator:
    """Gives each car values from its own episode's stream. The methods mean what those of NumPy's `Generator` do.

    They differ in one way: a result always has one row for each car. So without `size` it is (batch,), and a `size` or
    an array of parameters must have the batch axis first. For a `scalar` controller there is no batch axis.
    """

    __slots__ = ("_has_batch_axis", "_row", "streams")

    def __init__(self, streams: Streams | None = None, row: int | None = None, has_batch_axis: bool = True) -> None:
        self.streams = streams
        self._row = row  # None for the whole batch
        self._has_batch_axis = has_batch_axis

    def random(self, size: Size = None, dtype: DTypeLike | None = None) -> Any:
        """Uniform from 0 up to 1."""
        values = self._draw("uniform", size)
        if dtype is None:
            return values
        kind = np.dtype(dtype).type
        return np.minimum(values.astype(kind), np.nextafter(kind(1), kind(0)))

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None) -> Any:
        """Uniform from `low` up to `high`."""
        low, high = _as_parameter(low), _as_parameter(high)
        return low + (high - low) * self._draw("uniform", size, low, high)

    def standard_normal(self, size: Size = None, dtype: DTypeLike | None = None) -> Any:
        """Normal, with mean 0 and standard deviation 1."""
        values = self._draw("normal", size)
        return values if dtype is None else values.astype(dtype)

    def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Any:
        """Normal, with mean `loc` and standard deviation `scale`."""
        loc, scale = _as_parameter(loc), _as_scale(scale)
        return loc + scale * self._draw("normal", size, loc, scale)

    def exponential(self, scale: ArrayLike = 1.0, size: Size = None) -> Any:
        """Exponential, with mean `scale`."""
        scale = _as_scale(scale)
        return -scale * np.log1p(-self._draw("uniform", size, scale))

    def integers(
        self,
        low: ArrayLike,
        high: ArrayLike | None = None,
        size: Size = None,
        dtype: DTypeLike = np.int64,
        endpoint: bool = False,
    ) -> Any:
        """Whole numbers from `low` up to `high`, which only `endpoint` includes. Without `high`, from 0 up to `low`."""
        least, limit = (np.asarray(each, np.float64) for each in ((0, low) if high is None else (low, high)))
        choices = limit - least + endpoint
        if not ((choices >= 1) & (choices <= _MOST_INTEGERS) & (least % 1 == 0) & (limit % 1 == 0)).all():
            raise ValueError("obs.rng.integers needs whole numbers with low below high, and at most 2**40 apart")
        return (least + np.floor(choices * self._draw("uniform", size, choices))).astype(dtype)

    def choice(self, a: ArrayLike, size: Size = None, replace: bool = True, p: ArrayLike | None = None) -> Any:
        """One of the items of `a`, or of `range(a)`. Their chances `p` are (items,), or (batch, items) for each car."""
        items = np.asarray(a) if np.ndim(a) else np.arange(operator.index(a))  # type: ignore[arg-type]
        if not replace:
            raise ValueError("obs.rng.choice always replaces; to shuffle, apply argsort(axis=-1) to obs.rng.random")
        if not len(items):
            raise ValueError("obs.rng.choice was given nothing to choose from")
        chances = np.full(len(items), 1 / len(items)) if p is None else np.asarray(p, np.float64)
        is_whole = chances.shape[-1:] == (len(items),) and (np.abs(chances.sum(axis=-1) - 1) < 1e-4).all()
        if not is_whole or (chances < 0).any():
            raise ValueError(f"obs.rng.choice needs a p of {len(items)} chances that are 0 or more and sum to 1")
        ends = chances.cumsum(axis=-1)
        ends /= ends[..., -1:]
        uniform = self._draw("uniform", size, ends[..., 0])
        if ends.ndim == 1:
            return items[np.searchsorted(ends, uniform, side="right")]
        return items[(np.expand_dims(uniform, -1) >= ends).sum(axis=-1)]

    def of_car(self, i: int, has_batch_axis: bool) -> "CarGenerator":
        """The generator of one of its cars, which goes on from what that car has drawn."""
        if self.streams is None:
            return self
        return CarGenerator(self.streams, i % self.streams.batch if self._row is None else self._row, has_batch_axis)

    def __deepcopy__(self, _: object) -> "CarGenerator":
        """A copy of an observation must not give the same values over again."""
        return self

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"obs.rng has no {name!r}; it has {_METHODS}")

    def _draw(self, kind: Kind, size: Size, *parameters: Any) -> Any:
        """Draw standard values, in the shape that `size` and the parameters ask for."""
        streams = self.streams
        if streams is None:
            raise ControllerError("obs.rng needs an Observation from an episode, or one that was given an rng")
        shape = _shape(size, parameters)
        if not self._has_batch_axis:
            return streams.take(call_site(), self._row, math.prod(shape), kind).reshape(shape)[()]
        cars = streams.batch if self._row is None else 1
        is_left_open = size is None and shape[:1] in ((), (1,))
        if not is_left_open and shape[:1] != (cars,):
            raise WrongShape(
                f"obs.rng gives one row for each car, but was asked for the shape {shape} with {cars} in the batch. "
                "Leave size out for one value each, or give size=(len(obs.c_e), k) for k each. For only some cars, "
                "draw for all and then pick, as in obs.rng.normal()[mask]. Code for one car needs `scalar = True`"
            )
        values = streams.take(call_site(), self._row, math.prod(shape[1:]), kind).reshape(cars, *shape[1:])
        return streams.watch(values) if streams.watch and cars > 1 else values


def _shape(size: Size, parameters: Sequence[Any]) -> tuple[int, ...]:
    """The shape that NumPy would give."""
    shapes = [each.shape for each in parameters if type(each) is not float]
    if size is None:
        return np.broadcast_shapes(*shapes) if shapes else ()
    shape = tuple(map(operator.index, size)) if isinstance(size, Sequence | np.ndarray) else (operator.index(size),)
    if min(shape, default=0) < 0 or (shapes and np.broadcast_shapes(shape, *shapes) != shape):
        raise ValueError(f"obs.rng cannot give size={size} from parameters of the shapes {shapes}")
    return shape


def _as_parameter(value: ArrayLike) -> Any:
    """Make a float or an array of floats. Plain numbers are usual, and much quicker."""
    return float(value) if isinstance(value, int | float) else np.asarray(value, np.float64)


def _as_scale(value: ArrayLike) -> Any:
    scale = _as_parameter(value)
    if scale < 0 if type(scale) is float else (scale < 0).any():
        raise ValueError(f"obs.rng needs a scale of 0 or more, not {np.nanmin(scale):g}")
    return scale


def call_site() -> int:
    """A 64-bit name for the line of the controller that is drawing, together with the calls of its own that led there.

    It is the same in every process, and wherever the controller's files lie. Two places that get the same name merely
    count as one.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    calls = []
    while frame and not (module := str(frame.f_globals.get("__name__"))).startswith("stlrisk."):
        calls.append((module, frame.f_code, frame.f_lasti))
        frame = frame.f_back
    return _name_of(tuple(calls))


@functools.lru_cache(4096)
def _name_of(calls: tuple[tuple[str, CodeType, int], ...]) -> int:
    """Hash the calls, innermost first. Those within other installed packages are left out, since upgrades move them."""
    packages = [module.partition(".")[0] for module, _, _ in calls]
    places = [
        _place(code, instruction)
        for package, (_, code, instruction) in zip(packages, calls, strict=True)
        if package == packages[0] or "-packages" not in code.co_filename
    ]
    return int.from_bytes(hashlib.blake2b(repr(places).encode(), digest_size=8).digest())


def _place(code: CodeType, instruction: int) -> tuple[str, int, int]:
    """The function's name, and the line and column in it at which a call ends."""
    _, line, _, column = next(itertools.islice(code.co_positions(), instruction // 2, None))
    return code.co_name, (line or 0) - code.co_firstlineno, column or 0
