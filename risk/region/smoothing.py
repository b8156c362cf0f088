"""A smooth fit of a value over the starts, by Gaussian process regression. No guarantee depends on its quality."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Floats, Ints
from .grid import Grid

_MOST_POINTS = 400  # more starts are pooled into about this many, since the work grows with the cube
_LENGTHS = (0.25, 0.7, 2.0, 6.0)  # over which the value may change, in spreads of the starts
_STRETCH = 4.0  # of the length along a signal that matters less than the others
_NOISES = np.logspace(-6, 3, 19)  # the variance of one episode's noise, over that of the fitted function


class Smoothed(NamedTuple):
    cells: Floats  # the fit at each cell's centre
    left_out: Floats  # for each start, what its cell would have got without it


class _Points(NamedTuple):
    positions: Floats  # (points, signals)
    values: Floats
    counts: Ints  # of the episodes whose mean each is


class _Fit(NamedTuple):
    misfit: float  # minus twice the log likelihood, up to a constant
    lengths: Floats
    weights: Floats  # of each point's kernel
    leverages: Floats  # how far each point's fit follows its own value


def smooth(grid: Grid, starts: Floats, values: Floats) -> Smoothed:
    """Fit the `values` at the (N, signals) `starts` over which `grid` was laid. Units make no difference."""
    low, high = grid.corners()
    centres = _without_units((low + high) / 2, starts)
    cells = grid.locate(starts)
    if np.ptp(values) == 0:
        return Smoothed(np.zeros(len(centres)), np.zeros(len(starts)))
    values = values - values.mean()
    pools = _pools(grid, cells)
    counts = np.bincount(pools)
    positions = np.column_stack([np.bincount(pools, column) / counts for column in _without_units(starts, starts).T])
    fit = _likeliest_fit(_Points(positions, np.bincount(pools, values) / counts, counts))
    at_cells = _kernel(centres, positions, fit.lengths) @ fit.weights
    at_points = _kernel(positions, positions, fit.lengths) @ fit.weights
    leverages = (fit.leverages / counts)[pools]
    own_pull = leverages / (1 - leverages) * (values - at_points[pools])
    return Smoothed(at_cells, at_cells[cells] - own_pull)


def _without_units(points: Floats, starts: Floats) -> Floats:
    """Centre and scale by the `starts`, and draw in long tails."""
    low, middle, high = np.quantile(starts, [0.1, 0.5, 0.9], axis=0)
    spread = np.where(high > low, high - low, np.ptp(starts, axis=0)) / 2
    return np.asarray(np.arcsinh((points - middle) / np.where(spread > 0, spread, 1)))


def _pools(grid: Grid, cells: Ints) -> Ints:
    """Number the pool of each start: its own if there are few, and else the smallest block of cells that will do."""
    pools = np.arange(len(cells))
    side = 0
    while pools.max() >= _MOST_POINTS:
        side += 1
        blocks = np.ravel_multi_index(tuple(grid.indices // side), grid.shape)
        pools = np.unique(blocks[cells], return_inverse=True)[1]
    return pools


def _likeliest_fit(points: _Points) -> _Fit:
    """Choose one length for all the signals, and then try a longer one for each."""
    signals = points.positions.shape[1]
    best = min((_fit(points, np.full(signals, length)) for length in _LENGTHS), key=lambda fit: fit.misfit)
    for signal in range(signals if signals > 1 else 0):
        stretched = _fit(points, best.lengths * np.where(np.arange(signals) == signal, _STRETCH, 1))
        best = min(best, stretched, key=lambda fit: fit.misfit)
    return best


def _fit(points: _Points, lengths: Floats) -> _Fit:
    """Fit with these lengths, and the likeliest noise. One eigendecomposition serves every noise."""
    roots = np.sqrt(points.counts)
    spectrum, basis = np.linalg.eigh(_kernel(points.positions, points.positions, lengths) * np.outer(roots, roots))
    spectrum = np.maximum(spectrum, 0)
    projected = basis.T @ (roots * points.values)
    variances = spectrum + _NOISES[:, None]
    scales = np.maximum((projected**2 / variances).sum(axis=1), np.finfo(float).tiny)
    misfits = len(roots) * np.log(scales) + np.log(variances).sum(axis=1)
    likeliest = variances[misfits.argmin()]
    weights = roots * (basis @ (projected / likeliest))
    return _Fit(float(misfits.min()), lengths, weights, basis**2 @ (spectrum / likeliest))


def _kernel(a: Floats, b: Floats, lengths: Floats) -> Floats:
    """Matérn's kernel of order 3/2, which is rough enough for the corners that min and max put into robustness."""
    distances = np.sqrt(3) * cdist(a / lengths, b / lengths)
    return np.asarray((1 + distances) * np.exp(-distances))
