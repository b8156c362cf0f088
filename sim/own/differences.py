"""Compares repeats of one episode, to tell drift from dependence on earlier episodes."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from ..arrays import Floats
from ..traces import Ending
from .episodes import Episode

FAR = 30
"""How many times the drift a difference must be, to be more than drift."""

_ROUNDING = 1e-6  # of a signal's range
_AT_THE_START = 0.01  # of the allowed difference
_LASTING = 0.25  # of the samples
END = "its end"


class Comparison:
    """Measures differences between some episodes, in each signal as a share of its range among them all."""

    def __init__(self, episodes: Sequence[Episode], signals: Sequence[str]) -> None:
        """Only the `signals` count, with when and how each episode ended."""
        self._signals = signals
        self._samples = max(episode.length for episode in episodes) + 1
        self.names = [*self._signals, END]
        self._tables = {id(episode): self._table(episode) for episode in episodes}
        values = np.ma.masked_invalid(np.hstack(list(self._tables.values())))
        spread = values.ptp(axis=1).filled(0)
        self._varies = spread > 0
        self._scale = (spread + 1e-6 * abs(values).max(axis=1).filled(0) + 1e-300)[:, None]

    def _table(self, episode: Episode) -> Floats:
        """A row for each signal, held at its last value, and one that shows when and how the episode ended."""
        samples = np.arange(self._samples)
        held = np.minimum(samples, episode.length - 1)
        ended = np.where(samples < episode.length, 0.0, 1.0 + episode.ending)
        return np.array([*(episode.values(name)[held] for name in self._signals), ended])

    def between(self, one: Episode, other: Episode) -> Floats:
        """(signals, samples) differences from 0 to 1. Rounding counts as 0, and a value that only one has as 1."""
        a, b = self._tables[id(one)], self._tables[id(other)]
        with np.errstate(invalid="ignore"):
            gap = np.minimum(np.nan_to_num(np.abs(a - b) / self._scale, nan=1.0, posinf=1.0), 1.0)
        is_same = (a == b) | (np.isnan(a) & np.isnan(b)) | (gap <= _ROUNDING)
        return np.where(is_same, 0.0, gap)

    def drift(self, runs: Sequence[Sequence[Episode]]) -> Floats:
        """The largest difference up to each sample, between fresh processes that drove the same episodes in turn."""
        pairs = (pair for repeats in zip(*runs, strict=True) for pair in combinations(repeats, 2))
        largest = np.max([self.between(*pair) for pair in pairs], axis=0)
        drift: Floats = np.maximum.accumulate(largest, axis=1)
        return drift

    def beyond(self, drift: Floats, episode: Episode, fresh: Sequence[Episode], allowed: float) -> str | None:
        """The signal in which `episode` first departs from all its `fresh` repeats by far more than drift.

        Physics engines round differently after other episodes, most of all in a collision, even where fresh processes
        agree. So a difference up to `allowed` is drift too, and so is any in the last sample of the same crash. The
        start has had no time to drift, and is allowed less.

        A little drift can flip a flag, so where there is any, a departure must be at the start or must last, and no
        signal is taken to drift less than most do.
        """
        gap = np.min([self.between(episode, repeat) for repeat in fresh], axis=0)
        if all((each.ending, each.length) == (Ending.CRASHED, episode.length) for each in (episode, *fresh)):
            gap[:, max(episode.length - 1, 1) :] = 0
        typical = np.quantile(drift[self._varies], 0.5, axis=0, method="lower")  # the end always varies
        floor = np.where(np.arange(self._samples) == 0, _AT_THE_START * allowed, allowed)
        is_far = gap > np.maximum(FAR * np.maximum(drift, typical), floor)
        starts_small = not is_far[:, gap.any(axis=0).argmax()].any()
        if drift.any() or starts_small:
            lasts = is_far[:, : episode.length].mean(axis=1) >= _LASTING
            is_far &= (is_far[:, 0] | lasts)[:, None]
        rows = np.nonzero(is_far.T)[1]
        return self.names[rows[0]] if len(rows) else None


def signals_of(episodes: Iterable[Episode]) -> list[str]:
    return list(dict.fromkeys(name for episode in episodes for name in episode.signals))


def differences(one: Episode, other: Episode) -> dict[str, float]:
    """The largest difference in each signal that differs, and under END in how they ended, from 0 to 1."""
    unlike = [name for name in signals_of([one, other]) if one.values(name).tobytes() != other.values(name).tobytes()]
    if not unlike and (one.length, one.ending) == (other.length, other.ending):
        return {}
    comparison = Comparison([one, other], unlike)
    largest = comparison.between(one, other).max(axis=1).tolist()
    return {name: gap for name, gap in zip(comparison.names, largest, strict=True) if gap}
