"""What the traces of a user's simulator show about a whole run."""

from collections.abc import Collection, Mapping
from itertools import compress

import numpy as np

from ..arrays import Floats
from ..traces import Traces
from ..view import View
from .episodes import NO_FLAG, is_numbered

_DRIFT = 1e-3  # of a signal's range
_LATE = 0.01  # of an episode's length, by which drift may move its end
_ROUNDING = 1e-6  # of its size
_NEAR_ZERO = 1e-4  # for a signal that is nothing but drift, unless all signals are small


class OwnView(View):
    def __init__(self, sim: str, crashed: str | None) -> None:
        """`sim` and `crashed` are those keys."""
        if crashed in ("never", "terminated"):
            self.ends = "declared"
        else:
            self.ends = "by length" if sim == "function" else "claimed"

    def diagnostics(self, traces: Traces) -> dict[str, Floats]:
        """Sum each episode up, by its length, its ending, and each signal's least, greatest and mean value."""
        samples = np.arange(len(traces.t))
        weights = 2 + np.sin(samples**2.0)  # uneven, so that the same values in another order have another mean
        is_over = samples >= traces.lengths[:, None]
        diagnostics = {"length": traces.lengths.astype(float), "ending": traces.endings.astype(float)}
        for name, values in traces.signals.items():
            given = np.ma.masked_array(np.nan_to_num(values, posinf=0, neginf=0), is_over | ~np.isfinite(values))
            diagnostics[f"least {name}"] = given.min(axis=1).filled(0)
            diagnostics[f"greatest {name}"] = given.max(axis=1).filled(0)
            diagnostics[f"mean {name}"] = np.ma.filled(np.ma.average(given, axis=1, weights=weights), 0)
        return diagnostics

    def possible_flags(self, traces: Traces) -> dict[str, Floats]:
        """Numbered signals that come and go are left out, since the traces' texts have them joined."""
        return {
            name: values
            for name, values in traces.signals.items()
            if not NO_FLAG.fullmatch(name) and not (is_numbered(name) and np.isnan(values[:, 1:]).all(axis=1).any())
        }

    def are_copies(self, diagnostics: Mapping[str, Floats], used: Collection[str], flawed: Collection[str]) -> bool:
        """An unused signal tells episodes apart only if it is observed or moves, unlike a seed or an episode's id."""
        if len(diagnostics.get("ending", ())) < 2 or np.ptp(diagnostics["ending"]) or _lateness(diagnostics) > _LATE:
            return False
        names = [key.removeprefix("mean ") for key in diagnostics if key.startswith("mean ")]
        moving = [name for name in names if (diagnostics[f"least {name}"] < diagnostics[f"greatest {name}"]).any()]
        observed = [name for name in names if name.startswith(("obs_", "action_"))]
        telling = {*used, *({*moving, *observed} - {*flawed})}
        return not _varying(diagnostics, [name for name in names if name in telling])


def _lateness(diagnostics: Mapping[str, Floats]) -> float:
    return float(np.ptp(diagnostics["length"]) / diagnostics["length"].min())


def _varying(diagnostics: Mapping[str, Floats], names: list[str]) -> list[str]:
    """Those of the signals in which the episodes differ by more than rounding or drift."""
    if not names:
        return []
    summaries = np.array([[diagnostics[f"{kind} {name}"] for kind in ("least", "greatest", "mean")] for name in names])
    ranges = np.ptp(summaries, axis=(1, 2))
    tolerance = (
        (_DRIFT + 2 * _lateness(diagnostics)) * ranges
        + _ROUNDING * np.abs(summaries).max(axis=(1, 2))
        + _NEAR_ZERO * min(1, ranges.max())
    )
    return list(compress(names, np.ptp(summaries, axis=2).max(axis=1) > tolerance))
