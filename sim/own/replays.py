"""Drives episodes again in fresh processes, to check that none depends on those before it."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import cycle, islice
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..simulator import Flaw
from .differences import END, Comparison, differences, signals_of
from .episodes import Episode, Request

Replay = Callable[[Sequence[Request]], Sequence[Episode]]
"""Drives some episodes in turn, in a process that has driven none before."""

_SPARE_SECONDS = 0.2  # for more episodes in a replay, where they are quick
_MOST_EPISODES = 30
_MOST_PROCESSES = 4
_ACTION = re.compile(r"action_\d+")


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
