"""Puts a controller's random number generators on an episode's stream, and notices when it draws or seeds.

`Seeding` changes the libraries for the whole process, so install it only in a controller's own process.
"""

import functools
import itertools
import os
import random
import sys
import types
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from stlrisk.controllers.behaviour import GeneratorKind, SeedingCall
from stlrisk.sim.kit.generators import Controls, controls_of
from stlrisk.sim.kit.modules import is_controllers_frame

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
        controls = self._controls()
        words = np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, stage))
        for name, seed in zip(controls, words.generate_state(len(controls), np.uint64).tolist(), strict=True):
            if only is None or name in only:
                controls[name].seed(seed)
        self._states = self.states()

    def adopt(self, held: Sequence[Any], libraries: Collection[str], seeds: np.random.SeedSequence, stage: int) -> None:
        """Seed those of `held` that are new, and the global generators of `libraries`. The others go on as they are."""
        self._moved_earlier = self.moved()
        known = {id(generator) for generator in self._held}
        count = len(self._held)
        self._held += [generator for generator in held if id(generator) not in known]
        self.seed(seeds, stage, only={*libraries, *range(count, len(self._held))})

    def moved(self) -> States:
        """The states of the generators that have moved since they were seeded."""
        now = {name: state for name, state in self.states().items() if state != self._states[name]}
        return self._moved_earlier | now

    def states(self) -> States:
        """Read every generator's state. That of torch is empty until torch is imported."""
        return {name: controls.state() for name, controls in self._controls().items()}

    def _controls(self) -> dict[str | int, Controls]:
        """List every generator. The order decides which stream each gets, so stored episodes depend on it."""
        return {
            "python": controls_of("python")._replace(seed=SEEDING.put_python_on),
            "numpy": controls_of("numpy"),
            "torch": controls_of("torch"),
            **dict(enumerate(map(controls_of, self._held))),
            "spare": controls_of(SEEDING.spare),
        }

    @contextmanager
    def excusing_new_layers(self) -> Iterator[None]:
        """Do not count the draws that fill a new torch network, since loading its weights overwrites them.

        Where it does not, the answers differ from seed to seed, which the trial sees.
        """
        with ExitStack() as stack:
            if torch := sys.modules.get("torch"):
                for name in _INITIALISERS:
                    self._excuse(stack, torch.nn.init, name, earlier_draws_too=False)
                self._excuse(stack, torch.nn.Module, "load_state_dict", earlier_draws_too=True)
            yield

    def _excuse(self, stack: ExitStack, owner: object, name: str, earlier_draws_too: bool) -> None:
        original = getattr(owner, name)

        @functools.wraps(original)
        def excused(*arguments: Any, **keywords: Any) -> Any:
            is_excused = earlier_draws_too or controls_of("torch").state() == self._states["torch"]
            result = original(*arguments, **keywords)
            if is_excused:
                self._states["torch"] = controls_of("torch").state()
            return result

        patch(stack, owner, name, excused)


