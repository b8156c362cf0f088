"""Gives a controller's random number generators an episode's stream, and notices when it draws from them."""

import functools
import gc
import pickle
import random
import sys
import types
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

_MOST_OBJECTS = 200_000
_INITIALISERS = (
    "uniform_", "normal_", "trunc_normal_", "xavier_uniform_", "xavier_normal_", "kaiming_uniform_", "kaiming_normal_",
    "orthogonal_",
)  # fmt: skip


def seed_new_generators_from_random() -> None:
    """Make `default_rng()` and `random.Random()` take their seeds from Python's global generator.

    This changes the whole process, so it is only for a controller's own.
    """
    vars(np.random.bit_generator)["randbits"] = random.getrandbits
    seed = random.Random.seed

    def seed_from_stream(self: random.Random, a: Any = None, version: int = 2) -> None:
        seed(self, random.getrandbits(128) if a is None else a, version)

    random.Random.seed = seed_from_stream  # type: ignore[method-assign]


def held_generators(roots: Sequence[object], own_modules: Collection[types.ModuleType]) -> list[Any]:
    """The generators that can be reached from `roots` without entering a library, in a repeatable order."""
    kinds: tuple[type, ...] = (np.random.BitGenerator, np.random.Generator, np.random.RandomState, random.Random)
    if torch := sys.modules.get("torch"):
        kinds += (torch.Generator,)
    own = {id(module) for module in own_modules}
    libraries = {name: module for name, module in sys.modules.copy().items() if id(module) not in own}
    seen = {id(getattr(module, "__dict__", None)) for module in libraries.values()}
    libraries.pop("__main__", None)  # where a notebook's classes say that they come from
    waiting = list(roots)
    found = []
    for item in waiting:  # it grows meanwhile
        kind = type(item)
        if id(item) in seen or kind in (int, float, str, bytes):
            continue
        seen.add(id(item))
        if issubclass(kind, kinds):
            if kind is not random.SystemRandom:
                found.append(item)
        elif issubclass(kind, type) and getattr(item, "__module__", None) in libraries:
            continue
        elif len(waiting) < _MOST_OBJECTS:
            waiting += [part for part in gc.get_referents(item) if type(part) not in (int, float, str)]
    return found


class Generators:
    """The global generators of Python, NumPy and torch, and those that a controller holds."""

    def __init__(self, held: Sequence[Any] = ()) -> None:
        self._held = held

    def seed(self, seeds: np.random.SeedSequence, stage: int) -> None:
        """Start each on a stream of its own. `stage` tells apart the times that one episode's seeds are used."""
        words = np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, stage))
        python, numpy, for_torch, *others = words.generate_state(3 + len(self._held), np.uint64).tolist()
        random.seed(python)
        np.random.seed(divmod(numpy, 2**32))  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            torch.manual_seed(for_torch)
        for generator, seed in zip(self._held, others, strict=True):
            _restart(generator, seed)
        self._states = self._read()

    def moved(self) -> dict[object, bytes]:
        """The state of each that has moved since it was seeded."""
        return {name: state for name, state in self._read().items() if state != self._states[name]}

    def _read(self) -> dict[object, bytes]:
        states: dict[object, Any] = {"python": random.getstate(), "numpy": np.random.get_state()}  # noqa: NPY002
        states |= {index: _state(generator) for index, generator in enumerate(self._held)}
        return {name: pickle.dumps(state) for name, state in states.items()} | {"torch": _torch_state()}

    @contextmanager
    def excusing_new_layers(self) -> Iterator[None]:
        """Do not count the draws that fill a new torch network, since loading its weights overwrites them.

        Where it does not, the answers differ from seed to seed, which the trial sees.
        """
        with ExitStack() as patches:
            if torch := sys.modules.get("torch"):
                for name in _INITIALISERS:
                    patches.enter_context(self._excusing(torch.nn.init, name, earlier_draws_too=False))
                patches.enter_context(self._excusing(torch.nn.Module, "load_state_dict", earlier_draws_too=True))
            yield

    @contextmanager
    def _excusing(self, owner: object, name: str, earlier_draws_too: bool) -> Iterator[None]:
        original = getattr(owner, name)

        @functools.wraps(original)
        def excused(*arguments: Any, **keywords: Any) -> Any:
            is_excused = earlier_draws_too or _torch_state() == self._states["torch"]
            result = original(*arguments, **keywords)
            if is_excused:
                self._states["torch"] = _torch_state()
            return result

        setattr(owner, name, excused)
        try:
            yield
        finally:
            setattr(owner, name, original)


def _torch_state() -> bytes:
    torch = sys.modules.get("torch")
    if torch is None:
        return b""
    on_gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return b"".join(state.numpy().tobytes() for state in (torch.get_rng_state(), *on_gpus))


def _restart(generator: Any, seed: int) -> None:
    generator = getattr(generator, "bit_generator", generator)
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed(divmod(seed, 2**32))
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def _state(generator: Any) -> Any:
    generator = getattr(generator, "bit_generator", generator)
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state()
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state().tolist()
