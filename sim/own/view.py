"""What the traces of a user's simulator show about a whole run."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from ..arrays import Floats
from ..traces import Ending, Traces
from ..view import View
from .stlrisk_child.signals import GYMS_OWN

_DRIFT = 1e-3  # of a signal's range
_LATE = 0.01  # of an episode's length, by which drift may move its end
_ROUNDING = 1e-6  # of its size
_NEAR_ZERO = 1e-4  # for a signal that is nothing but drift, unless all signals are small
_ENDS_WITH = "ends with "  # names the symptom that a signal is 1 at the last sample, and 0 before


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
            if not GYMS_OWN.fullmatch(name) and not name.startswith("obs_"):
                is_last = samples == traces.lengths[:, None] - 1
                symptoms[_ENDS_WITH + name] = (given.filled(0) == is_last).all(axis=1).astype(float)
        return symptoms

    def caveats(self, controller: str, symptoms: Mapping[str, Floats]) -> list[str]:
        counts = {key.removeprefix("given "): given for key, given in symptoms.items() if key.startswith("given ")}
        absent = ", ".join(name for name, given in counts.items() if not given.any())
        unspelled = f"No episode of {controller} gave {absent}. If that is in sim.late_signals, check its spelling."
        found = (absent and unspelled, _other_ends(controller, symptoms), _same_observations(controller, symptoms))
        return list(filter(None, found))

    def withheld(self, controller: str, symptoms: Mapping[str, Floats]) -> str | None:
        endings = symptoms.get("ending", np.empty(0))
        if (endings == Ending.UNKNOWN).any():
            return unknown_end(controller)
        if len(endings) < 2 or _end_differently(symptoms) or _varying(symptoms):
            return None
        return (
            f"all {len(endings):,} episodes of {controller} are the same, but for rounding or drift, so they are one "
            "trial and not many. Make the simulator draw its start or its noise from the seed."
        )


def _other_ends(controller: str, symptoms: Mapping[str, Floats]) -> str | None:
    """Point out flags that come on only as an episode ends, since one may mark a failure that is taken for no crash."""
    counts = {}
    for name in _signals_in(symptoms):
        ends_with = symptoms.get(_ENDS_WITH + name, np.zeros(1)) > 0
        is_ever_set = (symptoms[f"least {name}"] != 0) | (symptoms[f"greatest {name}"] != 0)
        if (ends_with == is_ever_set).all():
            counts[name] = int((ends_with & (symptoms["ending"] != Ending.CRASHED)).sum())
    listed = ", ".join(f"{name} in {count}" for name, count in counts.items() if count)
    if not listed:
        return None
    return (
        f"Some episodes of {controller} ended as a flag came on, and count as no crash: {listed}. If that marks a "
        "failure, put it in the spec, or in the signal that sim.crashed names."
    )


def _same_observations(controller: str, symptoms: Mapping[str, Floats]) -> str | None:
    """Warn of episodes that differ only in `info`, where a clock would hide that the seed is ignored."""
    observed = {name for name in _signals_in(symptoms) if name.startswith("obs_")}
    if not observed or _end_differently(symptoms):
        return None
    varying = _varying(symptoms)
    if not varying or any(name in observed or GYMS_OWN.fullmatch(name) for name in varying):
        return None
    return (
        f"The episodes of {controller} differ only in {', '.join(varying)}. If that only counts or times them, they "
        "are one trial and not many, and the bounds say nothing of any other."
    )


def _signals_in(symptoms: Mapping[str, Floats]) -> list[str]:
    return [key.removeprefix("mean ") for key in symptoms if key.startswith("mean ")]


def _lateness(symptoms: Mapping[str, Floats]) -> float:
    return float(np.ptp(symptoms["length"]) / symptoms["length"].min())


def _end_differently(symptoms: Mapping[str, Floats]) -> bool:
    return bool(np.ptp(symptoms["ending"])) or _lateness(symptoms) > _LATE


def _varying(symptoms: Mapping[str, Floats]) -> list[str]:
    """The signals in which the episodes differ by more than rounding or drift."""
    names = _signals_in(symptoms)
    summaries = np.array([[symptoms[f"{kind} {name}"] for kind in ("least", "greatest", "mean")] for name in names])
    ranges = np.ptp(summaries, axis=(1, 2))
    tolerance = (
        (_DRIFT + 2 * _lateness(symptoms)) * ranges
        + _ROUNDING * np.abs(summaries).max(axis=(1, 2))
        + _NEAR_ZERO * min(1, ranges.max())
    )
    return list(compress(names, np.ptp(summaries, axis=2).max(axis=1) > tolerance))