class Seeding:
    """The record of a controller's seeds, which the wrapped seeding functions of Python, NumPy and torch keep."""

    def __init__(self) -> None:
        self.replaced: frozenset[SeedingCall] = frozenset()  # calls whose seeds are replaced
        self.seen: dict[SeedingCall, str] = {}  # the first seed of each other call, since `restart`
        self.spare = random.Random(0)  # gives the replacements; it follows the episode's stream
        self._is_python_seeded = False  # by the controller
        self._issued: int | None = None  # the last seed that a generator without one was given
        self._is_within_a_seeding = False
        self._has_watched_torch = False

    def restart(self, replaced: frozenset[SeedingCall]) -> None:
        self.replaced = replaced
        self.seen = {}

    def put_python_on(self, seed: int) -> None:
        """Seed Python's global generator, without counting that as the controller's doing."""
        random.seed(seed)
        self._is_python_seeded = False

    def install(self) -> None:
        """Watch the generators of Python and NumPy. Each of NumPy's newer ones turns its seed into words first."""
        bit_generators = vars(np.random.bit_generator)
        bit_generators["randbits"] = self._entropy
        as_words = bit_generators["_coerce_to_uint32_array"]
        watched_words = self._watched("own", as_words)
        bit_generators["_coerce_to_uint32_array"] = lambda seed: (  # an empty tuple is a spawn key, and not a seed
            as_words(seed) if isinstance(seed, tuple) and not seed else watched_words(seed)
        )
        np.random.seed = self._watched("numpy", np.random.seed)
        plain_seed = random.Random.seed
        seed_global = random.seed

        class RandomState(np.random.RandomState):
            def __init__(self, seed: Any = None) -> None:
                (super().__init__ if hasattr(seed, "capsule") else SEEDING._watched("own", super().__init__))(seed)

            def seed(self, seed: Any = None) -> None:
                SEEDING._watched("own", super().seed)(seed)

        def seed_own(generator: random.Random, a: Any = None, version: int = 2) -> None:
            plain_seed(generator, self._entropy(128) if a is None else self._checked("own", a), version)

        def seed_python(a: Any = None, version: int = 2) -> None:
            seed_global(self.spare.getrandbits(128) if a is None else self._checked("python", a), version)
            self._is_python_seeded = True

        vars(np.random)["RandomState"] = standing_in(RandomState)
        random.Random.seed = seed_own  # type: ignore[method-assign, assignment]
        random.seed = seed_python

    def watch_torch(self) -> bool:
        """Watch torch's generators once torch is imported. Returns whether that began now."""
        torch: Any = sys.modules.get("torch")
        if torch is None or self._has_watched_torch:
            return False
        self._has_watched_torch = True
        plain_seed = torch.manual_seed

        class Generator(torch.Generator):  # type: ignore[misc]
            def manual_seed(self, seed: int) -> Any:
                return SEEDING._watched("own", super().manual_seed)(seed)

            def seed(self) -> int:
                return int(super().manual_seed(SEEDING.spare.getrandbits(63)).initial_seed())

            def __reduce__(self) -> Any:
                return torch._C.Generator, *super().__reduce__()[1:]

        torch.manual_seed = torch.random.manual_seed = self._watched("torch", plain_seed)
        torch.seed = torch.random.seed = lambda: plain_seed(self.spare.getrandbits(63)).initial_seed()
        torch.Generator = standing_in(Generator)
        return True

    def _entropy(self, bits: int) -> int:
        """Draw a seed for a generator that was given none. Stored episodes took it from Python's global generator."""
        self._issued = (self.spare if self._is_python_seeded else random).getrandbits(bits)
        return self._issued

    def _watched(self, kind: GeneratorKind, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a seeding function, so that its seed is checked once, even if it calls another such function."""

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
        """Record a seed that the controller sets, and return it or its replacement."""
        call = SeedingCall(kind, _controllers_calls())
        if call in self.replaced:
            return self.spare.getrandbits(32)
        if call.stack and call not in self.seen:
            self.seen[call] = repr(seed)
        return seed


def _controllers_calls() -> tuple[tuple[str, int, int], ...]:
    """List the controller's calls on the stack. There are none if stlrisk, or a library on import, is seeding."""
    calls: list[tuple[str, int, int]] = []
    frame: types.FrameType | None = sys._getframe()
    while frame:
        module = frame.f_globals.get("__name__", "")
        if is_controllers_frame(frame):
            code = frame.f_code
            calls.append((os.path.basename(code.co_filename), frame.f_lineno, _column(code, frame.f_lasti)))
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


def patch(stack: ExitStack, owner: object, name: str, value: object) -> None:
    """Replace an attribute until `stack` closes."""
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def standing_in(subclass: type) -> type:
    """Make `isinstance` accept the instances of a class's base too, since libraries go on making those."""
    (base,) = subclass.__bases__

    def accepts(kind: type, value: object) -> bool:
        return issubclass(type(value), base if kind is stand_in else kind)

    lenient = type("Lenient", (type(subclass),), {"__instancecheck__": accepts})
    stand_in: type = lenient(subclass.__name__, (subclass,), {"__module__": __name__})
    return stand_in
