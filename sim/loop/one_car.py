"""Lets code that was written for one car, with `math` and `if`, drive a batch."""

import inspect
import random
import re
from collections.abc import Callable

import numpy as np

from ..errors import ControllerError
from .commands import Command
from .controller import Controller, Observation, Policy, describe, start, with_arguments_bound
from .generator import WrongShape

_WANTS_A_NUMBER = re.compile(
    r"converted to (a )?Python scalar|truth value of an array|setting an array element with a sequence"
    r"|ndarray doesn't define __|passed to numpy\.ndarray\.__format__|unhashable type: 'numpy\.ndarray'"
    r"|values to unpack|index 1 is out of bounds for axis 0 with size 1"
)
_IS_ABOUT_SHAPES = re.compile(r"shape|dimension|broadcast|axis|indices|size|too deep|length|[12]-?[dD]\b")
_MOST_BYTES_KEPT = 2**28
_FIX = "Give it the attribute `scalar = True`, and it gets plain numbers from the start"
_BATCH_AXIS = (
    "Its arrays have the batch axis first, so obs.path(...) is (batch, n, 2). If it is written for one car, give it "
    "the attribute `scalar = True`, and they have no such axis"
)

Begin = Callable[[bool], Policy]
"""Starts the same episodes afresh, with the same random numbers. Its argument says whether to pass plain numbers."""


def adapted(controller: Controller, batch: int, begin: Begin | None = None) -> Policy:
    """Start the controller on `batch` new episodes, whether it wants arrays or plain numbers."""
    controller = with_arguments_bound(controller)
    is_scalar = getattr(controller, "scalar", False) is True
    if is_scalar or getattr(controller, "batched", False):
        return begin(is_scalar) if begin else start(controller, batch, scalar=is_scalar)
    return _ArraysFirst(controller, batch, begin or _in_this_process(controller, batch))


def _must_restart(controller: Controller, batch: int) -> bool:
    """Whether a call that failed half-way may have changed an instance, or used an episode's random numbers."""
    return isinstance(controller, type) or batch == 1


def _in_this_process(controller: Controller, batch: int) -> Begin:
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002

    def begin(scalar: bool) -> Policy:
        if scalar and _must_restart(controller, batch):
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
        return start(controller, batch, scalar=scalar)

    return begin


class _ArraysFirst:
    """Passes arrays until the controller fails for want of a plain number, and plain numbers from then on.

    If the failed call may have changed its state, it is restarted on the episode so far, and must answer the same.
    """

    def __init__(self, controller: Controller, batch: int, begin: Begin) -> None:
        self._controller = controller
        self._batch = batch
        self._begin = begin
        self._policy = begin(False)
        self._array_error = ""  # what it raised when given arrays
        self._history: list[tuple[Observation, Command]] = []
        self._bytes_kept = 0

    def __call__(self, obs: Observation) -> Command:
        if self._array_error:
            return self._with_numbers(obs)
        try:
            command: Command = self._policy(obs.copy())  # it may write to them before it fails
        except WrongShape:
            raise
        except (TypeError, ValueError, IndexError) as error:
            if _WANTS_A_NUMBER.search(str(error)):
                self._array_error = describe(error)
                return self._change_to_numbers(obs)
            if isinstance(error, IndexError) or _IS_ABOUT_SHAPES.search(str(error)):
                raise ControllerError(f"{describe(error).rstrip('. ')}. {_BATCH_AXIS}") from error
            raise
        if _must_restart(self._controller, self._batch):
            self._bytes_kept += sum(value.nbytes for value in vars(obs).values() if isinstance(value, np.ndarray))
            if self._bytes_kept <= _MOST_BYTES_KEPT:
                self._history.append((obs, command))
            else:
                self._history.clear()
        return command

    def _change_to_numbers(self, obs: Observation) -> Command:
        if self._bytes_kept > _MOST_BYTES_KEPT:
            raise self._refusal(f"Too much of the episode has passed to start it again. {_FIX}")
        self._policy = self._begin(True)
        for earlier, answer in self._history:
            again = self._with_numbers(earlier)
            if again.keys != answer.keys or not np.allclose(again.values, answer.values, 1e-6, 1e-9, equal_nan=True):
                raise self._refusal(f"With plain numbers it steers otherwise at t = {earlier.t:g} s. {_FIX}")
        self._history.clear()
        before = self._attributes()
        command = self._with_numbers(obs)
        if self._attributes() != before:
            raise self._refusal("It is one object with memory, which cars cannot share; give its class instead")
        return command

    def _with_numbers(self, obs: Observation) -> Command:
        try:
            command: Command = self._policy(obs)
        except Exception as error:
            both = f"{describe(error)}, when given one car's plain numbers. Given arrays: {self._array_error}"
            raise ControllerError(both) from error
        return command

    def _attributes(self) -> str:
        if isinstance(self._controller, type):
            return ""
        called = inspect.unwrap(self._controller)
        return repr(getattr(getattr(called, "__self__", called), "__dict__", None))

    def _refusal(self, why: str) -> ControllerError:
        return ControllerError(f"{self._array_error}. {why}")
