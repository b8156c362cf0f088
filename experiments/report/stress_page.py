"""The report of a search for failures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.sim.draws import from_normals

from ..judging.explanations import Case
from ..judging.search_results import CAUTION, Searched
from .page import RED, colour, embed, figure, short, style, write_page

_EXPLAINED = 3


def write_stress_report(
    folder: Path, results: Sequence[Searched], failures: Sequence[Case], origin: str, reading: str, cautions: list[str]
) -> None:
    specs = {each.spec.name: each.spec for each in results}
    with style():
        sections = [_section([each for each in results if each.spec.name == name], failures) for name in specs]
    write_page(
        folder,
        "stress.html",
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
        if each.withheld:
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
    scenario = searched.scenario
    draws = from_normals(scenario, *searched.finding.failures.points)
    picture = figure(11, 3.1)
    starts, noise, paths = picture.subplots(1, 3, width_ratios=[1, 1.4, 1.4])
    (left, right), (low, high) = scenario.initial.cross_track, scenario.initial.heading
    starts.plot([left, right, right, left, left], [low, low, high, high, low], c="k", lw=0.7, ls="--")
    starts.plot(*draws.start_errors(scenario), "o", c=RED, ms=3, alpha=0.4)
    starts.set(title="Starts, within their range", xlabel="c_e (m)", ylabel="theta_e (rad)")

    # Mirror-image failures have opposite noise, which would cancel in one average.
    t = np.arange(scenario.samples) * scenario.dt
    steering = draws.steering_noise(scenario)
    is_right = draws.start[:, 1] > 0.5
    for index, (chosen, side) in enumerate(((~is_right, "left"), (is_right, "right"))):
        if chosen.sum() >= len(chosen) / 10:  # the mean of a few is only noise, and would hide the other
            label = f"{chosen.sum()} that start heading {side}"
            noise.plot(t, steering[:, chosen].mean(axis=1), c=colour(index), lw=0.9, label=label)
    noise.axhline(0, c="k", lw=0.7, ls=":")
    noise.set(title="Their mean steering noise; usually it is zero", xlabel="t (s)", ylabel="rad")
    noise.margins(y=0.3)
    noise.legend(loc="upper right")

    for case in failures:
        paths.plot(case.signals["t"], case.signals["c_e"], c=RED, lw=0.7, alpha=0.5)
    paths.set(title=f"The {len(failures)} failures that were kept", xlabel="t (s)", ylabel="c_e (m)")
    return embed(picture)
