"""Whether a log is evenly sampled, and with what step."""

from typing import NamedTuple

import numpy as np

from stlrisk.risk.arrays import Floats

from .episodes import Logs

MOST_JITTER = 0.25
"""The width, in steps, of the band round an even grid that every timestamp must lie in."""
_GAPS_SAMPLED = 101


class Grid(NamedTuple):
    dt: float
    jitter: float  # the width of that band, in seconds


def even_grid(logs: Logs) -> Grid | None:
    """The simplest step that explains the timestamps as well as the fitted one does, if any does.

    A fitted step of 0.0500003 s would lose the last sample of the window [0,5], so the round value matters.
    """
    lengths = np.diff(logs.edges)
    starts = logs.edges[:-1]
    if lengths.max() == 1:
        return None
    fitted = float(logs.times[logs.edges[1:] - 1].sum(dtype=np.float64) / (lengths - 1).sum()) / 1e9
    residual = np.arange(len(logs.times), dtype=np.float64)
    residual -= np.repeat(starts, lengths)
    residual *= -fitted * 1e9
    residual += logs.times
    jitter = float((np.maximum.reduceat(residual, starts) - np.minimum.reduceat(residual, starts)).max()) / 1e9
    if jitter > MOST_JITTER * fitted:
        return None
    for digits in range(10):
        for dt in (float(f"{fitted:.{digits}e}"), 1 / float(f"{1 / fitted:.{digits}e}")):
            if abs(dt - fitted) * (lengths.max() - 1) <= 2 * jitter + 1e-9:
                return Grid(dt, jitter)
    return Grid(fitted, jitter)


def typical_steps(logs: Logs) -> Floats:
    """Each episode's median step in seconds, for those that have one."""
    gaps = np.diff(logs.times)
    lengths = np.diff(logs.edges)
    medians = []
    for length in np.unique(lengths[lengths > 1]).tolist():
        starts = logs.edges[:-1][lengths == length]
        sampled = np.linspace(0, length - 2, min(length - 1, _GAPS_SAMPLED)).astype(np.int64)
        medians.append(np.median(gaps[starts[:, None] + sampled], axis=1))
    nanoseconds: Floats = np.concatenate([np.empty(0), *medians])
    return nanoseconds / 1e9
