"""A capacitor that discharges through an uncertain resistance."""

import math

import numpy as np
from scipy import special

from stlrisk.risk import robustness, var_bounds
from stlrisk.risk.arrays import Floats

from ...reporting.page import colour, figure
from . import Worked

FORMULA = "G[2,inf)(V <= 1)"
_BETA, _DELTA, _DT = 0.9, 0.01, 0.1
_TIMES = np.arange(41) * _DT  # the voltage only falls, so the sample at 2 s decides and the grid loses nothing


def _voltage(resistance: Floats) -> Floats:
    return 5 * np.exp(-_TIMES / resistance[:, None])


def work(rng: np.random.Generator, episodes: int | None) -> Worked:
    resistance = 0.5 + rng.beta(1.5, 5, episodes or 100_000)
    z = -robustness(FORMULA, {"V": _voltage(resistance)}, _DT)
    exact = 5 * math.exp(-2 / (0.5 + special.betaincinv(1.5, 5, _BETA))) - 1  # the cost rises with the resistance
    tight, paper = (var_bounds(z, _BETA, _DELTA, method=method) for method in ("tight", "paper"))
    values = {
        "estimate": (tight.estimate, -0.38),
        "closed form": (exact, math.nan),
        "tight lower bound": (tight.lower, math.nan),
        "tight upper bound": (tight.upper, math.nan),
        "paper's lower bound": (paper.lower, math.nan),
        "paper's upper bound": (paper.upper, math.nan),
    }
    picture = figure(10, 3.4)
    traces, costs = picture.subplots(1, 2)
    traces.plot(_TIMES, _voltage(resistance[:200]).T, c=colour(0), lw=0.5, alpha=0.3)
    traces.plot([2, 2, 4], [5, 1, 1], "k--", lw=1)
    traces.set(title="Realisations, and the limit from 2 s on", xlabel="t (s)", ylabel="V")
    costs.hist(z, 80, color=colour(0))
    costs.axvline(tight.estimate, c="k", lw=1, label=f"VaR {_BETA} = {tight.estimate:.3f}")
    costs.set(title="Cost", xlabel="minus robustness (V)", ylabel="realisations")
    costs.legend()
    text = (
        f"V(t) = 5 exp(-t / R) with R = 0.5 + Beta(1.5, 5), against {FORMULA}, on {len(z)} realisations at delta "
        f"{_DELTA}. The paper reads about -0.38 for a VaR whose closed form is {exact:.4f}."
    )
    rows = [("Risk", name, f"VaR {_BETA}", *pair) for name, pair in values.items()]
    return Worked("The RC circuit", text, picture, rows)
