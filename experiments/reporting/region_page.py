"""The report of certified regions, and their summary in the terminal."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.region.grid import Axis

from ..console import say, table
from ..settings.specs import Spec
from ..shared.verdict import Certified, RegionVerdict
from .page import RED, embed, figure, render, short, style

_HEADER = ["controller", "n", "failures", "share of starts in the region", "failures in it"]
_MOST_PLOTTED = 4000  # episodes in a picture of one controller
_MOST_COLUMNS = 4
_SLICES = 3  # of a third signal
_REGION = (0.62, 0.87, 0.7)
_PASS = "#30506e"

Span = tuple[float, float]


def print_regions(regions: RegionVerdict) -> None:
    say(f"\nRegions of starts over {', '.join(regions.over)}, from {regions.origin}.")
    for line in (regions.reading, *regions.promise):
        say(line)
    for spec in regions.specs:
        say(f"\n{spec.name}: {spec.label[:300]}")
        table(_HEADER, _rows(regions, spec))
        for line in _remarks(regions, spec):
            say(f"  {line}")
    say("")
    for note in regions.notes:
        say(note)


def region_page(regions: RegionVerdict) -> str:
    with style():
        sections = [
            {
                "name": spec.name,
                "label": spec.label,
                "rows": _rows(regions, spec),
                "warnings": _remarks(regions, spec),
                "picture": embed(_picture(regions.of(spec), regions.over, regions.max_failure)),
            }
            for spec in regions.specs
        ]
    return render(
        "reporting/region.html",
        origin=regions.origin,
        reading=regions.reading,
        over=regions.over,
        promise=regions.promise,
        header=[title.capitalize() if len(title) > 1 else title for title in _HEADER],
        sections=sections,
        is_thinned=any(len(each.starts) > _MOST_PLOTTED for each in regions.found),
        most_plotted=_MOST_PLOTTED,
        notes=regions.notes,
    )


def _rows(regions: RegionVerdict, spec: Spec) -> list[list[str]]:
    return [
        [
            each.label,
            str(len(each.starts)),
            str((~each.satisfied).sum()),
            _share_text(each),
            "" if each.region.shortfall else f"{each.failures_inside} of {each.is_inside.sum()}",
        ]
        for each in regions.of(spec)
    ]


def _share_text(each: Certified) -> str:
    """Word a region's share of the starts. The interval is rounded outwards."""
    if each.region.shortfall:
        return "none proved"
    lower, estimate, upper = each.region.share
    return f"{estimate:.1%} [{math.floor(1000 * lower) / 10:.1f}%, {math.ceil(1000 * upper) / 10:.1f}%]"


def _remarks(regions: RegionVerdict, spec: Spec) -> list[str]:
    return [*regions.advice[spec.name], *regions.warnings[spec.name]]


def _picture(found: Sequence[Certified], over: Sequence[str], max_failure: float) -> Figure:
    """Plot a panel for each controller, all on the same axes. A third signal is cut into slices, one to a row."""
    everyone = np.concatenate([each.starts[_plotted(each)] for each in found])
    slices: Sequence[Span | None] = _slices(everyone[:, 2]) if len(over) == 3 else [None]
    columns = min(len(found), _MOST_COLUMNS)
    rows = math.ceil(len(found) / columns) * len(slices)
    picture = figure(min(11, 2.5 + 4 * columns), 0.7 + 3.1 * rows)
    panels = picture.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for index, each in enumerate(found):
        band, column = divmod(index, columns)
        for row, span in enumerate(slices, band * len(slices)):
            axes = panels[row, column]
            _plot_region(axes, each, span, np.ptp(everyone, axis=0))
            _plot_episodes(axes, each, span)
            share = "none proved" if each.region.shortfall else f"{each.region.share.estimate:.1%} of starts"
            within = f"\n{short(over[2])} from {span[0]:.3g} to {span[1]:.3g}" if span else ""
            axes.set(title=f"{short(each.controller)}: {share}{within}", xlabel=short(over[0]))
            axes.tick_params(labelbottom=True)
    for axes in panels.flat:
        axes.set_visible(axes.has_data())
    for axes in panels[:, 0]:
        axes.set_ylabel(short(over[1]) if len(over) > 1 else "robustness")
    keys = [
        Patch(color=_REGION, label=f"at most {max_failure:g} fail, on average over the region"),
        Line2D([], [], c=_PASS, ls="", marker=".", label="passed"),
        Line2D([], [], c=RED, ls="", marker="x", ms=4, label="failed"),
    ]
    picture.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return picture


