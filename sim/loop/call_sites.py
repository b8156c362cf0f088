"""Tells apart the places in a controller's code at which it draws random numbers."""

import functools
import hashlib
import itertools
import sys
from types import CodeType, FrameType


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
