"""Systems whose chance of failure is known at every start. The benchmark of regions uses them too."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, qmc

from stlrisk.risk.region.certify import certify_region

EVERYWHERE = 2 * qmc.Sobol(2, seed=0).random(2**15) - 1
"""Starts that fill the square evenly, over which true chances are averaged."""


class Known(NamedTuple):
    """Starts are uniform in [-1, 1] squared. Robustness is a margin plus normal noise, unless the episode crashes."""

    margin: Callable
    noise: float
    crash: Callable = lambda starts: 0.0  # its chance

    def draw(self, episodes, seed):
        rng = np.random.default_rng(seed)
        starts = rng.uniform(-1, 1, (episodes, 2))
        robustness = self.margin(starts) + self.noise * rng.standard_normal(episodes)
        return starts, np.where(rng.random(episodes) < self.crash(starts), -np.inf, robustness)

    def certify(self, episodes, seed, max_failure=0.01, delta=0.01):
        starts, robustness = self.draw(episodes, seed)
        return certify_region(starts, robustness, robustness > 0, max_failure, delta)

    def truth(self, region):
        """The region's share of the starts, and the chance of failure in it."""
        inside = EVERYWHERE[region.contains(EVERYWHERE)]
        chances = 1 - norm.cdf(self.margin(inside) / self.noise) * (1 - self.crash(inside))
        return len(inside) / len(EVERYWHERE), chances.mean() if len(inside) else 0.0


def _to_the_corners(starts):
    return 1 - np.abs(starts.sum(axis=1))


def _from_the_centre(starts):
    return np.hypot(*starts.T)


FAIL_FROM_A_QUARTER = {
    "two corners": Known(_to_the_corners, 0.03),
    "two corners, with more noise": Known(_to_the_corners, 0.1),
    "outside a disc": Known(lambda starts: 0.977 - _from_the_centre(starts), 0.01),
    "crashes without warning": Known(lambda starts: np.ones(len(starts)), 0.05, lambda s: _to_the_corners(s) < 0),
}


def just_too_unsafe(max_failure):
    """Systems on which it is easy to claim `max_failure` wrongly."""
    radius = np.sqrt(4 * 1.1 * max_failure / np.pi)
    return {
        "an island where the margin is widest": Known(
            lambda starts: 2 - _from_the_centre(starts), 0.05, lambda starts: _from_the_centre(starts) < radius
        ),
        "failures at random": Known(lambda starts: 2 + starts[:, 0], 0.05, lambda starts: 1.02 * max_failure),
        "a chance that rises slowly": Known(
            lambda starts: 2 - starts[:, 0], 0.05, lambda starts: max_failure * (1.2 + starts[:, 0] / 2)
        ),
    }
