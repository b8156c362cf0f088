"""The report of a comparison: the standings, the paired differences, and the routes that decide them."""

from itertools import combinations, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..judging.results import wording
from ..judging.results.metrics import Metric
from ..judging.results.standings import MEAN, Standings
from .page import colour, embed, figure, render, short, style

MOST_ROWS = 25
_MOST_PAIRS = 6
_NEIGHBOURS = 3
_DECIDING = 5  # routes that are listed for each side of a pair
_MOST_BARS = 1000


def comparison_page(standings: Standings) -> str:
    lead = standings.metrics[0]
    with style():
        intervals = _intervals(standings, lead)
        pairs = [_pair(standings, lead, a, b) for a, b in _pairs_to_show(standings, lead)]
    return render(
        "reporting/comparison.html",
        scope=wording.scope(standings),
        warnings=wording.warnings(standings),
        sections=[wording.section(standings, metric) for metric in standings.metrics],
        intervals=intervals,
        pairs=pairs,
        unit=standings.lined.unit,
        notes=wording.notes(standings),
    )


def _intervals(standings: Standings, metric: Metric) -> str:
    names = standings.best_first(metric)[:MOST_ROWS]
    quantities = wording.shown_quantities(standings, metric)
    picture = figure(10, 0.9 + 0.27 * len(names))
    panels = picture.subplots(1, len(quantities), sharey=True, squeeze=False)[0]
    for axes, quantity in zip(panels, quantities, strict=True):
        bounds = np.array([standings.bounds(name, metric, quantity) for name in names])
        finite = bounds[np.isfinite(bounds)] if np.isfinite(bounds).any() else np.zeros(1)
        room = 0.05 * (np.ptp(finite) or 1.0)
        limits = finite.min() - room, finite.max() + room
        lower, estimate, upper = np.clip(bounds, *limits).T
        axes.hlines(range(len(names)), lower, upper, colors=colour(0), lw=2)
        axes.plot(estimate, range(len(names)), "o", c=colour(0), ms=5)
        axes.set(
            title=wording.measure_name(standings, quantity).replace("% of", "%\nof"),
            xlabel=short(metric.label, 50),
            xlim=limits,
        )
    panels[0].set_yticks(range(len(names)), [short(name) for name in names])
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    return embed(picture)


def _pairs_to_show(standings: Standings, metric: Metric) -> list[tuple[str, str]]:
    """Choose every pair of a few agents, or else the neighbours at the top."""
    order = [name for name in standings.best_first(metric) if name in standings.judged]
    if not standings.lined.paired:
        return []
    pairs = list(combinations(order, 2))
    return pairs if len(pairs) <= _MOST_PAIRS else list(pairwise(order))[:_NEIGHBOURS]


def _pair(standings: Standings, metric: Metric, a: str, b: str) -> dict[str, Any]:
    differences = standings.differences(a, b, metric)
    order = np.argsort(-differences, kind="stable")
    digits = wording.digits_of(standings, metric)
    picture = Figure(figsize=(10, 2.4))  # with fixed margins, since solving for them takes as long as the drawing
    axes = picture.subplots(gridspec_kw={"left": 0.08, "right": 0.98, "top": 0.87, "bottom": 0.19})
    _draw_differences(axes, differences[order], a, b)
    axes.set(xlabel=f"{standings.lined.unit}, in the order of the lead", ylabel=f"lead of {short(a, 20)}")
    text = f"{a} is ahead on {(differences > 0).sum()}, behind on {(differences < 0).sum()}, and level on "
    text += f"{(differences == 0).sum()}."
    is_doubted = any(doubt.marks(name) for doubt in standings.general_doubts for name in (a, b))
    if metric.range and not is_doubted and frozenset((a, b)) not in standings.verdict(metric, MEAN).withheld:
        lead = standings.lead(a, b, metric, MEAN)
        axes.axhspan(lead.lower, lead.upper, color="k", alpha=0.15, lw=0, label="mean lead, with its interval")
        axes.axhline(lead.estimate, c="k", lw=1)
        outcome = "proven" if lead.lower > 0 else "undecided"
        text += f" Its mean lead in {metric.label} is {wording.estimate(lead, digits)}: {outcome}."
    picture.legend(loc="upper center", ncols=3)
    ahead = [index for index in order[:_DECIDING] if differences[index] > 0]
    behind = [index for index in order[-_DECIDING:] if differences[index] < 0]
    own, other = (standings.lined.samples[name] for name in (a, b))
    columns = own.values[metric.name], other.values[metric.name], differences
    return {
        "title": f"{wording.named(standings, a)} and {wording.named(standings, b)}",
        "text": text,
        "picture": embed(picture),
        "header": [standings.lined.unit, a, b, "lead"],
        "rows": [[own.units[i], *(f"{column[i]:.{digits}f}" for column in columns)] for i in ahead + behind],
    }


def _draw_differences(axes: Axes, falling: np.ndarray, a: str, b: str) -> None:
    """Draw the sorted differences as bars. An infinite one reaches a little beyond the rest."""
    reach = 1.1 * (np.abs(falling[np.isfinite(falling)]).max(initial=0) or 1.0)
    edges = np.unique(np.linspace(0, len(falling), _MOST_BARS).astype(int))
    heights = np.clip(falling[edges[:-1]], -reach, reach)
    axes.stairs(np.maximum(heights, 0), edges, fill=True, color=colour(0), label=f" {short(a)} is better")
    axes.stairs(np.minimum(heights, 0), edges, fill=True, color=colour(1), label=f" {short(b)} is better")
    axes.axhline(0, c="k", lw=0.6, ls=":")
    axes.set_xlim(0, len(falling))