def _slices(values: Floats) -> list[Span]:
    levels = np.unique(values)
    return [(part[0], part[-1]) for part in np.array_split(levels, min(_SLICES, len(levels)))]


def _plotted(each: Certified) -> Ints:
    """Choose evenly among many episodes, and add failures inside the region, which thinning must not hide."""
    groups = np.arange(len(each.starts)), np.flatnonzero(each.is_inside & ~each.satisfied)
    limits = _MOST_PLOTTED, _MOST_PLOTTED // 20
    rng = np.random.default_rng(0)
    return np.union1d(*(rng.permutation(rows)[:most] for rows, most in zip(groups, limits, strict=True)))


def _plot_episodes(axes: Axes, each: Certified, span: Span | None) -> None:
    rows = _plotted(each)
    rows = rows[_overlaps(each.starts[rows, -1], each.starts[rows, -1], span)]
    x = each.starts[rows, 0]
    if each.starts.shape[1] > 1:
        y = each.starts[rows, 1]
    else:
        finite = each.robustness[np.isfinite(each.robustness)]
        low, high = finite.min(initial=0), finite.max(initial=0)
        margin = (high - low) / 10 or 1
        y = np.clip(each.robustness[rows], low - margin, high + margin)
    passed = each.satisfied[rows]
    axes.plot(x[passed], y[passed], ".", c=_PASS, ms=2.5, mew=0, alpha=0.7)
    axes.plot(x[~passed], y[~passed], "x", c=RED, ms=3, mew=0.7)


def _plot_region(axes: Axes, each: Certified, span: Span | None, ranges: Floats) -> None:
    """Shade each cell by how much of it, within a slice of the third signal, is inside."""
    grid = each.region.grid
    cover = each.region.is_inside.reshape(*grid.shape, *[1] * (3 - len(grid.shape)))
    if span:
        cover = cover[:, :, _overlaps(grid.axes[2].low, grid.axes[2].high, span)]
    shades = cover.sum(axis=2) / max(cover.shape[2], 1)
    i, j = np.nonzero(shades)
    left, right = _visible(grid.axes[0], ranges[0])
    is_flat = len(grid.axes) == 1
    bottom, top = (np.zeros(1), np.ones(1)) if is_flat else _visible(grid.axes[1], ranges[1])
    corners = np.array([[left[i], bottom[j]], [right[i], bottom[j]], [right[i], top[j]], [left[i], top[j]]])
    colours = 1 - (0.3 + 0.7 * shades[i, j, None]) * (1 - np.array(_REGION))
    transform = axes.get_xaxis_transform() if is_flat else axes.transData
    cells = PolyCollection(list(corners.transpose(2, 0, 1)), fc=colours, lw=0, antialiased=False, transform=transform)
    axes.add_collection(cells, autolim=not is_flat)


def _visible(axis: Axis, whole_range: float) -> tuple[Floats, Floats]:
    """Give the ends of the intervals, with those that have no width made wide enough to be seen."""
    padding = np.where(axis.low == axis.high, (whole_range or 1) / 80, 0)
    return axis.low - padding, axis.high + padding


def _overlaps(low: Floats, high: Floats, span: Span | None) -> Bools:
    return (high >= span[0]) & (low <= span[1]) if span else np.ones(len(low), bool)
