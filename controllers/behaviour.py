"""What trying a user's controller showed of it: its answers, and how it uses random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from stlrisk.sim.arrays import Bools
from stlrisk.sim.scene.draws import DrawSite
from stlrisk.sim.scene.mount import Mount

GeneratorKind = Literal["python", "numpy", "torch", "own"]
"""A library's global generator, or one that the controller makes."""

Drawing = Literal["never", "while_driving", "on_import", "could_share"]
"""When a controller draws in a way that needs one car at a time. `obs.rng` does only if cars could share a value."""


class SeedingCall(NamedTuple):
    """A call in a controller's code that seeds a generator, with the calls of its own that led there."""

    kind: GeneratorKind
    stack: tuple[tuple[str, int, int], ...]  # the file's name, the line and the column, innermost first


@dataclass(frozen=True)
class SeedUse:
    """How a controller seeds its generators. The episode's stream takes the place of each `replaced` seed."""

    checked: frozenset[SeedingCall] = frozenset()  # every call that the trial met
    replaced: frozenset[SeedingCall] = frozenset()  # its seed varies between loads, or would serve many episodes
    following: frozenset[SeedingCall] = frozenset()  # the seed is itself drawn from the episode's stream
    fixed_by_init: frozenset[str | int] = frozenset()  # generators that `__init__` leaves alike in every episode


@dataclass(frozen=True)
class Behaviour:
    """What a trial showed of a user's controller."""

    answers: tuple[float | None, ...] | None = None  # to the fixed observations; None if it cannot repeat them
    draws: Drawing = "never"
    camera: tuple[int, int] | None = None
    uncorrected: bool = False  # it commands CARLA's steer
    seeding: SeedUse = SeedUse()
    dependence: str | None = None  # what showed that its episodes cannot be made independent
    shared_draws_in_format_2: bool = False  # that version let one of its draws serve many episodes
    commands_speed: bool = False
    mount: Mount | None = None  # of its camera
    draw_sites: tuple[DrawSite, ...] = ()  # where it draws from `obs.rng`, as far as a search can choose the values


_Angles = np.ndarray | Sequence[float | None]  # None stands for NaN


def agree(a: _Angles, b: _Angles) -> bool:
    """Whether two lists of angles are the same, but for what float32 arithmetic may differ by."""
    return np.array(a).shape == np.array(b).shape and not differing(a, b).any()


def differing(a: _Angles, b: _Angles) -> Bools:
    close: Bools = np.isclose(np.array(a, float), np.array(b, float), rtol=1e-4, atol=1e-5, equal_nan=True)
    return ~close
