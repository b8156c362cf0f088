"""Keeps a controller's own generators on the episode's stream, wherever it holds them and however it seeds them.

What it draws in the call that seeds a generator is a constant. Once that call returns, the generator follows the
episode. To tell such a generator from one that follows the episode already, the start of an episode is rehearsed.
"""

from __future__ import annotations

import functools
import inspect
import numbers
import random
import types
from typing import Any, Callable, Collection, Iterable, Mapping, NamedTuple, Sequence, TypeVar

from ..kit.generators import GLOBAL, controls_of, held_generators, is_global
from .randomness import Randomness

WITH_A_STEP = "with a step"
"""The kind of start whose last call is the first step."""

T = TypeVar("T")
Modules = Callable[[], Collection[types.ModuleType]]
Checkpoint = Callable[[object], None]
"""Is called after each call of the controller's code, with the object that was called."""


class _Place(NamedTuple):
    """Where a generator was met, which is the same in every episode."""

    checkpoint: int
    name: str | int  # of a global generator, or the position of another among those that were found
    is_new: bool


class OwnDraws:
    """One controller's generators, over all the episodes that it drives in this process.

    `modules` lists those whose globals are its own. An instance of `simulators` is not, even where it holds one.
    """

    def __init__(self, randomness: Randomness, modules: Modules = list, simulators: Iterable[type] = ()) -> None:
        self._randomness = randomness
        self._modules = modules
        self._closed = (OwnDraws, *simulators)
        self._following: dict[str, dict[_Place, bool]] = {}  # by the kind of start, whether each follows the episode
        self.new_episode(0, ())

    def new_episode(self, seed: int, roots: Sequence[object]) -> None:
        """With its modules, `roots` lead to all that the controller keeps from one episode to the next."""
        self._roots = roots
        self._stream = random.Random(f"own draws {seed}")
        self._for_lasting = random.Random(f"lasting draws {seed}")  # apart, since earlier episodes may leave some
        self._known: dict[int, tuple[Any, bytes]] = {}  # by id, each generator with its state when last seen
        self._reseeded: dict[int, tuple[Any, bytes]] = {}
        self._seeded_by_steps: list[str] = []
        self._has_drawn = False
        self._steps = 0

    @property
    def has_drawn(self) -> bool:
        """Whether the episode drew from a generator that only this class put on its stream."""
        return self._has_drawn or any(_state(each) != state for each, state in self._reseeded.values())

    def begin(self, kind: str, start: Callable[[Checkpoint], T], others: Callable[[bool], Iterable[Any]]) -> T:
        """Call `start`, which runs the controller's first calls, and may be repeated.

        `others` lists the generators that are seeded elsewhere. It is told whether the controller holds any at all.
        """
        lasting = self._lasting()
        self._note([*GLOBAL, *(each for each in others(bool(lasting)) if not is_global(each))])
        if kind not in self._following:
            restore = self._saved()
            seeded = [each for each, _ in self._known.values()]
            self._adopt(lasting, self._for_lasting)
            changed: list[_Place] = []
            result = start(self._checkpoint(lambda place, _: changed.append(place)))
            if not changed:
                return result
            self._following[kind] = self._rehearse(start, seeded)
            restore()
            lasting = self._lasting()  # which has those too that it makes on first use
        self._adopt(lasting, self._for_lasting)
        result = start(self._checkpoint(functools.partial(self._correct, self._following[kind])))
        if kind != WITH_A_STEP:
            self._seeded_by_steps = []
        return result

    def seed_lasting(self) -> None:
        self._adopt(self._lasting(), self._for_lasting)

    def leave_alone(self, holder: object) -> None:
        self._note(self.find([holder]))

    def _saved(self) -> Callable[[], None]:
        """Make a function that puts the known generators, and what is known of them, back as they are now."""
        known = [each for each, _ in self._known.values()]
        restore_generators = self._randomness.saved([self._stream, self._for_lasting, *known])
        record = dict(self._known), dict(self._reseeded), self._has_drawn

        def restore() -> None:
            restore_generators()
            self._known, self._reseeded, self._has_drawn = record
            self._note(GLOBAL)  # a library may have been imported since

        return restore

    def after_step(self, called: object, given: Sequence[object] = ()) -> None:
        """Seed the generators that it has made since its first step. They are looked for ever more seldom."""
        self._steps += 1
        for name in self._seeded_by_steps:  # the simulator may draw from it next
            self._reseed(name)
        if self._steps & (self._steps - 1) == 0:
            self._note([*self._randomness.of_spaces(), *self.find(given)])
            self._adopt(held_generators([called], (), self._closed), self._stream)

    def find(self, roots: Sequence[object]) -> list[Any]:
        return [each for each in held_generators(roots, self._modules(), self._closed) if not is_global(each)]

    def _lasting(self, *called: object) -> list[Any]:
        return self.find([*called, *self._roots, *self._modules()])

    def _note(self, generators: Iterable[Any]) -> None:
        self._known.update({id(each): (each, _state(each)) for each in generators})

    def _adopt(self, generators: Iterable[Any], stream: random.Random) -> None:
        for generator in generators:
            if id(generator) not in self._known and not is_global(generator):
                self._reseed(generator, stream)

    def _reseed(self, generator: Any, stream: random.Random | None = None) -> None:
        earlier = self._reseeded.get(id(generator))
        self._has_drawn |= earlier is not None and earlier[1] != _state(generator)
        controls_of(generator).seed((stream or self._stream).getrandbits(64))
        self._known[id(generator)] = self._reseeded[id(generator)] = generator, _state(generator)

    def _checkpoint(self, on_change: Callable[[_Place, Any], None]) -> Checkpoint:
        """Make a checkpoint that tells `on_change` of each generator that is new, or has moved since the last."""
        count = 0

        def checkpoint(called: object) -> None:
            nonlocal count
            count += 1
            self._seeded_by_steps = []
            named: list[tuple[str | int, Any]] = [(name, name) for name in GLOBAL]
            for name, generator in [*named, *enumerate(self._lasting(called))]:
                known = self._known.get(id(generator))
                if known is None or known[1] != _state(generator):
                    on_change(_Place(count, name, known is None), generator)
                    self._note([generator])

        return checkpoint

    def _correct(self, following: dict[_Place, bool], place: _Place, generator: Any) -> None:
        """Where no rehearsal came, a new generator is taken to be seeded, and an old one to have been drawn from."""
        follows = following.get(place, not place.is_new)
        if not follows:
            self._reseed(generator)
            if isinstance(generator, str):
                self._seeded_by_steps.append(generator)

    def _rehearse(self, start: Callable[[Checkpoint], object], others: list[Any]) -> dict[_Place, bool]:
        """Find which generators follow the episode: they end alike on the same streams, and only then."""
        one, other, again = (self._states_on(seed, start, others) for seed in (1, 2, 1))
        places = {*one, *other, *again}
        return {place: one.get(place) == again.get(place) != other.get(place) for place in places}

    def _states_on(self, seed: int, start: Callable[[Checkpoint], object], others: list[Any]) -> dict[_Place, bytes]:
        states = {}

        def record(place: _Place, generator: Any) -> None:
            states[place] = _state(generator)
            self._reseed(generator)

        self._randomness.start(seed)
        self._stream.seed(seed)
        self._known = {}
        self._adopt([*others, *self._lasting()], random.Random(-seed - 2))
        start(self._checkpoint(record))
        return states


