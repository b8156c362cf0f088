"""The report of a run or a scoring, with its pictures."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stlrisk.risk.arrays import Floats
from stlrisk.sim.view import Map

from ..shared.verdict import ControllerCounts, Examples, Risk, Signals, SpecVerdict, Verdict
from .numbers import digits_for, interval
from .page import RED, axis_limits, colour, embed, is_plottable, render, short, style


class Appendix(NamedTuple):
    """A section that another part of the product adds to the report."""

    lead: str = ""  # a sentence for the top of the page
    html: str = ""


def run_page(verdict: Verdict, examples: Examples, appendix: Appendix) -> str:
    with style():
        sections = [_section(each, examples) for each in verdict.specs]
        picture = _trajectories(examples.sample, examples.map) if examples.map else None
    return render(
        "reporting/run.html",
        verdict=verdict,
        confidence=f"{1 - verdict.delta:.10g}",
        none_is_safe=not any("safe" in each.certificates.values() for each in verdict.specs),
        settings=[(key, str(value)) for key, value in verdict.settings.items()],
        answers=[_answer(each) for each in verdict.specs],
        trajectories=picture,
        examples=examples,
        episode_header=["Controller", "Episodes", *(["Crashes", "Crash rate"] if verdict.can_crash else [])],
        episodes=[_episodes(each, verdict.can_crash) for each in verdict.controllers],
        sections=sections,
        appendix=appendix,
    )


def _answer(verdict: SpecVerdict) -> dict[str, Any]:
    answer = {"text": verdict.headline.comparison, "style": "" if verdict.headline.winner is None else "good"}
    groups = [verdict.certified[kind] for kind in ("safe", "unsafe", "undecided")]
    return {"cells": [verdict.spec.name, answer, *groups], "warnings": verdict.warnings}


def _episodes(counts: ControllerCounts, can_crash: bool) -> list[Any]:
    if not can_crash:
        return [counts.name, counts.episodes]
    bounds = "" if counts.is_withheld else interval(counts.crash_rate, 3)
    crashes = f"{counts.crashes}, and {counts.doubted} in doubt" if counts.doubted else counts.crashes
    return [counts.name, counts.episodes, crashes, f"{counts.crash_rate.estimate:.3f} {bounds}"]


def _section(verdict: SpecVerdict, examples: Examples) -> dict[str, Any]:
    spec = verdict.spec
    names = list(verdict.certificates)
    worst = examples.worst[spec.name]
    the_very_worst = {each.controller: each.signals for each in reversed(worst)}
    return {
        "name": spec.name,
        "label": spec.label,
        "clip": spec.clip and list(spec.clip),
        "picture": _spec_figure(verdict, examples.costs[spec.name], the_very_worst),
        "header": ["Measure", *names, *(["Decision"] if len(names) > 1 else [])],
        "rows": [_row(risk) for risk in verdict.risks],
        "warnings": verdict.warnings_on_every_measure,
        "worst": [[each.controller, each.episode, f"{each.robustness:.4g}", each.sentence] for each in worst],
    }


def _row(risk: Risk) -> list[Any]:
    digits = digits_for((end for bounds in risk.bounds.values() for end in bounds), 3)
    row: list[Any] = [{"text": risk.quantity, "style": "number"}]
    for name, bounds in risk.bounds.items():
        cell = {"text": f"{bounds.estimate:.{digits}f} {interval(bounds, digits)}", "style": "number"}
        if risk.quantity.measure != "satisfied":
            cell["small"] = interval(risk.papers_bounds[name], digits)
        if risk.winner == name:
            cell["style"] = "number good"
        row.append(cell)
    if len(risk.bounds) > 1:
        row.append(risk.comparison)
    return row


def _trajectories(episodes: Mapping[str, Sequence[Signals]], area: Map) -> str:
    """Plot each controller's episodes from above, and below that their distance from the course over time."""
    columns = min(4, len(episodes))
    rows = math.ceil(len(episodes) / columns)
    width = max(6, 2.75 * columns)
    height = 4.6 * rows
    # Fixed margins, since solving for them takes as long as the plotting.
    margins = {"left": 0.7 / width, "right": 1 - 0.2 / width, "top": 1 - 0.3 / height, "bottom": 0.45 / height}
    gaps = {"wspace": 0.38, "hspace": 0.32 if rows == 1 else 0.45}
    picture = Figure(figsize=(width, height))
    grid = picture.subplots(2 * rows, columns, squeeze=False, height_ratios=[1.6, 1] * rows, gridspec_kw=margins | gaps)
    pairs = [pair for row in range(rows) for pair in grid[2 * row : 2 * row + 2].T]  # one axes above the other
    for axes in np.ravel(pairs[len(episodes) :]):
        axes.set_visible(False)
    offsets = (np.abs(signals[area.offset]).max() for drives in episodes.values() for signals in drives)
    reach = 1.05 * max(offsets, default=1)
    for i, (name, drives) in enumerate(episodes.items()):
        plan, errors = pairs[i]
        for crashed in (False, True):
            chosen = [s for s in drives if s["crashed"][-1] == crashed]
            look: dict[str, Any] = {"colors": RED if crashed else colour(i), "alpha": 0.6 if crashed else 0.25}
            for axes, (a, b) in ((plan, "xy"), (errors, ("t", area.offset))):
                lines = [np.column_stack([s[a], s[b]])[~np.append(False, s["crashed"][:-1])] for s in chosen]
                axes.add_collection(LineCollection([_thin(line, 250) for line in lines], linewidths=0.6, **look))
                if crashed:
                    axes.plot([line[-1, 0] for line in lines], [line[-1, 1] for line in lines], "x", c=RED, ms=4)
        if area.course is not None:
            plan.plot(*_thin(area.course, 2000).T, "k--", lw=0.7)
        plan.set(title=short(name), xlabel="x (m)", ylabel="y (m)")
        plan.set_aspect("equal", adjustable="datalim")
        plan.autoscale()
        plan.invert_yaxis()  # y lies to the right of x
        errors.autoscale()
        errors.set(xlabel="t (s)", ylabel=f"{area.offset} (m)", ylim=(-reach - 1e-3, reach + 1e-3))
    return embed(picture)


