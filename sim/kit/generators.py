"""Finds the random number generators that a controller can reach, and seeds them. The car uses this too.

It imports neither NumPy nor torch: a library that nobody has imported has no generators.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import pickle
import random
import sys
import types
from typing import Any, Callable, Collection, Iterator, NamedTuple, Sequence

GLOBAL = {"python": "random", "numpy": "numpy.random", "torch": "torch"}
"""The names that stand for the libraries' global generators, with the module of each."""
GLOBAL_HOMES = (("random", "_inst"), ("numpy.random.mtrand", "_rand"), ("torch", "default_generator"))
"""The module and the attribute that hold each of them."""

MOST_OBJECTS = 200_000
PLAIN = (int, float, str, bytes, bool)


class Controls(NamedTuple):
    """How to seed a generator, read its state, and put that back."""

    seed: Callable[[int], object]
    read: Callable[[], Any]
    write: Callable[[Any], object]

    def state(self) -> bytes:
        """Its state in a form that can be compared."""
        state = self.read()
        return state if isinstance(state, bytes) else pickle.dumps(state)


def controls_of(generator: Any) -> Controls:
    """The controls of a generator, or of the global one that a name of `GLOBAL` stands for."""
    if isinstance(generator, str):
        library = sys.modules.get(GLOBAL[generator])
        if library is None:
            return Controls(lambda _: None, bytes, lambda _: None)
        if generator == "torch":
            return _controls_of_torch(library)
        generator = library
    if hasattr(generator, "getstate"):
        return Controls(generator.seed, generator.getstate, generator.setstate)
    if hasattr(generator, "manual_seed"):
        return Controls(
            generator.manual_seed,
            lambda: generator.get_state().numpy().tobytes(),
            lambda state: generator.set_state(_as_tensor(state)),
        )
    if hasattr(generator, "get_state"):  # NumPy's older kind, which takes 32 bits at a time
        return Controls(
            lambda seed: generator.seed(seed if seed < 2**32 else divmod(seed, 2**32)),
            generator.get_state,
            generator.set_state,
        )
    bits = getattr(generator, "bit_generator", generator)
    write = functools.partial(setattr, bits, "state")
    return Controls(lambda seed: write(type(bits)(seed).state), lambda: bits.state, write)


def _controls_of_torch(torch: Any) -> Controls:
    def read() -> list[bytes]:
        on_gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
        return [state.numpy().tobytes() for state in (torch.get_rng_state(), *on_gpus)]

    def write(states: list[bytes]) -> None:
        torch.set_rng_state(_as_tensor(states[0]))
        torch.cuda.set_rng_state_all([_as_tensor(state) for state in states[1:]])

    def seed(value: int) -> None:
        if torch.cuda.is_available() or sys.platform == "darwin":
            torch.manual_seed(value)
        else:  # which is much quicker
            torch.default_generator.manual_seed(value)

    return Controls(seed, read, write)


def _as_tensor(state: bytes) -> Any:
    return sys.modules["torch"].ByteTensor(list(state))


def kinds_of_generator() -> tuple[type, ...]:
    numpy = sys.modules.get("numpy.random")
    kinds = [random.Random, *(getattr(numpy, name, None) for name in ("BitGenerator", "Generator"))]
    kinds.append(getattr(sys.modules.get("numpy.random.mtrand"), "RandomState", None))
    kinds.append(getattr(sys.modules.get("torch._C"), "Generator", None))
    return tuple(kind for kind in kinds if kind is not None)


def is_global(generator: object) -> bool:
    """Whether it is a library's global generator, which `from random import gauss` is enough to reach."""
    return any(generator is getattr(sys.modules.get(module), name, None) for module, name in GLOBAL_HOMES)


def held_generators(
    roots: Sequence[object], own_modules: Collection[types.ModuleType], closed: tuple[type, ...] = ()
) -> list[Any]:
    """List the generators that can be reached from `roots` without entering a library, in a repeatable order."""
    kinds = kinds_of_generator()
    reached = (item for item, _ in reachable(roots, own_modules, kinds + closed))
    return [item for item in reached if issubclass(type(item), kinds) and type(item) is not random.SystemRandom]


def reachable(
    roots: Sequence[object], own_modules: Collection[types.ModuleType], closed: tuple[type, ...]
) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each object with those it refers to, breadth first, but enter no library and no instance of `closed`."""
    libraries, namespaces = _libraries(tuple(sys.modules.copy().values()), tuple(own_modules))
    seen = set()
    waiting = list(roots)
    for item in waiting:  # it grows meanwhile
        kind = type(item)
        if id(item) in seen or id(item) in namespaces or kind in PLAIN:
            continue
        seen.add(id(item))
        home = getattr(item, "__module__", "") if issubclass(kind, type) else ""
        if home and home != "__main__" and id(sys.modules.get(home)) in libraries:  # a notebook's classes say __main__
            continue
        if type(item) is types.FunctionType:
            _complete(item)
        parts = [] if issubclass(kind, closed) else gc.get_referents(item)
        yield item, parts
        if len(waiting) < MOST_OBJECTS:
            waiting += [part for part in parts if type(part) not in (int, float, str)]


def _complete(function: types.FunctionType) -> None:
    """Have Python make the dicts that a function gets when it is first inspected, so that this is no change later."""
    vars(function)
    with contextlib.suppress(Exception):  # from Python 3.14 on, this evaluates the annotations
        function.__annotations__  # noqa: B018


_latest: list[tuple[tuple[object, ...], tuple[object, ...], tuple[set[int], set[int]]]] = []


def _libraries(imported: tuple[object, ...], own: tuple[object, ...]) -> tuple[set[int], set[int]]:
    """The ids of the modules that are libraries, and those of their globals. The latest answers are remembered."""
    for known_imported, known_own, answer in _latest:
        if own == known_own and imported == known_imported:
            return answer
    modules = {each for each in imported if issubclass(type(each), types.ModuleType)} - set(own)
    answer = set(map(id, modules)), {id(vars(module)) for module in modules}
    _latest[:] = [(imported, own, answer), *_latest[:2]]
    return answer
