"""Finds results that are one episode several times. Only the metric counts, since a clock tells any copies apart."""

from fractions import Fraction

import numpy as np

from stlrisk.risk.arrays import Floats

from ...shared.comparison import Metric
from .samples import Sample

_FEWEST_VALUES = 10  # that do not all repeat equally often by chance
_FEWEST_UNITS = 5
_FINE = 5  # significant digits, in which two episodes do not agree by chance


def has_copies(sample: Sample, metric: Metric) -> bool:
    agent = sample.agent
    if agent.is_leaderboard or agent.groups or agent.checkpoint_of:
        return False
    is_whole = sample.filled[metric.name] == 0
    values = sample.values[metric.name][is_whole]
    if len(values) < _FEWEST_UNITS:
        return False
    distinct, counts = np.unique(values, return_counts=True)
    is_single = sample.drives == len(sample.units)
    if agent.unit != "route" and is_single and len(counts) >= _FEWEST_VALUES and np.gcd.reduce(counts) > 1:
        return True
    is_inside = np.isfinite(distinct) & ~np.isin(distinct, metric.range or ())
    if len(distinct) == 1 and is_inside[0]:  # a limit or a fixed reward is a round number
        return _digits(distinct[0]) > 2 if is_single else _is_fine(distinct[0])
    recurring = np.flatnonzero(is_inside & (counts > 1))
    copies = sum(counts[index] - 1 for index in recurring if _is_fine(distinct[index]))
    return 3 * copies >= len(values) and not _are_steps(distinct[is_inside])


def _digits(value: float) -> int:
    """Count the significant digits, up to those of single precision."""
    return len(f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0"))


def _is_fine(value: float) -> bool:
    """Whether it has many digits, and is no simple fraction such as 66.667."""
    if _digits(value) < _FINE:
        return False
    last_place = 10.0 ** (np.floor(np.log10(abs(value))) + 1 - _digits(value))
    simplest = Fraction(value).limit_denominator(max(1, int(0.25 / np.sqrt(last_place))))
    return bool(abs(value - simplest) > last_place / 2)


def _are_steps(distinct: Floats) -> bool:
    """Whether the values lie on an even grid, as a reward that is counted in steps does."""
    gaps = np.diff(distinct)
    if len(gaps) < 3:
        return False
    steps = gaps / gaps.min()
    return bool(np.median(steps) < 10 and np.allclose(steps, steps.round(), rtol=0, atol=0.01))
