"""Drives a stored episode again with pictures, on a simulator that can render them."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, closing
from typing import Any

import numpy as np

from stlrisk.sim.simulator import Candidate, Episodes, Film, Simulator, Workplace

from ..errors import EXPECTED, explain

SetUp = Callable[[Workplace], AbstractContextManager[tuple[Simulator[Any], Candidate, Episodes]]]


def film(set_up: SetUp, stored: Mapping[str, np.ndarray]) -> tuple[Film | None, str]:
    """Return the film of an episode, and a sentence on it or on why there is none. This runs the user's code.

    `set_up` gives what drove the episode, and `stored` has the signals that it should give again.
    """
    try:
        with (
            closing(Workplace()) as workplace,
            set_up(workplace) as (simulator, controller, episode),
            closing(simulator.open(workplace, {})) as runner,
        ):
            filmed = runner.film(controller, episode)
    except EXPECTED as error:
        return None, f"There are no pictures of it: {explain(error)}."
    if filmed is None:
        return None, "There are no pictures of it, since the environment does not render RGB arrays."
    again = filmed.traces.episode(0)
    if all(_are_alike(again[name], values) for name, values in stored.items()):
        return filmed, "The pictures are of the same episode, driven again."
    return filmed, "Warning: driven again for the pictures, the episode went otherwise, so they may not show this."


def _are_alike(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=1e-6, equal_nan=True)
