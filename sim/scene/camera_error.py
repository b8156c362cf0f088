"""A model of the error of the paper's camera network, which estimated c_e.

The layout is the lowest and highest estimate at each true value, read by program off a plot in arobey1/RO-CBF. That an
estimate is uniform within it, and goes no further past its ends, is an assumption.
"""

import numpy as np

from ..arrays import Floats

LABEL = "a model of the authors' camera error, uniform within its measured layout, and not their camera"

_TRUE = np.linspace(-2, 2, 21)
_LOWEST = (
    -0.37, -0.4, -0.3, -0.46, -0.85, -0.92, -0.79, -0.54, -0.4, -0.26, -0.19,
    -0.11, 0.0, 0.08, 0.13, 0.2, 0.29, 0.37, 1.44, 1.63, 1.81,
)  # fmt: skip
_HIGHEST = (
    -0.08, -0.11, -0.1, -0.08, 0.11, 0.17, 0.3, 0.44, 0.58, 0.74, 0.83,
    0.95, 1.01, 1.12, 1.18, 1.24, 1.29, 1.37, 1.52, 1.65, 1.88,
)  # fmt: skip


def estimate(c_e: Floats, place: Floats) -> Floats:
    """What the camera would read. `place` runs from 0 at the layout's lower edge to 1 at its upper."""
    lowest = np.interp(c_e, _TRUE, _LOWEST)
    return lowest + place * (np.interp(c_e, _TRUE, _HIGHEST) - lowest)
