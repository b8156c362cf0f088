"""Cells that cover the starts that were seen, and nothing far from them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Bools, Floats, Ints

OUTSIDE = -1
"""The cell of a start that is in none."""
_CELLS_PER_AXIS = {1: 200, 2: 80, 3: 24}
MOST_SIGNALS = max(_CELLS_PER_AXIS)
_MOST_LEVELS = 32  # of a discrete signal
_MOST_GAPS = 16
_OFF_CENTRE = 0.5 - 1e-3 * np.pi  # so that no edge falls on a round number, which many starts may share


@dataclass(frozen=True, eq=False)
class Axis:
    """One signal's intervals, in order. Each includes both its ends, and no two overlap."""

    low: Floats
    high: Floats

    @classmethod
    def over(cls, values: Floats, count: int) -> "Axis":
        """Cut the range of `values` into about `count` intervals that hold equally many, leaving out wide gaps.

        A discrete signal gets one interval of no width for each value, since nothing is known between them.
        """
        levels, counts = np.unique(values, return_counts=True)
        if len(levels) <= min(_MOST_LEVELS, len(values) / 4):
            return cls(levels, levels)
        steps = np.diff(levels)
        gaps = _gaps(values, steps, counts)
        even_cuts = np.searchsorted(np.cumsum(counts), np.arange(1, count) * len(values) / count)
        cuts = np.union1d(even_cuts[even_cuts < len(steps)], gaps)  # each comes after the level of this index
        is_gap = np.isin(cuts, gaps)
        edges = levels[cuts] + _OFF_CENTRE * steps[cuts]
        edges = np.maximum(edges, np.nextafter(levels[cuts], np.inf))
        low = np.where(is_gap, levels[cuts + 1], edges)
        high = np.where(is_gap, levels[cuts], np.nextafter(edges, -np.inf))
        return cls(np.append(levels[0], low), np.append(high, levels[-1]))

    def locate(self, values: Floats) -> Ints:
        """Find the interval of each value, or OUTSIDE."""
        index = np.searchsorted(self.low, values, side="right") - 1
        return np.where((index >= 0) & (values <= self.high[index]), index, OUTSIDE)


def _gaps(values: Floats, steps: Floats, counts: Ints) -> Ints:
    """Find the few `steps` between neighbouring values that are too wide for chance. Sparse tails get slack."""
    by_chance = (np.log(len(values)) + 5) / len(values)  # about the widest among uniform values, over their range
    is_in_a_tail = np.abs(np.cumsum(counts)[:-1] / len(values) - 0.5) > 0.45
    limits = np.ptp(np.quantile(values, [0.02, 0.98])) * np.maximum(by_chance, np.where(is_in_a_tail, 0.25, 0.01))
    gaps = np.flatnonzero(steps > limits)
    return gaps[np.argsort(steps[gaps])[-_MOST_GAPS:]]


@dataclass(frozen=True, eq=False)
class Grid:
    """The boxes that some axes make, numbered with the last axis running fastest."""

    axes: tuple[Axis, ...]

    @classmethod
    def over(cls, starts: Floats) -> "Grid":
        """Lay a grid over (N, signals) starts."""
        return cls(tuple(Axis.over(values, _CELLS_PER_AXIS[starts.shape[1]]) for values in starts.T))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.low) for axis in self.axes)

    @property
    def indices(self) -> Ints:
        """Each cell's place on each axis, as (signals, cells)."""
        return np.indices(self.shape).reshape(len(self.axes), -1)

    def corners(self) -> tuple[Floats, Floats]:
        """Give the lowest and the highest corner of each cell, both (cells, signals)."""
        places = list(zip(self.axes, self.indices, strict=True))
        low = np.column_stack([axis.low[index] for axis, index in places])
        high = np.column_stack([axis.high[index] for axis, index in places])
        return low, high

    def boxes(self, is_chosen: Bools) -> tuple[Floats, Floats]:
        """Give the corners of some cells, with those that touch along the last axis joined into one box."""
        last = self.axes[-1]
        touches_the_next = np.append(np.nextafter(last.high[:-1], np.inf) == last.low[1:], False)
        goes_on = is_chosen & np.roll(is_chosen, -1) & touches_the_next[self.indices[-1]]
        low, high = self.corners()
        return low[is_chosen & ~np.roll(goes_on, 1)], high[is_chosen & ~goes_on]

    def locate(self, starts: Floats) -> Ints:
        """Find the cell of each of (N, signals) starts, or OUTSIDE."""
        places = np.array([axis.locate(values) for axis, values in zip(self.axes, starts.T, strict=True)])
        cells = np.ravel_multi_index(tuple(places), self.shape, mode="clip")
        return np.where((places == OUTSIDE).any(axis=0), OUTSIDE, cells)

    def near(self, starts: Floats) -> Bools:
        """Mark the cells that are about as close to one of the grid's own starts as those are to each other.

        A cell in which nothing ever starts would add no failure to a region's average, however unsafe it is, so it must
        be kept out by other means. Distance is measured in quantiles, which have no units.
        """
        counts = np.bincount(self.locate(starts), minlength=int(np.prod(self.shape)))
        quantiles = []
        for index in self.indices:
            shares = np.bincount(index, counts) / len(starts)
            quantiles.append((np.cumsum(shares) - shares / 2)[index])
        positions = np.column_stack(quantiles)
        occupied = np.flatnonzero(counts)
        if len(occupied) == 1:
            return np.asarray(counts > 0)
        distances = KDTree(positions[occupied]).query(positions, k=2)[0]
        to_a_neighbour = np.where(counts > 1, 0, distances[:, 1])[occupied]
        reach = 1.25 * np.quantile(np.repeat(to_a_neighbour, counts[occupied]), 0.99)
        return np.asarray(distances[:, 0] <= reach)
