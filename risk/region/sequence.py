"""Tests ever longer runs of episodes, which are ordered from the safest start to the least safe."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints

_DOUBT = 3  # standard deviations by which a share of starts may be larger than it seems


class Level(NamedTuple):
    """What is to be proved: a chance of failure of at most `max_failure`, wrongly with probability at most `delta`."""

    max_failure: float
    delta: float

    def is_shown_by(self, failures: Ints, episodes: Ints) -> Bools:
        """Whether the one-sided bound of Clopper and Pearson is at most `max_failure`."""
        return np.asarray(_at_most(failures, episodes, self.max_failure) <= self.delta)

    def episodes_for(self, failures: Ints) -> Ints:
        """Find the fewest episodes that show it with so many failures among them."""
        too_few = failures.copy()
        enough = np.ceil(4 * (failures + 1 - math.log(self.delta)) / self.max_failure).astype(np.int64)  # by Chernoff
        while (enough - too_few > 1).any():
            middle = (too_few + enough) // 2
            is_shown = self.is_shown_by(failures, middle)
            too_few = np.where(is_shown, too_few, middle)
            enough = np.where(is_shown, middle, enough)
        return enough


def proved_regions(failed: Bools, ends: Ints, first: int, level: Level) -> Bools:
    """Mark the nested regions that are proved. With probability 1 - delta, all that are marked meet the level.

    This is fixed-sequence testing (Maurer, Hothorn and Lehmacher, 1995) with exact binomial tests: test the `first`
    episodes, then one more each time, and stop at the first test that fails. No test needs a share of delta.

    The sequence begins at a count of episodes, and so at a random region, which the textbook proof does not allow for.
    Let r(t) be the chance of failure over the first share t of the starts, and p be `max_failure`. As the order within
    a step from one region to the next is random, r is continuous. Let T be the place of the episode after the `first`,
    or 1 if there is none. A wrong answer needs the test to pass at the least t >= T with r(t) >= p.

    - If that is T itself, then given T the episodes before it are independent draws with chance r(T) >= p.
    - If not, T lies in a stretch (a, b) on which r < p, with r(b) = p, and r(a) = p or a = 0. So the chance is p both
      before a and between a and b. Whether T lies there depends only on the counts in those two parts, and given the
      counts, the failures before b are binomial with chance p.

    In each case that test passes with probability at most delta, and the cases exclude each other.

    Args:
        failed: for each independent episode, in the order of the regions, and in random order within each step.
        ends: how many of the episodes lie in each region. The last region holds all.
        first: the episodes in the first test. Neither it nor the regions may depend on these episodes.
        level: what to prove.
    """
    after_failures = np.flatnonzero(failed) + 1  # only there can a test fail when the one before has passed
    counts = np.append(min(first, len(failed)), after_failures[after_failures > first])
    passed = level.is_shown_by(np.append(0, np.cumsum(failed))[counts], counts)
    is_proved: Bools = ends > first
    if passed.all():
        is_proved[-1] = True
    else:
        is_proved &= ends < counts[passed.argmin()]
    return is_proved


def plan_first_test(failed: Bools, coming: int, level: Level) -> tuple[int, float]:
    """Choose the count at which the sequence most likely gets going, and guess the share of starts that it will prove.

    A short first test is lost to one stray failure, and a long one reaches the unsafe starts.

    Args:
        failed: the outcomes of other episodes than those that will be tested, in the order of the regions.
        coming: the episodes that will be tested.
        level: what to prove.
    """
    seen = len(failed)
    allowed = _failure_counts(level.max_failure * coming)
    counts = level.episodes_for(allowed)
    is_possible = (counts <= coming) | (allowed == 0)
    allowed, counts = allowed[is_possible], counts[is_possible]
    shares = np.minimum(counts / max(coming, 1), 1)
    widened = shares + _DOUBT * np.sqrt(shares * (1 - shares) / seen)
    alike = np.minimum(np.ceil(widened * seen).astype(np.int64), seen)
    failures = np.append(0, np.cumsum(failed))[alike]
    rates = special.betaincinv(failures + 0.5, alike - failures + 0.5, np.linspace(0.01, 0.99, 50)[:, None])
    chances = _at_most(allowed, counts, rates).mean(axis=0)
    chosen = np.flatnonzero(chances >= 0.995 * chances.max())[-1]
    return int(counts[chosen]), float(chances[chosen] * shares[chosen])


def episodes_to_prove(failed: Bools, seen: int, level: Level) -> float:
    """Estimate how many episodes a test needs to prove some region, if each fails as often as it did in `failed`.

    `failed` is in the order of the regions, and comes from `seen` episodes. Infinite if every region fails too often.
    """
    if not len(failed):
        return float(level.episodes_for(np.zeros(1, np.int64))[0])
    lengths = np.ceil(np.linspace(0.1, 1, 19) * len(failed)).astype(np.int64)
    rates = np.cumsum(failed)[lengths - 1] / lengths
    allowed = _failure_counts(1000)
    counts = level.episodes_for(allowed)
    is_likely = _at_most(allowed, counts, rates[:, None]) >= 0.9
    return float(np.where(is_likely, counts * seen / lengths[:, None], np.inf).min())


def _failure_counts(most: float) -> Ints:
    """List 0, 1, 2, ... up to about `most`, in steps that grow."""
    return np.unique(np.geomspace(1, most + 2, 60).astype(np.int64)) - 1


def _at_most(failures: Ints, episodes: Ints, chance: float | Floats) -> Floats:
    """The binomial distribution function."""
    passes = episodes - failures
    return np.where(passes > 0, special.betaincc(failures + 1, np.maximum(passes, 1), chance), 1.0)
