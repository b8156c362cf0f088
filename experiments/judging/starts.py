"""Where episodes start: some signals at the first sample. They travel with the scores, so traces are read only once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stlrisk.risk.arrays import Floats

from ..shared.scores import Scores

_START = "start: "  # before a signal's name, among the symptoms


def with_starts(scores: Scores, first_samples: Mapping[str, Floats]) -> Scores:
    """Attach each signal's (n,) first samples. They are copied, so that a view does not keep whole traces in memory."""
    starts = {_START + name: np.array(values, np.float64) for name, values in first_samples.items()}
    return replace(scores, symptoms=scores.symptoms | starts)


def starts_of(scores: Scores, signals: Sequence[str]) -> Floats:
    """Give the starts that were attached, as (n, signals)."""
    return np.column_stack([scores.symptoms[_START + name] for name in signals])
