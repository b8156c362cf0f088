"""Gives a controller's random number generators an episode's stream, and notices when it draws from them."""

import functools
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from stlrisk.sim.kit.generators import Controls, controls_of

from .patching import patch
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
