"""Drives episodes again in fresh processes, and compares the repeats, to tell drift from dependence on the past."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import combinations, cycle, islice
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..simulator import Flaw
from ..traces import Ending
from .episodes import Episode, Request

Replay = Callable[[Sequence[Request]], Sequence[Episode]]
"""Drives some episodes in turn, in a process that has driven none before."""

_SPARE_SECONDS = 0.2  # for more episodes in a replay, where they are quick
_MOST_EPISODES = 30
_MOST_PROCESSES = 4
_ACTION = re.compile(r"action_\d+")
_FAR = 30
"""How many times the drift a difference must be, to be more than drift."""

_ROUNDING = 1e-6  # of a signal's range
_AT_THE_START = 0.01  # of the allowed difference
_LASTING = 0.25  # of the samples
END = "its end"


class Finding(NamedTuple):
    """What replays showed. The default is a simulator that repeats itself."""

    episode: int = 0
    departs_in: str | None = None  # a signal in which the episode differs from its replays by far more than they drift
    drifts_in: tuple[str, ...] = ()  # the signals in which repeats differ, but not by that much
    flaws: Mapping[str, Flaw] = MappingProxyType({})  # of the other signals, which do not matter now


def examine(
    episodes: Sequence[Episode], replay: Replay, seconds: float, allowed: float, used: Collection[str]
) -> Finding:
    """Replay the first of `episodes`, and more of them if each takes few `seconds`.

    What matters is how they end, the controller's actions, and the signals that the specs have `used`. The observations
    matter too, but are judged apart, so that their drift excuses nothing else. If all that repeats, that is all. If an
    episode does not, it is replayed in further fresh processes. What those disagree on is drift, since they have the
    same past. An episode that stays far from all of them depends on its own past. `allowed` is the share of a signal's
    range that always counts as drift.
    """

    def matters(name: str) -> bool:
        return name in used or name == END or bool(_ACTION.fullmatch(name))

    def is_observed(name: str) -> bool:
        return name.startswith("obs_") and name not in used

    count = min(_MOST_EPISODES, 1 + int(_SPARE_SECONDS / max(seconds, 1e-6)))
    originals = list(islice(cycle(episodes), count))
    requests = [episode.request for episode in originals]
    first_run = replay(requests)
    gaps = [differences(*pair) for pair in zip(originals, first_run, strict=True)]
    places = (place for test in (matters, is_observed) for place in range(count) if any(map(test, gaps[place])))
    place = next(places, None)
    if place is None:
        far = {name for each in gaps for name, gap in each.items() if gap > allowed}
        return Finding(flaws={name: _flaw(name in far) for each in gaps for name in each})
    suspects = [originals[place], first_run[place]] if place else [originals[0]]
    runs = [] if place else [first_run]
    requests = requests[place:] + requests[:place]
    signals = signals_of([*originals, *first_run])
    while True:
        runs.append(replay(requests))
        if len(runs) > 1:
            finding = _judge(suspects, runs, allowed, list(filter(matters, signals)))
            observed = _judge(suspects, runs, allowed, list(filter(is_observed, signals)))
            if observed.departs_in not in (None, END) and not finding.departs_in:
                finding = observed
            if finding.departs_in is None or len(runs) == _MOST_PROCESSES:
                break
    others = dict.fromkeys(name for each in gaps for name in each if not matters(name))
    flaws = {name: _flaw(_judge(suspects, runs, allowed, [name]).departs_in == name) for name in others}
    return finding._replace(flaws=flaws)


def _flaw(is_far: bool) -> Flaw:
    return Flaw("depends on the past" if is_far else "drifts")


def _judge(
    suspects: Sequence[Episode], runs: Sequence[Sequence[Episode]], allowed: float, signals: Sequence[str]
) -> Finding:
    comparison = Comparison([*suspects, *(episode for run in runs for episode in run)], signals)
    drift = comparison.drift(runs)
    fresh = [run[0] for run in runs]
    departure = next(filter(None, (comparison.beyond(drift, suspect, fresh, allowed) for suspect in suspects)), None)
    if departure is None:
        drift = np.max([drift, *(comparison.between(suspect, fresh[0]) for suspect in suspects)], axis=0)
    drifting = tuple(name for name, row in zip(comparison.names, drift, strict=True) if row.any())
    return Finding(suspects[0].request.number, departure, drifting)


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
        is_far = gap > np.maximum(_FAR * np.maximum(drift, typical), floor)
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
