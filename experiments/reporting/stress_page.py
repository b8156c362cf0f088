"""The report of a search for failures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..judging.explanations import Case
from ..judging.search_results import CAUTION, Searched
from .page import RED, colour, embed, figure, short, style, write_page

_EXPLAINED = 3
_LOOKS: dict[str, dict[str, Any]] = {
    "line": {"lw": 0.9},
    "dots": {"c": RED, "ls": "", "marker": "o", "ms": 3, "alpha": 0.4},
    "guide": {"c": "k", "lw": 0.7, "ls": "--"},
}


def write_stress_report(
    folder: Path, results: Sequence[Searched], failures: Sequence[Case], origin: str, reading: str, cautions: list[str]
) -> None:
    specs = {each.spec.name: each.spec for each in results}
    with style():
        sections = [_section([each for each in results if each.spec.name == name], failures) for name in specs]
    write_page(
        folder,
        "reporting/stress.html",
        origin=origin,
        reading=reading,
        confidence=f"{1 - results[0].delta:.10g}",
        caution=CAUTION,
        cautions=cautions,
        answers=[[each.spec.name, each.controller, each.outcome(), each.proof()] for each in results],
        sections=sections,
    )


def _section(results: Sequence[Searched], failures: Sequence[Case]) -> dict[str, Any]:
    spec = results[0].spec
    found = []
    for each in results:
        own = [case for case in failures if (case.controller, case.spec.name) == (each.controller, spec.name)]
        if own:
            found.append(
                (each.controller, _causes(each, own), [[case.episode, case.sentence()] for case in own[:_EXPLAINED]])
            )
    return {"name": spec.name, "label": spec.label, "curves": _curves(results), "failures": found}


def _curves(results: Sequence[Searched]) -> str:
    picture = figure(11, 4)
    axes = picture.subplots()
    for index, each in enumerate(results):
        if each.withheld or each.is_in_doubt:
            continue
        scores, chances = each.finding.curve.T
        is_finite = np.isfinite(scores)
        left_edge = scores[is_finite].min(initial=0)
        scores = np.where(scores == -np.inf, left_edge, scores)  # so that a line with crashes reaches zero
        axes.plot(scores, chances, c=colour(index), drawstyle="steps-post", label=f" {short(each.controller)}")
        if each.interval:
            estimate, lower, upper = each.interval
            axes.errorbar(0, estimate, [[estimate - lower], [upper - estimate]], fmt="o", c=colour(index), capsize=4)
    axes.axvline(0, c="k", lw=0.7, ls=":")
    least = min(_least_shown(each) for each in results)
    axes.set(yscale="log", ylim=(least / 3, 2), xlabel="robustness", ylabel="estimated chance of this or less")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.grid(axis="y", alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right")
    return embed(picture)


def _least_shown(searched: Searched) -> float:
    """The chance at which a curve may be cut: its estimate's lower end, or else that of one plain episode."""
    if searched.interval:
        estimate, lower, _ = searched.interval
        return max(lower, estimate / 100)
    return 1 / len(searched.finding.plain)


def _causes(searched: Searched, failures: Sequence[Case]) -> str:
    """Draw what the failures' random numbers have in common, and one signal of each failure that was kept."""
    picture = figure(11, 3.1)
    *panels, paths = picture.subplots(1, len(searched.noise_plots) + 1, squeeze=False)[0]
    for axes, plot in zip(panels, searched.noise_plots, strict=True):
        for index, series in enumerate(plot.series):
            axes.plot(series.x, series.y, label=series.label, **{"c": colour(index)} | _LOOKS[series.style])
        axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label)
        if any(series.label for series in plot.series):
            axes.margins(y=0.3)
            axes.legend(loc="upper right")
    signal = [*failures[0].view.key_signals, *searched.spec.signals][0]
    for case in failures:
        paths.plot(case.signals["t"], case.signals[signal], c=RED, lw=0.7, alpha=0.5)
    paths.set(title=f"The {len(failures)} failures that were kept", xlabel="t (s)", ylabel=short(signal))
    return embed(picture)
