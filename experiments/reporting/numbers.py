"""How bounds are printed."""

from collections.abc import Iterable

import numpy as np

from stlrisk.risk import Bounds


def interval(bounds: Bounds, digits: int = 2) -> str:
    """Format an interval, rounded outwards so that the printed one holds too."""
    scale = 10**digits
    low = np.floor(bounds.lower * scale + 1e-9) / scale
    high = np.ceil(bounds.upper * scale - 1e-9) / scale
    return f"[{low + 0.0:.{digits}f}, {high + 0.0:.{digits}f}]"


def digits_for(values: Iterable[float], least: int = 2) -> int:
    """Choose enough decimals to show the largest of the values."""
    largest = max((abs(value) for value in values if np.isfinite(value)), default=0.0)
    return least if largest == 0 else int(np.clip(least - 1 - np.floor(np.log10(largest)), least, 12))
