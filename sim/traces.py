"""What episodes leave behind."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import chain
from typing import cast

import numpy as np

from .arrays import Bools, Floats, Ints, Pixels

NEVER = 2**62
"""The sample of a crash that does not happen."""
_WORKED_OUT = cast(Ints, None)


class Ending(IntEnum):
    TIME_UP = 0
    ARRIVED = 1
    CRASHED = 2
    UNKNOWN = 3  # it ended early, and nothing says whether it arrived or crashed


@dataclass(frozen=True)
class Traces:
    """N episodes of up to T samples. One that is shorter, or has crashed, holds its last state to the end.

    Attributes:
        episodes: (N,) episode numbers.
        t: (T,) seconds.
        signals: (N, T) each. From `simulate`, `c_e`, `theta_e`, `v`, `d`, `theta_t_dot`, `x`, `y` and `progress` are
            true values. `u`, `throttle` and `brake` are the commands before noise and disturbances.
        crashed: (N, T), true from the crash on.
        images: (N, frames, height, width, 3), if they were asked for.
        lengths: (N,) the samples that belong to each episode; all T by default.
        endings: (N,) how each ended: 0 if its time was up, 1 if it arrived, 2 if it crashed, 3 if that is unknown.
        seeds: (N,) what a user's own simulator was seeded with, where that alone repeats the episode.
        texts: (N, T) each, of strings. What else a user's own simulator said, which no spec can use but which may show
            how an episode ended. Empty where it said nothing.

    >>> from stlrisk.sim import Course, Scenario, simulate
    >>> traces = simulate(lambda obs: 0.0, Scenario(Course.from_segments([(100, 0)]), duration=1), episodes=3)
    >>> traces.signals["c_e"].shape, int(traces.crashed[:, -1].sum())
    ((3, 21), 0)
    """

    episodes: Ints
    t: Floats
    signals: dict[str, Floats]
    crashed: Bools
    images: Pixels | None = None
    lengths: Ints = _WORKED_OUT
    endings: Ints = _WORKED_OUT
    seeds: Ints | None = None
    texts: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.lengths is None:
            object.__setattr__(self, "lengths", np.full(len(self.episodes), len(self.t)))
        if self.endings is None:
            object.__setattr__(self, "endings", np.where(self.crashed[:, -1], Ending.CRASHED, Ending.TIME_UP))

    def episode(self, row: int) -> dict[str, np.ndarray]:
        """One episode's signals, with `t` and `crashed`."""
        length = self.lengths[row]
        signals = {name: values[row, :length] for name, values in self.signals.items()}
        return {"t": self.t[:length], "crashed": self.crashed[row, :length]} | signals


def first_true(flags: Bools) -> Ints:
    """The first true sample of each row, or NEVER."""
    return np.where(flags.any(axis=1), flags.argmax(axis=1), NEVER)


def sample_times(samples: int, dt: float) -> Floats:
    return np.round(np.arange(samples) * dt, 9)


def from_episodes(
    numbers: Sequence[int],
    dt: float,
    signals: Sequence[Mapping[str, Floats]],
    endings: Sequence[int],
    texts: Sequence[Mapping[str, Sequence[str]]] = (),
) -> Traces:
    """Traces from episodes of any lengths. One that crashed did so at its last sample."""
    lengths = np.array([len(next(iter(episode.values()))) for episode in signals])
    columns = {name: np.concatenate([episode[name] for episode in signals], dtype=float) for name in signals[0]}
    for name in dict.fromkeys(name for episode in texts for name in episode):
        cells = (episode.get(name) or [""] * length for episode, length in zip(texts, lengths, strict=True))
        columns[name] = np.array(list(chain.from_iterable(cells)), object)
    crashed = np.zeros(lengths.sum(), bool)
    crashed[np.cumsum(lengths) - 1] = np.equal(endings, Ending.CRASHED)
    return from_rows(np.array(numbers), dt, lengths, columns | {"crashed": crashed}, endings)


