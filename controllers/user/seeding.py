"""Sees where a controller seeds a generator, and replaces each seed that is no seed by one from the episode's stream.

This changes the whole process, so it is only for a controller's own.
"""

import functools
import itertools
import os
import random
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..source import GeneratorKind, Site
from .modules import is_controllers_frame


class Seeding:
    def __init__(self) -> None:
        self.replaced: frozenset[Site] = frozenset()  # where the seed is no seed
        self.seen: dict[Site, str] = {}  # the first seed at each site, since `restart`
        self._spare = random.Random(0)  # gives the replacements
        self._spare_seed = 0
        self._spare_draws = 0
        self._is_python_seeded = False
        self._issued: int | None = None  # the last seed that a generator without one was given
        self._is_within_a_seeding = False
        self._has_watched_torch = False

    def restart(self, replaced: frozenset[Site]) -> None:
        self.replaced = replaced
        self.seen = {}

    def put_python_on(self, seed: int) -> None:
        random.seed(seed)
        self._is_python_seeded = False

    def put_spare_on(self, seed: int) -> None:
        self._spare.seed(seed)
        self._spare_seed = seed
        self._spare_draws = 0

    def spare_state(self) -> tuple[int, int]:
        return self._spare_seed, self._spare_draws

    def install(self) -> None:
        """Watch the generators of Python and NumPy. Each of NumPy's newer ones turns its seed into words first."""
        bit_generators = vars(np.random.bit_generator)
        bit_generators["randbits"] = self._entropy
        as_words = bit_generators["_coerce_to_uint32_array"]
        watched_words = self._watched("own", as_words)
        bit_generators["_coerce_to_uint32_array"] = lambda seed: (as_words if _is_empty(seed) else watched_words)(seed)
        vars(np.random)["RandomState"] = self._watched_random_state()
        np.random.seed = self._watched("numpy", np.random.seed)
        plain_seed = random.Random.seed

        def seed_own(generator: random.Random, a: Any = None, version: int = 2) -> None:
            if a is None:
                plain_seed(generator, self._entropy(128), version)
            else:
                plain_seed(generator, a if generator is self._spare else self._checked("own", a), version)

        seed_global = random.seed

        def seed_python(a: Any = None, version: int = 2) -> None:
            seed_global(self._spare_bits(128) if a is None else self._checked("python", a), version)
            self._is_python_seeded = True

        random.Random.seed = seed_own  # type: ignore[method-assign, assignment]
        random.seed = seed_python

    def watch_torch(self) -> bool:
        """Watch torch's generators once torch is imported. Returns whether that began now."""
        torch: Any = sys.modules.get("torch")
        if torch is None or self._has_watched_torch:
            return False
        self._has_watched_torch = True
        plain_seed = torch.manual_seed

        def seed_anyhow() -> int:
            return int(plain_seed(self._spare_bits(63)).initial_seed())

        torch.manual_seed = torch.random.manual_seed = self._watched("torch", plain_seed)
        torch.seed = torch.random.seed = seed_anyhow
        torch.Generator = self._watched_torch_generator(torch.Generator)
        return True

    def _watched_random_state(self) -> type:
        watched = self._watched

        class RandomState(np.random.RandomState):
            def __init__(self, seed: Any = None) -> None:
                (super().__init__ if hasattr(seed, "capsule") else watched("own", super().__init__))(seed)

            def seed(self, seed: Any = None) -> None:
                watched("own", super().seed)(seed)

        return _standing_in(RandomState)

    def _watched_torch_generator(self, plain: Any) -> type:
        watched = self._watched
        spare_bits = self._spare_bits

        class Generator(plain):  # type: ignore[misc]
            def manual_seed(self, seed: int) -> Any:
                return watched("own", super().manual_seed)(seed)

            def seed(self) -> int:
                return int(super().manual_seed(spare_bits(63)).initial_seed())

            def __reduce__(self) -> Any:
                return plain, *super().__reduce__()[1:]

        return _standing_in(Generator)

    def _entropy(self, bits: int) -> int:
        """A seed for a generator that was given none. Stored episodes took it from Python's global generator."""
        self._issued = self._spare_bits(bits) if self._is_python_seeded else random.getrandbits(bits)
        return self._issued

    def _spare_bits(self, bits: int) -> int:
        self._spare_draws += 1
        return self._spare.getrandbits(bits)

    def _watched(self, kind: GeneratorKind, function: Callable[..., Any]) -> Callable[..., Any]:
        def seeded(seed: Any = None) -> Any:
            if self._is_within_a_seeding or seed is None or seed is self._issued:
                return function(seed)
            seed = self._checked(kind, seed)
            self._is_within_a_seeding = True
            try:
                return function(seed)
            finally:
                self._is_within_a_seeding = False

        return seeded

    def _checked(self, kind: GeneratorKind, seed: Any) -> Any:
        calls = _controllers_calls()
        if not calls:
            return seed
        site = Site(kind, calls)
        if site in self.replaced:
            return self._spare_bits(32)
        if site not in self.seen:
            self.seen[site] = repr(seed)
        return seed


def _standing_in(subclass: type) -> type:
    """`subclass`, but that `isinstance` also accepts the instances of its base, which libraries go on making."""
    (base,) = subclass.__bases__

    def accepts(kind: type, value: object) -> bool:
        return issubclass(type(value), base if kind is stand_in else kind)

    lenient = type("Lenient", (type(subclass),), {"__instancecheck__": accepts})
    stand_in: type = lenient(subclass.__name__, (subclass,), {"__module__": __name__})
    return stand_in


def _is_empty(seed: object) -> bool:
    """Whether NumPy is converting the key of a sequence that was not spawned, and not a seed."""
    return isinstance(seed, tuple) and not seed


def _controllers_calls() -> tuple[tuple[str, int, int], ...]:
    """Empty if stlrisk is seeding, or a library that is being imported."""
    calls: list[tuple[str, int, int]] = []
    frame: types.FrameType | None = sys._getframe()
    while frame:
        module = frame.f_globals.get("__name__", "")
        if is_controllers_frame(frame):
            calls.append(
                (os.path.basename(frame.f_code.co_filename), frame.f_lineno, _column(frame.f_code, frame.f_lasti))
            )
        elif module != __name__ and module.startswith(("stlrisk.", "importlib.")):
            break
        frame = frame.f_back
    return tuple(calls)


@functools.lru_cache(1024)
def _column(code: types.CodeType, instruction: int) -> int:
    """Where a call ends in its line. The instruction itself changes as Python specialises the code."""
    *_, end = next(itertools.islice(code.co_positions(), instruction // 2, None))
    return end or 0


SEEDING = Seeding()
"""There is one for the process, as there is one of each global generator."""