def with_own_draws(controller: Any, draws: OwnDraws, request: Mapping[str, Any]) -> Any:
    """Seed the generators of a fresh copy of a controller, and watch its methods, which the user's own loop calls.

    A call that is given the simulator's seed is left to do with that what it will.
    """
    seed = request["seed"]
    draws.new_episode(request["own_seed"], [controller])
    if isinstance(controller, str):
        return controller
    draws.seed_lasting()
    kind = controller if isinstance(controller, type) else type(controller)
    depth = 0

    def watched(name: str) -> Callable[..., Any]:
        method = getattr(kind, name)

        @functools.wraps(method)
        def call(*arguments: Any, **keywords: Any) -> Any:
            nonlocal depth
            if depth:
                return method(*arguments, **keywords)
            instance, *given = *arguments, *keywords.values()
            run = functools.partial(method, *arguments, **keywords)
            depth += 1
            try:
                has_seed = any(isinstance(each, numbers.Integral) and each == seed for each in given)
                if name in ("__init__", "reset") and not has_seed:
                    return _started(draws, name, instance, given, run)
                result = run()
                if has_seed:
                    draws.leave_alone(instance)
                else:
                    draws.after_step(instance, given)
                return result
            finally:
                depth -= 1

        return call

    names = [name for name in dir(kind) if name in ("__init__", "__call__") or not name.startswith("_")]
    methods = {name: watched(name) for name in names if _is_method(kind, name)}
    try:
        subclass = type(kind)(kind.__name__, (kind,), {**methods, "__module__": kind.__module__, "__slots__": ()})
        if kind is controller:
            return subclass
        object.__setattr__(controller, "__class__", subclass)
    except TypeError:  # a function, or a class that allows no subclass
        pass
    return controller


def _started(draws: OwnDraws, name: str, instance: Any, given: list[Any], run: Callable[[], T]) -> T:
    attributes = getattr(instance, "__dict__", {})
    before = dict(attributes)

    def start(checkpoint: Checkpoint) -> T:
        attributes.clear()
        attributes.update(before)
        result = run()
        checkpoint(instance)
        return result

    return draws.begin(name, start, lambda _: draws.find([*given, before]))


def _is_method(kind: type, name: str) -> bool:
    return isinstance(inspect.getattr_static(kind, name, None), types.FunctionType)


def _state(generator: Any) -> bytes:
    return controls_of(generator).state()
