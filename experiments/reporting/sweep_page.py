"""The report of a sweep."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..shared.verdict import SweepVerdict
from .page import axis_limits, colour, embed, figure, render, short, style

_MOST_PANELS = 12


def sweep_page(verdict: SweepVerdict, links: dict[str, str]) -> str:
    """Lay out a sweep's report. `links` has each finished point's folder."""
    swept = verdict.swept
    table = verdict.table
    # The tight intervals of what was certified: each point's VaR at its first level.
    keys = ["controller", "spec", "measure", "beta", *swept]
    shown = table[table["method"] == "tight"].merge(verdict.certified[[*keys, "verdict"]]) if len(table) else table
    headline = "VaR " + " or ".join(f"{beta:g}" for beta in shown["beta"].unique())
    names = list(shown["controller"].unique())
    sections = []
    with style():
        for spec, rows in shown.groupby("spec", sort=False):
            pictures = [_curves(rows, key, swept, names, headline) for key in swept]
            pictures += [_heat_map(rows, pair, swept, headline) for pair in itertools.combinations(swept, 2)]
            sections.append((spec, pictures))
    return render(
        "reporting/sweep.html",
        origin=verdict.origin,
        keys=" and ".join(swept) or "nothing",
        headline=headline,
        claims=verdict.claims,
        confidence=f"{1 - verdict.delta:.10g}",
        safe=_safe_rows(verdict),
        failures=list(verdict.failures.items()),
        meaning=verdict.meaning,
        readings=verdict.readings,
        sections=sections,
        links=links,
    )


def _safe_rows(verdict: SweepVerdict) -> list[dict[str, Any]]:
    """List where each controller is safe, with each spec's warnings under its last row."""
    rows: list[dict[str, Any]] = []
    for spec in verdict.specs:
        rows += [{"cells": cells, "warnings": []} for cells in spec.rows]
        rows[-1]["warnings"] = spec.warnings
    return rows


def _numbers(values: list[str]) -> list[float] | None:
    try:
        numbers = [float(value) for value in values]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, 4)
    rows = math.ceil(count / columns)
    picture = figure(max(6.5, 2.75 * columns), 0.6 + height * rows)
    grid = list(picture.subplots(rows, columns, squeeze=False, sharey=True).flat)
    for axes in grid[count:]:
        axes.set_visible(False)
    return picture, grid[:count]


def _curves(
    rows: pd.DataFrame, key: str, swept: dict[str, list[str]], names: list[str], headline: str
) -> tuple[str, str]:
    others = [other for other in swept if other != key]
    parts = list(rows.groupby(others, sort=False)) if others else [((), rows)]
    numbers = _numbers(swept[key])
    limits = axis_limits(rows[["lower", "upper"]].to_numpy(float))
    place = dict(zip(swept[key], numbers or range(len(swept[key])), strict=True))
    picture, panels = _panels(min(len(parts), _MOST_PANELS), 2.9)
    for axes, (values, part) in zip(panels, parts, strict=False):
        for i, name in enumerate(names):
            own = part[part["controller"] == name].assign(x=lambda t: t[key].map(place)).sort_values("x")
            x = own["x"].to_numpy(float) + (0 if numbers else 0.6 * ((i + 0.5) / len(names) - 0.5))
            bounds = own[["lower", "estimate", "upper"]].to_numpy(float).T
            _plot_intervals(axes, x, bounds, limits, colour(i), is_joined=bool(numbers))
        if not numbers:
            axes.set_xticks(range(len(place)), [short(value, 20) for value in place], rotation=20, ha="right")
        axes.axhline(0, c="k", lw=0.7, ls=":")
        title = "\n".join(short(f"{k.rpartition('.')[2]}={v}", 34) for k, v in zip(others, values, strict=True))
        axes.set(xlabel=key, ylim=limits, title=title)
    panels[0].set_ylabel(f"{headline} of the cost")
    handles = [Line2D([], [], c=colour(i), lw=3) for i in range(len(names))]
    picture.legend(handles, [f" {short(name)}" for name in names], loc="outside lower center", ncols=5)
    cut = f" The first {_MOST_PANELS} of {len(parts)} panels; sweep.csv has all." if len(parts) > _MOST_PANELS else ""
    caption = f"{headline} against {key}, with each point's own confidence interval. Below zero is safe.{cut}"
    if np.isposinf(rows["upper"].to_numpy(float)).any():
        caption += " A triangle at the top stands for infinity: too many crashes, or too few episodes."
    return caption, embed(picture)


def _plot_intervals(
    axes: Axes, x: np.ndarray, bounds: np.ndarray, limits: tuple[float, float], ink: str, is_joined: bool
) -> None:
    """Plot (3, n) lower ends, estimates and upper ends. No line leads to infinity, which would then look finite."""
    lower, estimate, upper = np.clip(bounds, *limits)
    estimate[np.isposinf(bounds[1])] = np.nan
    if is_joined:
        axes.fill_between(x, lower, upper, where=~np.isnan(estimate), color=ink, alpha=0.2, lw=0)
    axes.vlines(x, lower, upper, colors=ink, lw=1 if is_joined else 2)
    axes.plot(x, estimate, "o-" if is_joined else "o", c=ink, ms=3.5, lw=1.2)
    is_unbounded = np.isposinf(bounds[2])
    axes.plot(x[is_unbounded], upper[is_unbounded], "^", c=ink, clip_on=False, in_layout=False)


def _heat_map(rows: pd.DataFrame, pair: tuple[str, str], swept: dict[str, list[str]], headline: str) -> tuple[str, str]:
    across, down = pair
    parts = list(rows.groupby("controller", sort=False))
    reach = max(map(abs, axis_limits(rows[["lower", "upper"]].to_numpy(float))))
    picture, panels = _panels(len(parts), max(2.4, 0.3 * len(swept[down])))
    for axes, (name, part) in zip(panels, parts, strict=True):
        cells = part.assign(safe=part["verdict"] == "safe").groupby([down, across]).agg({"upper": "max", "safe": "all"})
        grids = (cells[column].unstack().reindex(index=swept[down], columns=swept[across]) for column in cells)
        upper, safe = (grid.to_numpy(float) for grid in grids)
        image = axes.imshow(np.clip(upper, -reach, reach), cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
        for (y, x), value in np.ndenumerate(upper):
            if upper.shape[1] <= 8:
                ink = "w" if abs(value) > 0.6 * reach else "k"
                mark = "*" if safe[y, x] == 1 else ""
                text = "none" if np.isnan(value) else f"{value:.2f}{mark}"
                axes.text(x, y, text, ha="center", va="center", fontsize=7, c=ink)
        axes.set_xticks(range(upper.shape[1]), [short(value, 20) for value in swept[across]], rotation=20, ha="right")
        axes.set_yticks(range(upper.shape[0]), [short(value, 20) for value in swept[down]])
        axes.set(title=short(name), xlabel=across)
    panels[0].set_ylabel(down)
    picture.colorbar(image, ax=panels, label="upper bound")
    worst = ", at its worst over the other keys" if len(swept) > 2 else ""
    caption = f"The upper bound on {headline}{worst}. * marks certified safe with delta shared over the sweep."
    return caption, embed(picture)
