"""Finds out whether a value that a controller draws from `obs.rng` for one car could reach another.

Comparing answers would miss a shared value that seldom matters, such as a fault that strikes once in a thousand draws.
So some cars are given extreme values, and the controller is watched for picking out a single car's.
"""

import math
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from stlrisk.controllers.behaviour import agree
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.streams import Kind, Streams
from stlrisk.sim.scene.draws import DrawSite

Preparation = Callable[[Streams], None]
"""Sets up the streams of some episodes for a check, before their first step."""

EXTREME = 6.0  # standard deviations, which one draw in a billion exceeds
_EVEN, _ODD = slice(0, None, 2), slice(1, None, 2)
_MOST_STEERED_AT_START, _MOST_STEERED_IN_A_STEP = 1000, 8


def with_extremes(normal: float, rows: slice = slice(None)) -> Preparation:
    """Give these cars this standard normal, or the uniform that matches it, at each site's first call in a step.

    Later calls are left alone, so that a loop which draws until a value is ordinary still ends.
    """

    def tamper(values: Floats, kind: Kind) -> None:
        values[rows] = normal if kind == "normal" else math.erfc(-normal / math.sqrt(2)) / 2

    return lambda streams: setattr(streams, "tamper", tamper)


class PickWatch:
    """A `Preparation` that notices when one car's value is taken from a batch's, as in `obs.rng.random()[0]`."""

    def __init__(self) -> None:
        self.has_seen_a_pick = False

    def __call__(self, streams: Streams) -> None:
        watch = self

        class Watched(np.ndarray):
            def __getitem__(self, index: Any) -> Any:
                first = index[0] if isinstance(index, tuple) and index else index
                has_cars_first = self.shape[:1] == (streams.batch,) and streams.batch not in self.shape[1:]
                is_numpys_doing = str(sys._getframe(1).f_globals.get("__name__")).startswith("numpy.")  # as in printing
                if isinstance(first, int | np.integer) and has_cars_first and not is_numpys_doing:
                    watch.has_seen_a_pick = True
                return super().__getitem__(index)

        streams.watch = lambda values: values.view(Watched)


def reaches_other_cars(answers_with: Callable[[Preparation], Floats], ordinary: Floats) -> bool:
    """Whether the controller picks out one car's values, or steers some cars by others'.

    `answers_with` repeats the episodes that gave `ordinary`. Both are (steps, cars, ...).
    """
    watch = PickWatch()
    with suppress(Exception, SystemExit):  # a library may refuse the watched arrays
        answers_with(watch)
    if watch.has_seen_a_pick:
        return True
    for normal in (-EXTREME, EXTREME):
        with suppress(Exception, SystemExit):  # it need not cope with extremes
            mixed = answers_with(with_extremes(normal, _EVEN))
            if _differ(mixed[:, _ODD], ordinary[:, _ODD]):
                return True
            if _differ(mixed[:, _EVEN], answers_with(with_extremes(normal))[:, _EVEN]):
                return True
    return False


def _differ(one: Floats, other: Floats) -> bool:
    """Compare the steps that both have."""
    return not agree(one[: len(other)], other[: len(one)])


def worth_steering(seen: Iterable[DrawSite]) -> tuple[DrawSite, ...]:
    """Join what was seen of each call site, and keep as many of their values as a search can afford to choose."""
    joined: dict[int, DrawSite] = {}
    for site in seen:
        joined[site.name] = joined.get(site.name, site).joined(site)
    room = {True: _MOST_STEERED_AT_START, False: _MOST_STEERED_IN_A_STEP}
    widths = {}
    for site in sorted(joined.values(), key=lambda site: site.width):  # so that a wide one crowds out no other
        widths[site.name] = min(site.width, room[site.only_at_start])
        room[site.only_at_start] -= widths[site.name]
    return tuple(site._replace(width=widths[name]) for name, site in joined.items() if widths[name])
