"""The report of a run or a scoring."""

from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.risk import satisfaction_bounds

from ..judging import verdicts
from ..judging.analysis import Analysis, Quantity
from ..judging.evidence import Evidence
from ..settings.specs import Spec
from . import paper
from .numbers import digits_for, interval
from .page import style, write_page
from .run_figures import spec_figure, trajectories

_DRAWN, _DRAWN_CRASHES, _WORST = 100, 30, 3


def write_report(folder: Path, evidence: Evidence) -> None:
    analysis = evidence.analysis
    drawn = {}
    worst = {}
    for name, scores in analysis.scores.items():
        own = {spec.name: scores.episodes[scores.worst(i, 1)].tolist()[0] for i, spec in enumerate(analysis.specs)}
        sample = [*scores.episodes[:_DRAWN].tolist(), *scores.episodes[scores.crashed][:_DRAWN_CRASHES].tolist()]
        drawn[name] = evidence.fetch(name, {*sample, *own.values()})
        worst[name] = {spec: drawn[name][episode] for spec, episode in own.items() if episode in drawn[name]}
    with style():
        sections = [
            _section(analysis, spec, {name: own[spec.name] for name, own in worst.items() if spec.name in own})
            for spec in analysis.specs
        ]
        picture = trajectories(drawn, evidence.course) if evidence.settings else None
    write_page(
        folder,
        "run.html",
        origin=evidence.origin,
        headline=analysis.headline,
        confidence=f"{1 - analysis.risk.delta:.10g}",
        meaning=verdicts.meaning(analysis.headline),
        reading=evidence.reading,
        settings=evidence.settings,
        answers=[_answer(analysis, spec) for spec in analysis.specs],
        notes=evidence.notes,
        trajectories=picture,
        drawn=_DRAWN,
        drawn_crashes=_DRAWN_CRASHES,
        episode_header=["Controller", "Episodes", *(["Crashes", "Crash rate"] if evidence.can_crash else [])],
        episodes=[_episodes(analysis, name, evidence.can_crash) for name in analysis.scores],
        sections=sections,
        published=paper.published(analysis, evidence.papers),
        findings=[
            [spec, finding, {"text": verdict, "style": paper.STYLES[verdict]}, why]
            for spec, finding, verdict, why in paper.findings(analysis, evidence.papers)
        ],
        difference=paper.why_the_winner_differs(analysis, evidence.papers),
    )


def _answer(analysis: Analysis, spec: Spec) -> dict[str, Any]:
    headline = analysis.headline
    is_decided = verdicts.winner(analysis, spec, headline) is not None
    answer = {"text": verdicts.comparison(analysis, spec, headline), "style": "good" if is_decided else ""}
    groups = [verdicts.certified(analysis, spec, kind) for kind in ("safe", "unsafe", "undecided")]
    return {"cells": [spec.name, answer, *groups], "warnings": verdicts.warnings(analysis, spec)}


def _episodes(analysis: Analysis, name: str, can_crash: bool) -> list[Any]:
    crashed = analysis.scores[name].crashed
    if not can_crash:
        return [name, len(crashed)]
    rate = satisfaction_bounds(crashed, analysis.delta_at(len(crashed)))
    bounds = "" if name in analysis.withheld else interval(rate, 3)
    return [name, len(crashed), crashed.sum(), f"{rate.estimate:.3f} {bounds}"]


def _row(analysis: Analysis, spec: Spec, quantity: Quantity) -> list[Any]:
    found = {name: analysis.bounds(name, spec, quantity) for name in analysis.scores}
    digits = digits_for((end for bounds in found.values() for end in bounds), 3)
    row: list[Any] = [{"text": quantity, "style": "number"}]
    for name, bounds in found.items():
        cell = {"text": f"{bounds.estimate:.{digits}f} {interval(bounds, digits)}", "style": "number"}
        if quantity.measure != "satisfied":
            cell["small"] = interval(analysis.bounds(name, spec, quantity, "paper"), digits)
        if verdicts.winner(analysis, spec, quantity) == name:
            cell["style"] = "number good"
        row.append(cell)
    if len(found) > 1:
        row.append(verdicts.comparison(analysis, spec, quantity))
    return row


def _section(analysis: Analysis, spec: Spec, worst: dict[str, dict[str, np.ndarray]]) -> dict[str, Any]:
    column = analysis.specs.index(spec)
    header = ["Measure", *analysis.scores]
    if len(analysis.scores) > 1:
        header.append("Decision")
    return {
        "name": spec.name,
        "label": spec.label,
        "clip": spec.clip and list(spec.clip),
        "picture": spec_figure(analysis, spec, worst),
        "header": header,
        "rows": [_row(analysis, spec, quantity) for quantity in analysis.quantities(spec)],
        "warnings": verdicts.warnings(analysis, spec),
        "worst": [
            [name, scores.episodes[row], f"{scores.rho[row, column]:.4g}", "yes" if scores.crashed[row] else "no"]
            for name, scores in analysis.scores.items()
            for row in scores.worst(column, _WORST)
        ],
    }
