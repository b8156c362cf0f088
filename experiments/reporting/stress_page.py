"""The report of a search for failures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..settings.specs import Spec
from ..shared.verdict import FailureChance, SearchVerdict
from .page import RED, colour, embed, figure, render, short, style

_EXPLAINED = 3
_LOOKS: dict[str, dict[str, Any]] = {
    "line": {"lw": 0.9},
    "dots": {"c": RED, "ls": "", "marker": "o", "ms": 3, "alpha": 0.4},
    "guide": {"c": "k", "lw": 0.7, "ls": "--"},
}


def stress_page(verdict: SearchVerdict) -> str:
    with style():
        sections = [_section(spec, chances, verdict.key_signals) for spec, chances in verdict.by_spec()]
    return render(
        "reporting/stress.html",
        origin=verdict.origin,
        reading=verdict.reading,
        confidence=f"{1 - verdict.delta:.10g}",
        caution=verdict.caution,
        cautions=verdict.warnings,
        answers=[[each.spec.name, each.controller, each.outcome, each.proof] for each in verdict.chances],
        sections=sections,
    )


def _section(spec: Spec, chances: Sequence[FailureChance], key_signals: Sequence[str]) -> dict[str, Any]:
    found = []
    for chance in chances:
        if chance.failures:
            explained = [[each.episode, each.sentence] for each in chance.failures[:_EXPLAINED]]
            found.append((chance.controller, _causes(chance, [*key_signals, *spec.signals][0]), explained))
    return {"name": spec.name, "label": spec.label, "curves": _curves(chances), "failures": found}


def _curves(results: Sequence[FailureChance]) -> str:
    picture = figure(11, 4)
    axes = picture.subplots()
    for index, each in enumerate(results):
        if each.curve is None:
            continue
        scores, chances = each.curve.T
        is_finite = np.isfinite(scores)
        left_edge = scores[is_finite].min(initial=0)
        scores = np.where(scores == -np.inf, left_edge, scores)  # so that a line with crashes reaches zero
        axes.plot(scores, chances, c=colour(index), drawstyle="steps-post", label=f" {short(each.controller)}")
        if each.estimate:
            lower, estimate, upper = each.estimate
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


def _least_shown(chance: FailureChance) -> float:
    """The chance at which a curve may be cut: its estimate's lower end, or else that of one plain episode."""
    if chance.estimate:
        lower, estimate, _ = chance.estimate
        return max(lower, estimate / 100)
    return 1 / chance.plain_episodes


def _causes(chance: FailureChance, signal: str) -> str:
    """Plot what the failures' random numbers have in common, and one signal of each failure that was kept."""
    picture = figure(11, 3.1)
    *panels, paths = picture.subplots(1, len(chance.noise_plots) + 1, squeeze=False)[0]
    for axes, plot in zip(panels, chance.noise_plots, strict=True):
        for index, series in enumerate(plot.series):
            axes.plot(series.x, series.y, label=series.label, **{"c": colour(index)} | _LOOKS[series.style])
        axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label)
        if any(series.label for series in plot.series):
            axes.margins(y=0.3)
            axes.legend(loc="upper right")
    for failure in chance.failures:
        paths.plot(failure.signals["t"], failure.signals[signal], c=RED, lw=0.7, alpha=0.5)
    paths.set(title=f"The {len(chance.failures)} failures that were kept", xlabel="t (s)", ylabel=short(signal))
    return embed(picture)
