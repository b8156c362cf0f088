"""Shows a controller's code another time and another process, to find out whether it depends on them.

Only checks wear a disguise. The episodes that count see the real clock, and libraries always do.
"""

import builtins
import datetime
import os
import random
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .modules import is_controllers_frame

_CLOCKS = ("time", "monotonic", "perf_counter", "process_time", "thread_time")
_CALENDARS = ("localtime", "gmtime", "ctime")
_MOST_SKEW = 1e8  # s, about three years
_BEYOND_ANY_PROCESS = 2**30  # so that a signal to the false id reaches nobody


class Disguise:
    """Each `number` gives another. What a controller imports from these modules stays disguised for good."""

    def __init__(self, number: int) -> None:
        self.was_consulted = False
        self._skew = _MOST_SKEW * (number * 0.6180339887498949 % 1)
        self._salt = hash((number, self._skew)) % 2**29

    @contextmanager
    def of_the_clock(self) -> Iterator[None]:
        """Durations are unchanged."""
        skew = self._skew
        now = time.time
        with ExitStack() as stack:
            for name in _CLOCKS:
                self._alter(stack, time, name, lambda real: real() + skew)
                self._alter(stack, time, f"{name}_ns", lambda real: real() + int(skew * 1e9))
            for name in _CALENDARS:
                self._alter(stack, time, name, lambda real, at=None: real(now() + skew if at is None else at))
            yield

    @contextmanager
    def of_everything(self) -> Iterator[None]:
        """Also the date, the process's id, hashes and addresses. The system's entropy differs by itself."""
        salt = self._salt
        with self.of_the_clock(), ExitStack() as stack:
            for name in ("getpid", "getppid"):
                self._alter(stack, os, name, lambda _: _BEYOND_ANY_PROCESS + salt)
            self._alter(stack, builtins, "id", lambda real, value: real(value) + 16 * salt)
            self._alter(stack, builtins, "hash", lambda real, value: _salted(real, value, salt))
            for kind in (datetime.datetime, datetime.date):
                stack.enter_context(_replaced(datetime, kind.__name__, self._later(kind)))
            for owner, name in ((os, "urandom"), (random, "_urandom")):
                stack.enter_context(_replaced(owner, name, self._noted(os.urandom)))
            yield

    def _alter(self, stack: ExitStack, owner: object, name: str, altered: Callable[..., Any]) -> None:
        stack.enter_context(_replaced(owner, name, _Altered(self, getattr(owner, name), altered)))

    def _noted(self, function: Callable[[int], bytes]) -> Callable[[int], bytes]:
        def noted(size: int) -> bytes:
            self.was_consulted = True
            return function(size)

        return noted

    def _later(self, kind: Any) -> type:
        """A stand-in for the class `kind`, whose present is later."""
        ahead = datetime.timedelta(seconds=self._skew)

        def later(name: str) -> Any:
            return _Altered(self, getattr(kind, name), lambda real, *given, **named: real(*given, **named) + ahead)

        readings = {name: later(name) for name in ("now", "utcnow", "today") if hasattr(kind, name)}
        lenient = type("Lenient", (type,), {"__instancecheck__": lambda _, value: isinstance(value, kind)})
        stand_in: type = lenient(kind.__name__, (kind,), readings)
        return stand_in


class _Altered:
    """A built-in function that answers the controller's code otherwise. Like one, it does not bind as a method."""

    def __init__(self, disguise: Disguise, real: Callable[..., Any], altered: Callable[..., Any]) -> None:
        self._disguise = disguise
        self._real = real
        self._altered = altered

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not is_controllers_frame(sys._getframe(1)):
            return self._real(*arguments, **keywords)
        self._disguise.was_consulted = True
        return self._altered(self._real, *arguments, **keywords)


def _salted(real: Callable[[object], int], value: object, salt: int) -> int:
    """Numbers have the same hash in every process."""
    parts = value if isinstance(value, tuple) else (value,)
    return real(value) if all(isinstance(part, int | float) for part in parts) else real((value, salt))


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)
