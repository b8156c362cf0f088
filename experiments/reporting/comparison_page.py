"""The report of a comparison: the standings, the paired differences, and the routes that decide them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..shared.comparison import Comparison, Gap, MetricResult
from .comparison import MOST_ROWS, digits_of, estimate, measure_name, named, section_for
from .page import colour, embed, figure, render, short, style

_DECIDING = 5  # routes that are listed for each side of a pair
_MOST_BARS = 1000


def comparison_page(comparison: Comparison) -> str:
    first = comparison.results[0]
    with style():
        intervals = _plot_intervals(comparison, first)
        pairs = [_pair(comparison, first, gap) for gap in comparison.gaps]
    return render(
        "reporting/comparison.html",
        scope=comparison.scope,
        warnings=comparison.warnings,
        sections=[section_for(comparison, result) for result in comparison.results],
        intervals=intervals,
        pairs=pairs,
        unit=comparison.unit,
        notes=comparison.notes,
    )


def _plot_intervals(comparison: Comparison, result: MetricResult) -> str:
    names = result.best_first[:MOST_ROWS]
    picture = figure(10, 0.9 + 0.27 * len(names))
    panels = picture.subplots(1, len(result.measures), sharey=True, squeeze=False)[0]
    for axes, measure in zip(panels, result.measures, strict=True):
        bounds = np.array([measure.bounds[name] for name in names])
        finite = bounds[np.isfinite(bounds)] if np.isfinite(bounds).any() else np.zeros(1)
        room = 0.05 * (np.ptp(finite) or 1.0)
        limits = finite.min() - room, finite.max() + room
        lower, estimates, upper = np.clip(bounds, *limits).T
        axes.hlines(range(len(names)), lower, upper, colors=colour(0), lw=2)
        axes.plot(estimates, range(len(names)), "o", c=colour(0), ms=5)
        axes.set(
            title=measure_name(comparison, measure).replace("% of", "%\nof"),
            xlabel=short(result.metric.label, 50),
            xlim=limits,
        )
    panels[0].set_yticks(range(len(names)), [short(name) for name in names])
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    return embed(picture)


def _pair(comparison: Comparison, result: MetricResult, gap: Gap) -> dict[str, Any]:
    a, b, differences = gap.ahead, gap.behind, gap.differences
    order = np.argsort(-differences, kind="stable")
    digits = digits_of(result)
    picture = Figure(figsize=(10, 2.4))  # with fixed margins, since solving for them takes as long as the plotting
    axes = picture.subplots(gridspec_kw={"left": 0.08, "right": 0.98, "top": 0.87, "bottom": 0.19})
    _plot_differences(axes, differences[order], a, b)
    axes.set(xlabel=f"{comparison.unit}, in the order of the lead", ylabel=f"lead of {short(a, 20)}")
    text = f"{a} is ahead on {(differences > 0).sum()}, behind on {(differences < 0).sum()}, and level on "
    text += f"{(differences == 0).sum()}."
    if lead := gap.mean_lead:
        axes.axhspan(lead.lower, lead.upper, color="k", alpha=0.15, lw=0, label="mean lead, with its interval")
        axes.axhline(lead.estimate, c="k", lw=1)
        outcome = "proven" if lead.lower > 0 else "undecided"
        text += f" Its mean lead in {result.metric.label} is {estimate(lead, digits)}: {outcome}."
    picture.legend(loc="upper center", ncols=3)
    ahead = [index for index in order[:_DECIDING] if differences[index] > 0]
    behind = [index for index in order[-_DECIDING:] if differences[index] < 0]
    columns = *gap.values, differences
    return {
        "title": f"{named(comparison, a)} and {named(comparison, b)}",
        "text": text,
        "picture": embed(picture),
        "header": [comparison.unit, a, b, "lead"],
        "rows": [[gap.units[i], *(f"{column[i]:.{digits}f}" for column in columns)] for i in ahead + behind],
    }


def _plot_differences(axes: Axes, falling: np.ndarray, a: str, b: str) -> None:
    """Plot the sorted differences as bars. An infinite one reaches a little beyond the rest."""
    reach = 1.1 * (np.abs(falling[np.isfinite(falling)]).max(initial=0) or 1.0)
    edges = np.unique(np.linspace(0, len(falling), _MOST_BARS).astype(int))
    heights = np.clip(falling[edges[:-1]], -reach, reach)
    axes.stairs(np.maximum(heights, 0), edges, fill=True, color=colour(0), label=f" {short(a)} is better")
    axes.stairs(np.minimum(heights, 0), edges, fill=True, color=colour(1), label=f" {short(b)} is better")
    axes.axhline(0, c="k", lw=0.6, ls=":")
    axes.set_xlim(0, len(falling))
