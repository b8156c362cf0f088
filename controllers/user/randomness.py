"""Gives a controller's random number generators an episode's stream, and notices when it draws from them."""

import functools
import pickle
import random
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from .seeding import SEEDING

States = dict[str | int, bytes]
"""Generators' states, by the name of a library or the place of one that the controller holds."""

_INITIALISERS = (
    "uniform_", "normal_", "trunc_normal_", "xavier_uniform_", "xavier_normal_", "kaiming_uniform_", "kaiming_normal_",
    "orthogonal_",
)  # fmt: skip


class Generators:
    """The global generators of Python, NumPy and torch, and those that a controller holds."""

    def __init__(self, held: Sequence[Any] = ()) -> None:
        self._held = list(held)
        self._moved_earlier: States = {}

    def seed(self, seeds: np.random.SeedSequence, stage: int, only: Collection[str | int] | None = None) -> None:
        """Start each, or `only` some, on a stream of its own. `stage` tells apart the uses of one episode's seeds."""
        names: list[str | int] = ["python", "numpy", "torch", *range(len(self._held)), "spare"]
        words = np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, stage))
        for name, seed in zip(names, words.generate_state(len(names), np.uint64).tolist(), strict=True):
            if only is None or name in only:
                self._seed_one(name, seed)
        self._states = self.states()

    def adopt(self, held: Sequence[Any], libraries: Collection[str], seeds: np.random.SeedSequence, stage: int) -> None:
        """Seed those of `held` that are new, and the global generators of `libraries`. The others go on as they are."""
        self._moved_earlier = self.moved()
        known = {id(generator) for generator in self._held}
        count = len(self._held)
        self._held += [generator for generator in held if id(generator) not in known]
        self.seed(seeds, stage, only={*libraries, *range(count, len(self._held))})

    def moved(self) -> States:
        """The state of each that has moved since it was seeded."""
        now = {name: state for name, state in self.states().items() if state != self._states[name]}
        return self._moved_earlier | now

    def states(self) -> States:
        states: dict[str | int, Any] = {"python": random.getstate(), "numpy": np.random.get_state()}  # noqa: NPY002
        states |= {index: _state(generator) for index, generator in enumerate(self._held)}
        states["spare"] = SEEDING.spare_state()
        return {name: pickle.dumps(state) for name, state in states.items()} | {"torch": _torch_state()}

    def _seed_one(self, name: str | int, seed: int) -> None:
        if isinstance(name, int):
            _restart(self._held[name], seed)
        elif name == "python":
            SEEDING.put_python_on(seed)
        elif name == "numpy":
            np.random.seed(divmod(seed, 2**32))  # noqa: NPY002
        elif name == "spare":
            SEEDING.put_spare_on(seed)
        elif name == "torch" and (torch := sys.modules.get("torch")):
            torch.manual_seed(seed)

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
