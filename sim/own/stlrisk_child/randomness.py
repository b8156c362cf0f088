"""Seeds the random numbers that are not the simulator's own, for each episode."""

from __future__ import annotations

import contextlib
import random
import sys
from importlib.machinery import PathFinder
from typing import Any, Callable, Iterable, Iterator

_LIBRARIES = ("numpy.random", "torch")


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
        library, seed = sys.modules[name], self._library_seeds[name]
        if name != "torch":
            library.seed(divmod(seed, 2**32))
        elif library.cuda.is_available():
            library.manual_seed(seed)
        else:  # which is much quicker
            library.default_generator.manual_seed(seed)

    def draw_seed(self) -> int:
        return self._stream.getrandbits(32)

    def start(self, seed: int, held: Iterable[Any] = ()) -> None:
        """Put each generator, and those `held` by a controller, on a stream of its own that follows from `seed`."""
        self._stream.seed(seed)
        random.seed(self._stream.getrandbits(64))
        self._library_seeds = {name: self._stream.getrandbits(64) for name in _LIBRARIES}
        for name in _LIBRARIES:
            if name in sys.modules:
                self._seed_library(name)
        while self._seeded_spaces:
            self._seeded_spaces.pop()._np_random = None
        held_stream = random.Random(self._stream.getrandbits(64))
        for generator in held:
            _restart(generator, held_stream.getrandbits(32))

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
            names = [name for name in ("random", "numpy.random") if name in sys.modules and name not in self._seeded]
            before = {name: _state_of(name) for name in names}
            with contextlib.ExitStack() as patches:
                for name in names:
                    patches.enter_context(self._noting_seed(name))
                result = function(*arguments, **keywords)
            self.are_unseeded |= any(_state_of(name) != before[name] for name in names if name not in self._seeded)
            return result

        return watched

    @contextlib.contextmanager
    def _noting_seed(self, name: str) -> Iterator[None]:
        library: Any = sys.modules[name]
        plain = library.seed

        def seed(*arguments: Any, **keywords: Any) -> None:
            self._seeded.add(name)
            plain(*arguments, **keywords)

        library.seed = seed
        try:
            yield
        finally:
            library.seed = plain


def _state_of(name: str) -> object:
    if name == "random":
        return random.getstate()
    _, key, *position = sys.modules[name].get_state()
    return key.tobytes(), position


def generators_among(values: Iterable[Any]) -> list[Any]:
    """The generators of Python and NumPy among `values`, such as a module's globals."""
    kinds: tuple[type, ...] = (random.Random,)
    for name in ("Generator", "RandomState"):
        kinds += (getattr(sys.modules.get("numpy.random"), name, random.Random),)
    return [value for value in values if isinstance(value, kinds)]


def _restart(generator: Any, seed: int) -> None:
    if hasattr(generator, "bit_generator"):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        generator.seed(seed)
