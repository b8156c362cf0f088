"""Single episodes: the seeds that each is given, and what it leaves behind."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..services.signals import GYMS_OWN
from ..simulator import Episodes, Retry, SeededEpisodes, TraceLayout
from ..traces import Ending, Traces, from_episodes

HIGHEST_SEED = 2**31 - 1
NO_FLAG = re.compile(rf"{GYMS_OWN.pattern}|obs_.*|action_?|action_\d+_|episode_[rlt]")
"""What a controller sees and does, and the totals that Gymnasium's and Stable-Baselines3's monitors add."""
_NUMBERING = re.compile(r"(?<![^_])[a-f]*\d[\da-f]*(_[a-f]*\d[\da-f]*)*(?![^_])|\d+")
_MOST_TEXTS = 64  # columns of an episode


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
    texts: dict[str, list[str]] = field(default_factory=dict)  # empty where the simulator gave none
    faults: dict[str, str] = field(default_factory=dict)  # why a spec could not use a signal
    truth_values: Sequence[str] = ()  # the signals that it gave as true or false
    seconds: float = 0.0  # that it took to drive
    draws: int = 0  # from the environment's `np_random`, if they were counted
    uses_globals: bool = False  # the trial saw the simulator draw from a global generator that it had not seeded
    was_reseeded: bool = False  # it drew from a generator of the controller's that earlier releases left as it was
    timing: dict[str, Any] = field(default_factory=dict)  # "dt" and "time_limit", as measured through wrappers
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


def traces_of(episodes: Sequence[Episode], layout: TraceLayout) -> Traces:
    """The episodes with the layout's signals, in its order, and with whatever else they gave as texts."""
    numbers = [episode.request.number for episode in episodes]
    signals = [{name: episode.values(name) for name in layout.signals} for episode in episodes]
    texts = [_texts_of(episode, layout) for episode in episodes]
    traces = from_episodes(numbers, layout.dt, signals, [episode.ending for episode in episodes], texts)
    if any(episode.request.normals for episode in episodes):
        return traces
    return replace(traces, seeds=np.array([episode.request.seed for episode in episodes]))


def is_numbered(name: str) -> bool:
    return any(character.isdigit() for character in name)


def _texts_of(episode: Episode, layout: TraceLayout) -> dict[str, list[str]]:
    """An episode's texts, and as text its signals that the layout lacks, since those may be flags of a failure.

    Numbered keys that come and go, such as `car_17` and `car_18`, are joined into one, `car_N`.
    """
    columns = dict(episode.texts)
    for name, values in episode.signals.items():
        comes_and_goes = is_numbered(name) and np.isnan(values[1:]).any()
        if (comes_and_goes or name not in layout.signals) and not NO_FLAG.fullmatch(name):
            columns.setdefault(name, _as_texts(values, name in episode.truth_values))
    joined: dict[str, list[str]] = {}
    for name, cells in columns.items():
        key = _NUMBERING.sub("N", name) if not all(cells[1:]) else name
        key += "_text" if key in layout.signals else ""
        joined[key] = (
            [max(pair, key=_weight) for pair in zip(joined[key], cells, strict=True)] if key in joined else cells
        )
    on_at_the_end_first = sorted(joined, key=lambda key: -_weight(joined[key][-1]))
    return {key: joined[key] for key in on_at_the_end_first[:_MOST_TEXTS] if any(joined[key])}


def _as_texts(values: Floats, are_truth_values: bool) -> list[str]:
    words = {0.0: "false", 1.0: "true"} if are_truth_values else {}
    return ["" if value != value else words.get(value) or f"{value:.16g}" for value in values.tolist()]


def _weight(cell: str) -> int:
    """Of two cells, one that is on outweighs one that is off, and that one outweighs an empty one."""
    return 0 if not cell else 1 if cell in ("0", "false") else 2
