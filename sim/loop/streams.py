"""The random numbers behind `obs.rng`: a stream for each episode of a batch.

A value is a hash of the episode, the step, the call site, and how many values that site has taken in the step. Nothing
else enters, so a call that is made only for the sake of another car moves no value of this one. The hash is the mixing
function of SplitMix64 (Steele, Lea and Flood 2014), applied twice to keys that are hashes themselves.
"""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..scene.draws import Draws, DrawSite

Kind = Literal["normal", "uniform"]
_Words = NDArray[np.uint64]

_GAMMA = 0x9E3779B97F4A7C15
_FIRST_FACTOR, _SECOND_FACTOR = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_BELOW_ONE = np.nextafter(1.0, 0.0)


class Streams:
    """Hands out each car's values, step by step. Where a search has chosen a value, it takes the hash's place."""

    def __init__(self, seed: int, stream: int, numbers: NDArray[np.int64]) -> None:
        """`numbers` tell the episodes apart, one for each car."""
        self.batch = len(numbers)
        self.sites: dict[int, DrawSite] = {}  # what each call site has taken so far, in the order of their first calls
        self.has_served_many_cars = False  # in one call
        self.tamper: Callable[[Floats, Kind], None] | None = None  # lets a check change a site's first values in a step
        self.watch: Callable[[Any], Any] | None = None  # lets a check wrap what a call gives to many cars
        self._origin = int(seed), int(stream)
        self._numbers = numbers
        self._chosen: dict[int, Floats] = {}  # by site: (batch, steps, values in a step) standard normals
        self.begin_step(0)

    @classmethod
    def of(cls, draws: Draws, samples: int) -> "Streams":
        """The streams of a batch of episodes, each of so many samples."""
        streams = cls(draws.seed, draws.stream, draws.episodes if draws.streams is None else draws.streams)
        if draws.controller is None:
            return streams
        unused = draws.controller
        for site in draws.sites:
            chosen, unused = np.split(unused, [site.normal_count(samples)], axis=1)
            if chosen.shape[1] == site.normal_count(samples):  # a replay may be of a controller that has since changed
                streams._chosen[site.name] = chosen.reshape(streams.batch, -1, site.width).copy()
        return streams

    def begin_step(self, step: int) -> None:
        """Go to the start of a step. A step that is begun again gives the same values again."""
        self._step = step
        self._taken: dict[tuple[int, int | None], int] = {}  # by site and row; None is all rows at once
        self._most_taken: dict[int, int] = {}  # by site
        self._shared_by_rows: dict[tuple[int, int, int, Kind], Floats] = {}

    def take(self, site: int, row: int | None, count: int, kind: Kind) -> Floats:
        """A site's next `count` values in this step: (batch, count) for every car, or (count,) for the one in `row`."""
        most = self._most_taken.get(site, 0)
        first = most if row is None else max(self._taken.get((site, row), 0), self._taken.get((site, None), 0))
        self._taken[site, row] = first + count
        if first + count > most:
            self._most_taken[site] = first + count
            self._record(site, first + count)
        if row is None:
            self.has_served_many_cars = self.batch > 1
            return self._values(site, first, count, kind)
        request = site, first, count, kind
        if request not in self._shared_by_rows:  # the other cars will ask too, and one car costs nearly as much as all
            self._shared_by_rows[request] = self._values(*request)
        own: Floats = self._shared_by_rows[request][row].copy()
        return own

    def _record(self, site: int, width: int) -> None:
        known = self.sites.get(site)
        now = DrawSite(site, width, only_at_start=self._step == 0)
        self.sites[site] = known.joined(now) if known else now

    def _values(self, site: int, first: int, count: int, kind: Kind) -> Floats:
        from scipy.special import ndtr, ndtri

        values = self._uniforms(site, first, count)
        if kind == "normal":
            ndtri(values, out=values)
        if site in self._chosen and self._step < self._chosen[site].shape[1]:
            chosen = self._chosen[site][:, self._step, first : first + count]
            values[:, : chosen.shape[1]] = chosen if kind == "normal" else np.minimum(ndtr(chosen), _BELOW_ONE)
        if self.tamper and first == 0:
            self.tamper(values, kind)
        return values

    def _uniforms(self, site: int, first: int, count: int) -> Floats:
        """(batch, count) values strictly between 0 and 1."""
        of_the_site = _mixed(self._keys + _hashed(site, self._step))
        places = np.arange(first + 1, first + count + 1, dtype=np.uint64) * np.uint64(_GAMMA)
        words = _mixed(of_the_site[:, None] + places)
        return ((words >> 12).view(np.int64) + 0.5) * 2.0**-52

    @cached_property
    def _keys(self) -> _Words:
        """(batch,) a key for each episode. Different episodes never have the same."""
        return _mixed(self._numbers.astype(np.uint64) * np.uint64(_GAMMA) + _hashed(*self._origin))


def _hashed(*numbers: int) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.blake2b(repr(numbers).encode(), digest_size=8).digest()))


def _mixed(words: _Words) -> _Words:
    """Scramble each word in place, so that every bit of it affects every other."""
    words ^= words >> 30
    words *= _FIRST_FACTOR
    words ^= words >> 27
    words *= _SECOND_FACTOR
    words ^= words >> 31
    return words