def _thin(line: np.ndarray, most: int) -> np.ndarray:
    return line.take(np.unique(np.linspace(0, len(line) - 1, most).astype(int)), axis=0)


def _spec_figure(verdict: SpecVerdict, costs: Mapping[str, Floats], worst: Mapping[str, Signals]) -> str:
    """Plot each controller's costs, its bounds, and one signal of its worst episode."""
    spec = verdict.spec
    legend = 0.25 * math.ceil(len(costs) / 5)
    height = legend + max(2.8, 0.3 * len(costs))
    margins = {"left": 0.06, "right": 0.99, "wspace": 0.33, "top": 1 - 0.3 / height, "bottom": (0.55 + legend) / height}
    picture = Figure(figsize=(11, height))
    histogram, intervals, signal = picture.subplots(1, 3, gridspec_kw=margins)
    _histogram(histogram, list(costs.values()))
    _intervals(intervals, verdict)
    for i, name in enumerate(costs):
        if name in worst:
            signal.plot(worst[name]["t"], worst[name][spec.signals[0]], c=colour(i), lw=1)
    signal.set(title="Each controller's worst episode", xlabel="t (s)", ylabel=short(spec.signals[0]))
    handles = [Line2D([], [], c=colour(i), lw=3) for i in range(len(costs))]
    picture.legend(handles, [f" {short(name)}" for name in costs], loc="lower center", ncols=5)
    return embed(picture)


def _histogram(axes: Axes, costs: Sequence[Floats]) -> None:
    finite = np.concatenate([[0.0], *(z[is_plottable(z)] for z in costs)])
    low, high = finite.min(), finite.max()
    if any((z[~is_plottable(z)] > 0).any() for z in costs):  # their bin must lie beyond 0, apart from the others
        high += 0.1 * (high - low)
    edges = np.linspace(low, high if high - low > 1e-12 else low + 1, 51)
    for i, z in enumerate(costs):
        counts = np.histogram(np.clip(z, edges[0], edges[-1]), edges)[0]
        outline = np.column_stack([np.repeat(edges, 2), np.pad(np.repeat(counts / len(z), 2), 1)])
        axes.add_collection(PolyCollection([outline], facecolors=[to_rgba(colour(i), 0.2)], edgecolors=colour(i)))
    axes.autoscale()
    axes.set_ylim(bottom=0)
    axes.axvline(0, c="k", lw=0.7, ls=":")
    infinite = "; infinite ones are in the end bins" if any(np.isinf(z).any() for z in costs) else ""
    axes.set(title="Cost", xlabel=f"cost{infinite}", ylabel="share of episodes")


def _intervals(axes: Axes, verdict: SpecVerdict) -> None:
    shown = [risk for risk in verdict.at_the_first_level if risk.quantity.measure != "satisfied"]
    bounds = np.array([[risk.bounds[name] for risk in shown] for name in verdict.certificates])
    limits = axis_limits(bounds)
    for i, own in enumerate(np.clip(bounds, *limits)):
        y = np.arange(len(shown)) + 0.7 * ((i + 0.5) / len(bounds) - 0.5)
        axes.hlines(y, own[:, 0], own[:, 2], colors=colour(i), lw=2)
        axes.plot(own[:, 1], y, "o", c=colour(i), ms=3.5)
        _mark_infinite(axes, bounds[i, :, 1], own[:, 1], y, colour(i))
    axes.axvline(0, c="k", lw=0.7, ls=":")
    axes.set_yticks(range(len(shown)), [str(risk.quantity) for risk in shown])
    axes.set(title="Estimates and tight intervals", xlabel="cost", xlim=limits, ylim=(len(shown) - 0.5, -0.5))


def _mark_infinite(axes: Axes, estimates: np.ndarray, x: np.ndarray, y: np.ndarray, ink: str) -> None:
    """Cover the dot of each infinite estimate with its sign. At the axes' edge, it would pass for a finite value."""
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    for i in np.flatnonzero(~is_plottable(estimates)):
        sign = "∞" if estimates[i] > 0 else "-∞"
        axes.text(x[i], y[i], sign, color=ink, size=12, ha="center", va="center", bbox=backing)
