"""Shows a controller's code another time and another process, to find out whether it depends on them.

Only checks run under it. The episodes that count see the real clock, and libraries always do.
"""

import builtins
import datetime
import os
import random
import sys
import time
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from stlrisk.sim.kit.modules import is_controllers_frame

from .seeding import patch, standing_in

_CLOCKS = ("time", "monotonic", "perf_counter", "process_time", "thread_time")
_CALENDARS = ("localtime", "gmtime", "ctime")
_MOST_SKEW = 1e8  # s, about three years
_BEYOND_ANY_PROCESS = 2**30  # so that a signal to the false id reaches nobody


class FakeClock:
    """A false time and process id, another for each `number`. A function imported under it stays false for good."""

    def __init__(self, number: int) -> None:
        self.was_consulted = False
        self._skew = _MOST_SKEW * (number * 0.6180339887498949 % 1)
        self._salt = hash((number, self._skew)) % 2**29

    @contextmanager
    def in_use(self, clock_only: bool = False) -> Iterator[None]:
        """Shift the clock, which leaves durations as they are, and also the date, process ids, hashes and addresses."""
        with ExitStack() as stack:
            self._shift_the_clock(stack)
            if not clock_only:
                self._change_the_rest(stack)
            yield

    def _shift_the_clock(self, stack: ExitStack) -> None:
        now = time.time
        for name in _CLOCKS:
            self._alter(stack, time, name, lambda real: real() + self._skew)
            self._alter(stack, time, f"{name}_ns", lambda real: real() + int(self._skew * 1e9))
        for name in _CALENDARS:
            self._alter(stack, time, name, lambda real, at=None: real(now() + self._skew if at is None else at))

    def _change_the_rest(self, stack: ExitStack) -> None:
        for name in ("getpid", "getppid"):
            self._alter(stack, os, name, lambda _: _BEYOND_ANY_PROCESS + self._salt)
        self._alter(stack, builtins, "id", lambda real, value: real(value) + 16 * self._salt)
        self._alter(stack, builtins, "hash", lambda real, value: _salted(real, value, self._salt))
        ahead = datetime.timedelta(seconds=self._skew)
        for kind in (datetime.datetime, datetime.date):
            stand_in = standing_in(type(kind.__name__, (kind,), {}))
            for name in {"now", "utcnow", "today"} & set(dir(kind)):
                later = self._altered(getattr(kind, name), lambda real, *given, **named: real(*given, **named) + ahead)
                setattr(stand_in, name, later)
            patch(stack, datetime, kind.__name__, stand_in)
        urandom = os.urandom

        def noted_urandom(size: int) -> bytes:
            self.was_consulted = True  # the system's entropy differs by itself
            return urandom(size)

        patch(stack, os, "urandom", noted_urandom)
        patch(stack, random, "_urandom", noted_urandom)

    def _alter(self, stack: ExitStack, owner: object, name: str, altered: Callable[..., Any]) -> None:
        patch(stack, owner, name, self._altered(getattr(owner, name), altered))

    def _altered(self, real: Callable[..., Any], altered: Callable[..., Any]) -> Callable[..., Any]:
        """Make a function that answers the controller's code with `altered(real, ...)`, and all others as `real`."""

        def answer(real: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
            if not is_controllers_frame(sys._getframe(1)):
                return real(*arguments, **keywords)
            self.was_consulted = True
            return altered(real, *arguments, **keywords)

        return types.MethodType(answer, real)  # like a built-in, it then gets no `self` when a class holds it


def _salted(real: Callable[[object], int], value: object, salt: int) -> int:
    """Hash a value as another process might. Numbers have the same hash in every process."""
    parts = value if isinstance(value, tuple) else (value,)
    return real(value) if all(isinstance(part, int | float) for part in parts) else real((value, salt))
