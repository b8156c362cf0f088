"""A robot that must visit A and then B, past two obstacles whose places are uncertain."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from scipy import special

from stlrisk.risk import cost, cvar_bounds, exact_from_parameters, mean_bounds, robustness, var_bounds
from stlrisk.risk.arrays import Floats
from stlrisk.risk.stats.bounds import Method

from ...reporting.page import RED, colour, figure
from . import Worked

FORMULA = (
    "G[0,3](not in_box((x, y), (cx, cy), 0.5) and not in_ball((x, y), (dx, dy), 0.7))"
    " and F[1,2](in_box((x, y), (4, 5), 0.5) and F[0,1] in_ball((x, y), (7, 2), 0.7))"
)
CENTRES = {"cx": 2.0, "cy": 3.0, "dx": 6.0, "dy": 4.0}
_STD, _DELTA, _CLIP, _DT = 0.2, 0.01, (-0.5, 0.25), 0.25
_SAMPLES = 13
_BETAS = (0.9, 0.925, 0.95, 0.975)
_CLEARANCES = (-0.15, 0.01, 0.25, 0.5, 0.75, 1.0)
"""Each path's nominal distance from D. The first two are published. Of the others the paper says only that they clear
it by 0.25 or more, r3 by the least and r6 by the most, so they are evenly spaced."""


def path(index: int) -> dict[str, Floats]:
    """Build a path's 13 positions: past C, 0.25 inside A at 2 s, straight past D at its clearance, and into B."""
    from_d = (0.7 + _CLEARANCES[index]) / math.sqrt(2)
    along = np.array([-0.2, 0, 0.2])
    to_a = [np.linspace((1, 0.5), (3.7, 2), 4, endpoint=False), np.linspace((3.7, 2), (4, 4.75), 5)]
    points = np.vstack([*to_a, np.column_stack([6 - from_d + along, 4 - from_d - along]), [(7, 2)]])
    return {"x": points[:, 0], "y": points[:, 1]}


def discretisation() -> tuple[Floats, Floats]:
    """The appendix's 33 offsets and their probabilities.

    Each offset takes the normal's mass between it and its outer neighbour, and zero takes the middle.
    """
    grid = np.linspace(-0.55, 0.55, 32)
    return np.insert(grid, 16, 0.0), np.diff(special.ndtr(grid / _STD), prepend=0.0, append=1.0)


def _sampled(z: Floats) -> Iterator[tuple[str, str, float]]:
    support = (-_CLIP[1], -_CLIP[0])
    clipped = cost(-z, _CLIP)
    methods: tuple[Method, ...] = ("paper", "tight")
    for method in methods:
        for side in ("upper", "lower"):
            for beta in _BETAS:
                yield f"VaR, {method} {side} bound", str(beta), getattr(var_bounds(z, beta, _DELTA, None, method), side)
                bounds = cvar_bounds(clipped, beta, _DELTA, support, method)
                yield f"CVaR, {method} {side} bound", str(beta), getattr(bounds, side)
            yield "Mean", f"{method} {side}", getattr(mean_bounds(clipped, _DELTA, support, method), side)


def work(rng: np.random.Generator, episodes: int | None) -> Worked:
    n = episodes or 15_000
    (offsets, masses) = discretisation()
    drawn = {name: np.repeat(rng.normal(centre, _STD, (n, 1)), _SAMPLES, axis=1) for name, centre in CENTRES.items()}
    grid = {name: (centre + offsets, masses) for name, centre in CENTRES.items()}
    nominal = {name: np.full(_SAMPLES, centre) for name, centre in CENTRES.items()}
    published = pd.read_csv(Path(__file__).with_name("published_robot.csv"), dtype={"column": str})
    papers = {(row["table"], row["column"]): row for row in published.to_dict("records")}
    rows = []
    costs = []
    for index in range(len(_CLEARANCES)):
        name = f"r{index + 1}"
        route = path(index)
        costs.append(-robustness(FORMULA, route | drawn, _DT))
        exact = exact_from_parameters(FORMULA, grid, route, dt=_DT)
        values = [
            ("Nominal", "robustness", float(robustness(FORMULA, route | nominal, _DT))),
            *_sampled(costs[-1]),
            *(("Exact VaR", str(beta), exact.var(beta)) for beta in _BETAS),
        ]
        rows += [(t, name, c, ours, papers.get((t, c), {}).get(name, math.nan)) for t, c, ours in values]
    text = (
        "A robot must visit A and then B, and avoid the obstacles C and D, whose centres are normal with standard "
        f"deviation {_STD}. The tables give the risk of six paths, r1 to r6, with a column for each level of VaR or "
        f"CVaR; below zero is safe. For CVaR and the mean, the cost is clipped to [{-_CLIP[1]}, {-_CLIP[0]}]. The "
        f"bounds use {n} draws at delta {_DELTA}, by the paper's method and by our tight one, and the exact table "
        f"uses all {len(offsets)}^4 outcomes. The paper gives its paths only as a figure, "
        "so these are reconstructions with its nominal robustness. That fixes how closely r1 and r2 pass D, so their "
        "values should be near the paper's; those of r3 to r6 need not."
    )
    return Worked("The delivery robot", text, _picture(costs), rows)


def _picture(costs: list[Floats]) -> Figure:
    picture = figure(11, 4.2)
    left, right = picture.subfigures(1, 2, squeeze=False, width_ratios=[1, 1.2])[0]
    plan = left.subplots()
    for label, (x, y), ink in (("A", (4, 5), "g"), ("B", (7, 2), "g"), ("C", (2, 3), RED), ("D", (6, 4), RED)):
        shape = Rectangle((x - 0.5, y - 0.5), 1, 1) if label in "AC" else Circle((x, y), 0.7)
        shape.set(color=ink, alpha=0.2)
        plan.add_patch(shape)
        plan.text(x, y + 0.15, label, ha="center")
    for index, (axes, z) in enumerate(zip(right.subplots(2, 3, sharex=True).flat, costs, strict=True)):
        plan.plot(*path(index).values(), "o-", c=colour(index), ms=3, lw=1, label=f"r{index + 1}")
        axes.hist(z, np.linspace(-0.3, 0.9, 49).tolist(), color=colour(index))
        axes.set(title=f"r{index + 1}", xlabel="cost" if index > 2 else "")
    plan.set(aspect="equal", title="Reconstructed paths; the dots are the samples", xlabel="x", ylabel="y")
    plan.legend(ncols=3, loc="lower right")
    return picture
