"""Single episodes: the seeds that each is given, and what it leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..system import Episodes, Outline, Retry, SeededEpisodes
from ..traces import Ending, Traces, from_episodes

HIGHEST_SEED = 2**31 - 1


class Request(NamedTuple):
    """All that is random in an episode."""

    number: int
    seed: int  # the simulator's
    own_seed: int  # the controller's, which must not follow from a scenario's number
    normals: bytes | None = None  # doubles that steer the environment; the trial gives none, to watch its draws


@dataclass(frozen=True, eq=False)
class Episode:
    request: Request
    signals: dict[str, Floats]  # NaN where the simulator gave no value
    length: int
    ending: Ending
    seconds: float = 0.0  # that it took to drive
    draws: int = 0  # from the environment's `np_random`, if they were counted
    uses_globals: bool = False  # the trial saw the simulator draw from a global generator that it had not seeded
    after: int = 0  # how many episodes its process had driven before it
    after_own: int = 0  # how many of those were the same controller's
    retries: tuple[Retry, ...] = ()
    frames: dict[str, Any] | None = None
    is_lost: bool = False  # it crashed, and then the simulator failed, so it has no values

    def values(self, name: str) -> Floats:
        return self.signals[name] if name in self.signals else np.full(self.length, np.nan)


def requests_for(episodes: Episodes, seeds: tuple[int, int] | None) -> list[Request]:
    """Draw each episode's seeds, the simulator's uniformly from the range `seeds`, ends included."""
    low, high = seeds or (0, HIGHEST_SEED)
    requests = []
    for row, number in enumerate(map(int, episodes.numbers)):
        if isinstance(episodes, SeededEpisodes):
            simulators = controllers = _generator(episodes.seed, number)
            normals = None
        else:
            simulators, controllers = (_generator(int(seed), part) for part, seed in enumerate(episodes.seeds[row]))
            normals = np.asarray(episodes.normals[row], float).tobytes() or None
        own_seed = int(controllers.integers(2**63))
        requests.append(Request(number, int(simulators.integers(low, high, endpoint=True)), own_seed, normals))
    return requests


def _generator(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))


def traces_of(episodes: Sequence[Episode], outline: Outline) -> Traces:
    """The episodes with the outline's signals, in its order."""
    numbers = [episode.request.number for episode in episodes]
    signals = [{name: episode.values(name) for name in outline.signals} for episode in episodes]
    traces = from_episodes(numbers, outline.dt, signals, [episode.ending for episode in episodes])
    if any(episode.request.normals for episode in episodes):
        return traces
    return replace(traces, seeds=np.array([episode.request.seed for episode in episodes]))
