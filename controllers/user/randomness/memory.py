"""What a loaded controller holds: the objects that it can reach, and a checksum of their values."""

import functools
import gc
import random
import sys
import types
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

_MOST_OBJECTS = 200_000
_PLAIN = (int, float, str, bytes, bool)


def held_generators(roots: Sequence[object], own_modules: Collection[types.ModuleType]) -> list[Any]:
    """List the generators that can be reached from `roots` without entering a library, in a repeatable order."""
    kinds = _kinds_of_generator()
    reached = (item for item, _ in _reachable(roots, own_modules, kinds))
    return [item for item in reached if issubclass(type(item), kinds) and type(item) is not random.SystemRandom]


def checksum_of_state(roots: Sequence[object], own_modules: Collection[types.ModuleType]) -> int | None:
    """Hash every value in globals, closures, caches and attributes, or return None if there are too many.

    Generators are left out, since each episode seeds them, and so is what Numba has compiled.
    """
    closed = _kinds_of_generator()
    if dispatchers := sys.modules.get("numba.core.dispatcher"):
        closed += (dispatchers.Dispatcher,)
    torch = sys.modules.get("torch")
    checksum = 0
    for count, (item, parts) in enumerate(_reachable(roots, own_modules, closed)):
        values = [part if type(part) in _PLAIN else id(part) for part in parts]
        if count + len(values) >= _MOST_OBJECTS - 1:
            return None
        checksum = hash((checksum, *(repr(each) if each in (-1, -2) else each for each in values)))  # these hash alike
        if torch and issubclass(type(item), torch.Tensor):
            checksum = hash((checksum, item.is_inference() or item._version))
        elif issubclass(type(item), np.ndarray | bytearray) or type(item).__module__ == "array":
            checksum = hash((checksum, zlib.crc32(np.asarray(item).tobytes())))
    return checksum


def _kinds_of_generator() -> tuple[type, ...]:
    kinds: tuple[type, ...] = (np.random.BitGenerator, np.random.Generator, np.random.mtrand.RandomState, random.Random)
    torch = sys.modules.get("torch")
    return (*kinds, torch._C.Generator) if torch else kinds


def _reachable(
    roots: Sequence[object], own_modules: Collection[types.ModuleType], closed: tuple[type, ...]
) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each object with those it refers to, breadth first, but enter no library and no instance of `closed`."""
    modules = (each for each in sys.modules.copy().values() if issubclass(type(each), types.ModuleType))
    libraries = frozenset(modules) - set(own_modules)
    seen = set(_namespaces(libraries))
    waiting = list(roots)
    for item in waiting:  # it grows meanwhile
        kind = type(item)
        if id(item) in seen or kind in _PLAIN:
            continue
        seen.add(id(item))
        home = getattr(item, "__module__", "") if issubclass(kind, type) else ""
        if home and home != "__main__" and sys.modules.get(home) in libraries:  # a notebook's classes say __main__
            continue
        if type(item) is types.FunctionType:
            _complete(item)
        parts = [] if issubclass(kind, closed) else gc.get_referents(item)
        yield item, parts
        if len(waiting) < _MOST_OBJECTS:
            waiting += [part for part in parts if type(part) not in (int, float, str)]


def _complete(function: types.FunctionType) -> None:
    """Have Python make the dicts that a function gets when it is first inspected, so that this is no change later."""
    vars(function)
    with suppress(Exception):  # from Python 3.14 on, this evaluates the annotations
        function.__annotations__  # noqa: B018


@functools.lru_cache(2)
def _namespaces(modules: frozenset[types.ModuleType]) -> set[int]:
    return {id(vars(module)) for module in modules}
