"""Seeds the random numbers that are not the simulator's own, for each episode."""

from __future__ import annotations

import contextlib
import random
import sys
from importlib.machinery import PathFinder
from typing import Any, Callable, Iterable, Iterator

from ..kit.generators import GLOBAL, controls_of

_LIBRARIES = {GLOBAL[name]: name for name in ("numpy", "torch")}


class Randomness:
    """The global generators of Python, NumPy and torch, and those of Gymnasium's spaces."""

    def __init__(self) -> None:
        self._stream = random.Random(0)
        self._seeded_spaces: list[Any] = []
        self._library_seeds: dict[str, int] = {}
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Any = None, target: object = None) -> Any:
        """Have a library that is first imported in the middle of an episode seeded as soon as it has loaded."""
        spec: Any = PathFinder.find_spec(name, path) if name in self._library_seeds else None
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_seed(module: Any) -> None:
            execute(module)
            self._seed_library(name)

        spec.loader.exec_module = execute_and_seed
        return spec

    def _seed_library(self, name: str) -> None:
        controls_of(_LIBRARIES[name]).seed(self._library_seeds[name])

    def draw_seed(self) -> int:
        return self._stream.getrandbits(32)

    def start(self, seed: int, held: Iterable[Any] = ()) -> None:
        """Put each generator, and those `held` by a controller, on a stream of its own that follows from `seed`."""
        self._stream.seed(seed)
        random.seed(self._stream.getrandbits(64))
        self._library_seeds = {name: self._stream.getrandbits(64) for name in _LIBRARIES}
        for name in _LIBRARIES:
            self._seed_library(name)
        while self._seeded_spaces:
            self._seeded_spaces.pop()._np_random = None
        held_stream = random.Random(self._stream.getrandbits(64))
        for generator in held:
            controls_of(generator).seed(held_stream.getrandbits(32))

    def saved(self, generators: list[Any]) -> Callable[[], None]:
        """Make a function that puts the episode's streams, and these generators, back as they are now."""
        library_seeds = self._library_seeds
        spaces = [(space, space._np_random) for space in self._seeded_spaces]
        states = [(controls, controls.read()) for controls in map(controls_of, [self._stream, *generators])]
        attributes = [(vars(each), dict(vars(each))) for each in generators if hasattr(each, "__dict__")]

        def restore() -> None:
            self.start(0)
            self._library_seeds = library_seeds
            for name in library_seeds:  # one that has been imported since has no state to go back to
                self._seed_library(name)
            for space, generator in spaces:
                space._np_random = generator
                self._seeded_spaces.append(space)
            for controls, state in states:
                controls.write(state)
            for now, before in attributes:  # a steered generator counts its draws there
                now.update(before)

        return restore

    def of_spaces(self) -> list[Any]:
        """The generators of the spaces that this episode has seeded."""
        return [space._np_random for space in self._seeded_spaces]

    def take_over_spaces(self, space_class: Any) -> None:
        """Seed any space that is sampled without a seed. highway-env makes and samples one inside `reset`."""
        plain = vars(space_class).get("np_random")
        if not isinstance(plain, property):
            return

        def np_random(space: Any) -> Any:
            if getattr(space, "_np_random", None) is None:
                space_class.seed(space, self.draw_seed())
                self._seeded_spaces.append(space)
            return space._np_random

        space_class.np_random = plain.getter(np_random)

    @contextlib.contextmanager
    def seeding_new_generators(self) -> Iterator[None]:
        """Make `default_rng()` take its seed from the episode's stream, and not from the operating system."""
        bit_generator = getattr(getattr(sys.modules.get("numpy"), "random", None), "bit_generator", None)
        names = vars(bit_generator) if bit_generator else {}
        plain = names.get("randbits")
        names["randbits"] = self._stream.getrandbits
        try:
            yield
        finally:
            names["randbits"] = plain


class GlobalDraws:
    """Notices a simulator that draws from Python's or NumPy's global generator without having seeded it.

    Its episodes repeat here, where those are seeded, but not from the simulator's seed alone.
    """

    def __init__(self) -> None:
        self.are_unseeded = False
        self._seeded: set[str] = set()

    def watching(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*arguments: Any, **keywords: Any) -> Any:
            getattr(sys.modules.get("numpy"), "random", None)  # NumPy 2 imports that on first use
            names = [name for name in ("python", "numpy") if GLOBAL[name] in sys.modules and name not in self._seeded]
            before = {name: controls_of(name).state() for name in names}
            with contextlib.ExitStack() as patches:
                for name in names:
                    patches.enter_context(self._noting_seed(name))
                result = function(*arguments, **keywords)
            unseeded = {*names} - self._seeded
            self.are_unseeded |= any(controls_of(name).state() != before[name] for name in unseeded)
            return result

        return watched

    @contextlib.contextmanager
    def _noting_seed(self, name: str) -> Iterator[None]:
        library: Any = sys.modules[GLOBAL[name]]
        plain = library.seed

        def seed(*arguments: Any, **keywords: Any) -> None:
            self._seeded.add(name)
            plain(*arguments, **keywords)

        library.seed = seed
        try:
            yield
        finally:
            library.seed = plain
