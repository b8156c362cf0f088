"""Drives episodes again in fresh processes, to check that none depends on those before it."""

from collections.abc import Callable, Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from .differences import Comparison, differ
from .episodes import Episode, Request

Replay = Callable[[Sequence[Request]], Sequence[Episode]]
"""Drives some episodes in turn, in a process that has driven none before."""

_SPARE_SECONDS = 0.2  # for more episodes in a replay, where they are quick
_MOST_EPISODES = 30
_MOST_PROCESSES = 4


class Finding(NamedTuple):
    """What replays showed. The default is a simulator that repeats itself."""

    episode: int = 0
    departs_in: str | None = None  # a signal in which the episode differs from its replays by far more than they drift
    drifts_in: tuple[str, ...] = ()  # the signals in which repeats differ, but not by that much


def examine(episodes: Sequence[Episode], replay: Replay, seconds: float, allowed: float) -> Finding:
    """Replay the first of `episodes`, and more of them if each takes few `seconds`.

    If they repeat, that is all. If one does not, it is replayed in further fresh processes. What those disagree on is
    drift, since they have the same past. An episode that stays far from all of them depends on its own past.
    `allowed` is the share of a signal's range that always counts as drift.
    """
    count = min(_MOST_EPISODES, 1 + int(_SPARE_SECONDS / max(seconds, 1e-6)))
    originals = list(islice(cycle(episodes), count))
    requests = [episode.request for episode in originals]
    first_run = replay(requests)
    place = next((place for place in range(count) if differ(originals[place], first_run[place])), None)
    if place is None:
        return Finding()
    suspects = [originals[place], first_run[place]] if place else [originals[0]]
    runs = [] if place else [first_run]
    requests = requests[place:] + requests[:place]
    while True:
        runs.append(replay(requests))
        if len(runs) > 1:
            finding = _judge(suspects, runs, allowed)
            if finding.departs_in is None or len(runs) == _MOST_PROCESSES:
                return finding


def _judge(suspects: Sequence[Episode], runs: Sequence[Sequence[Episode]], allowed: float) -> Finding:
    comparison = Comparison([*suspects, *(episode for run in runs for episode in run)])
    drift = comparison.drift(runs)
    fresh = [run[0] for run in runs]
    departure = next(filter(None, (comparison.beyond(drift, suspect, fresh, allowed) for suspect in suspects)), None)
    if departure is None:
        drift = np.max([drift, *(comparison.between(suspect, fresh[0]) for suspect in suspects)], axis=0)
    drifting = tuple(name for name, row in zip(comparison.names, drift, strict=True) if row.any())
    return Finding(suspects[0].request.number, departure, drifting)