def from_rows(
    numbers: Ints, dt: float, lengths: Ints, columns: Mapping[str, np.ndarray], endings: Sequence[int] | None
) -> Traces:
    """Traces from a table's columns, `crashed` among them, in which each episode's rows follow the last one's.

    The columns of Python objects are its `texts`.
    """
    samples = int(lengths.max())
    if lengths.min() == samples:
        grids = {name: values.reshape(-1, samples) for name, values in columns.items()}
    else:
        starts = np.cumsum(lengths) - lengths
        rows = starts[:, None] + np.minimum(np.arange(samples), lengths[:, None] - 1)
        grids = {name: values[rows] for name, values in columns.items()}
    crashed = grids.pop("crashed")
    ended = _WORKED_OUT if endings is None else np.array(endings)
    texts = {name: grids.pop(name) for name in list(grids) if grids[name].dtype == object}
    return Traces(numbers, sample_times(samples, dt), grids, crashed, None, lengths, ended, texts=texts)


@dataclass(frozen=True)
class Recording:
    """Asks for camera images of this size to be kept, one `every` so many samples, for training."""

    size: tuple[int, int]
    every: int


def join(parts: Sequence[Traces]) -> Traces:
    """Put together batches of episodes that all have the same times."""
    if len(parts) == 1:
        return parts[0]
    images = [part.images for part in parts if part.images is not None]
    return Traces(
        episodes=np.concatenate([part.episodes for part in parts]),
        t=parts[0].t,
        signals={name: np.concatenate([part.signals[name] for part in parts]) for name in parts[0].signals},
        crashed=np.concatenate([part.crashed for part in parts]),
        images=np.concatenate(images) if images else None,
        lengths=np.concatenate([part.lengths for part in parts]),
        endings=np.concatenate([part.endings for part in parts]),
    )


def select(traces: Traces, episodes: Collection[int]) -> Traces:
    """A copy of those of `episodes` that are there, without images."""
    rows = np.isin(traces.episodes, list(episodes))
    signals = {name: values[rows] for name, values in traces.signals.items()}
    seeds = None if traces.seeds is None else traces.seeds[rows]
    lengths, endings = traces.lengths[rows], traces.endings[rows]
    texts = {name: cells[rows] for name, cells in traces.texts.items()}
    return Traces(traces.episodes[rows], traces.t, signals, traces.crashed[rows], None, lengths, endings, seeds, texts)


def ended_at(crash: Ints, episodes: Ints, t: Floats, signals: dict[str, Floats], arrival: Ints | None = None) -> Traces:
    """Traces that hold their state from the sample `crash` on, or end at an earlier `arrival`. Changes the signals."""
    end = crash if arrival is None else np.minimum(crash, arrival)
    for row in np.flatnonzero(end < len(t)).tolist():
        for signal in signals.values():
            signal[row, end[row] :] = signal[row, end[row]]
    has_arrived = end < crash
    crashed = np.arange(len(t)) >= np.where(has_arrived, NEVER, crash)[:, None]
    endings = np.select([has_arrived, crashed[:, -1]], [Ending.ARRIVED, Ending.CRASHED], Ending.TIME_UP)
    return Traces(episodes, t, signals, crashed, None, np.where(has_arrived, end + 1, len(t)), endings)


class SignalLog:
    """(batch, samples) signals, filled through a small time-major buffer, since writing columns is slow."""

    _BUFFERED = 32

    def __init__(self, names: Sequence[str], batch: int, samples: int) -> None:
        self._names = names
        self._signals = np.zeros((len(names), batch, samples))
        self._recent = np.empty((len(names), self._BUFFERED, batch))
        self._written = 0
        self._held = 0

    def append(self, *values: Floats) -> None:
        for index, value in enumerate(values):
            self._recent[index, self._held] = value
        self._held += 1
        if self._held == self._BUFFERED:
            self._flush()

    def signals(self) -> dict[str, Floats]:
        self._flush()
        return dict(zip(self._names, self._signals, strict=True))

    def _flush(self) -> None:
        end = self._written + self._held
        self._signals[:, :, self._written : end] = self._recent[:, : self._held].transpose(0, 2, 1)
        self._written = end
        self._held = 0
