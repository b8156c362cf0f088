"""What the traces of a user's simulator show about a whole run."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from ..traces import Ending, Traces
from ..view import View

_DRIFT = 1e-3  # of a signal's range
_LATE = 0.01  # of an episode's length, by which drift may move its end
_ROUNDING = 1e-6  # of its size
_NEAR_ZERO = 1e-4  # for a signal that is nothing but drift, unless all signals are small


def unknown_end(controller: str) -> str:
    return (
        f"an episode of {controller} ended before its time was up, and nothing says whether it crashed or arrived. Set "
        "sim.crashed to the signal that marks a crash, to terminated if the simulator terminates on a crash and on "
        "nothing else, or to never. Then use another out."
    )


class OwnView(View):
    def symptoms(self, traces: Traces) -> dict[str, Floats]:
        """Sum each episode up, by its length, its ending, and each signal's least, greatest and mean value."""
        samples = np.arange(len(traces.t))
        weights = 2 + np.sin(samples**2.0)  # uneven, so that the same values in another order have another mean
        is_over = samples >= traces.lengths[:, None]
        symptoms = {"length": traces.lengths.astype(float), "ending": traces.endings.astype(float)}
        for name, values in traces.signals.items():
            given = np.ma.masked_array(np.nan_to_num(values, posinf=0, neginf=0), is_over | ~np.isfinite(values))
            symptoms[f"least {name}"] = given.min(axis=1).filled(0)
            symptoms[f"greatest {name}"] = given.max(axis=1).filled(0)
            symptoms[f"mean {name}"] = np.ma.filled(np.ma.average(given, axis=1, weights=weights), 0)
            symptoms[f"given {name}"] = (~is_over & ~np.isnan(values)).any(axis=1).astype(float)
        return symptoms

    def caveats(self, controller: str, symptoms: Mapping[str, Floats]) -> list[str]:
        counts = {key.removeprefix("given "): given for key, given in symptoms.items() if key.startswith("given ")}
        absent = ", ".join(name for name, given in counts.items() if not given.any())
        if not absent:
            return []
        return [f"No episode of {controller} gave {absent}. If that is in sim.late_signals, check its spelling."]

    def withheld(self, controller: str, symptoms: Mapping[str, Floats]) -> str | None:
        endings = symptoms.get("ending", np.empty(0))
        if (endings == Ending.UNKNOWN).any():
            return unknown_end(controller)
        if len(endings) < 2 or _differ(symptoms):
            return None
        return (
            f"all {len(endings):,} episodes of {controller} are the same, but for rounding or drift, so they are one "
            "trial and not many. Make the simulator draw its start or its noise from the seed."
        )


def _differ(symptoms: Mapping[str, Floats]) -> bool:
    """Whether the episodes differ by more than rounding or drift."""
    late = np.ptp(symptoms["length"]) / symptoms["length"].min()
    if np.ptp(symptoms["ending"]) or late > _LATE:
        return True
    names = [key.removeprefix("mean ") for key in symptoms if key.startswith("mean ")]
    summaries = np.array([[symptoms[f"{kind} {name}"] for kind in ("least", "greatest", "mean")] for name in names])
    ranges = np.ptp(summaries, axis=(1, 2))
    tolerance = (
        (_DRIFT + 2 * late) * ranges
        + _ROUNDING * np.abs(summaries).max(axis=(1, 2))
        + _NEAR_ZERO * min(1, ranges.max())
    )
    return bool((np.ptp(summaries, axis=2).max(axis=1) > tolerance).any())
