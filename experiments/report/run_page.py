"""The report of a run or a scoring."""

from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.risk import satisfaction_bounds

from ..judging.analysis import Analysis, certificate
from ..settings.specs import Spec
from . import paper
from .page import style, write_page
from .run_figures import spec_figure, trajectories
from .tables import Evidence
from .terminal import digits_for, interval

_DRAWN, _DRAWN_CRASHES, _WORST = 100, 30, 3


def write_report(folder: Path, evidence: Evidence) -> None:
    analysis = evidence.analysis
    drawn, worst = {}, {}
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
        share=f"{100 * analysis.risk.betas[0]:.10g}%",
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
        findings=paper.findings(analysis, evidence.papers),
    )


def _answer(analysis: Analysis, spec: Spec) -> list[Any]:
    verdicts = {name: certificate(analysis.bounds(name, spec, analysis.headline)) for name in analysis.scores}
    decided = len(verdicts) > 1 and analysis.ranking(spec, analysis.headline).best
    groups = (
        ", ".join(n for n, v in verdicts.items() if v == kind) or "none" for kind in ("safe", "unsafe", "undecided")
    )
    return [spec.name, {"text": analysis.verdict(spec, analysis.headline), "style": "good" if decided else ""}, *groups]


def _episodes(analysis: Analysis, name: str, can_crash: bool) -> list[Any]:
    crashed = analysis.scores[name].crashed
    rate = satisfaction_bounds(crashed, analysis.delta_at(len(crashed)))
    return [name, len(crashed), *([crashed.sum(), f"{rate.estimate:.3f} {interval(rate, 3)}"] if can_crash else [])]


def _section(analysis: Analysis, spec: Spec, worst: dict[str, dict[str, np.ndarray]]) -> dict[str, Any]:
    several, column, rows = len(analysis.scores) > 1, analysis.specs.index(spec), []
    for quantity in analysis.quantities(spec):
        found = {name: analysis.bounds(name, spec, quantity) for name in analysis.scores}
        digits = digits_for((end for bounds in found.values() for end in bounds), 3)
        cells = [
            {
                "text": f"{bounds.estimate:.{digits}f} {interval(bounds, digits)}",
                "small": quantity.measure != "satisfied"
                and interval(analysis.bounds(name, spec, quantity, "paper"), digits),
                "style": "number good" if several and analysis.ranking(spec, quantity).best == name else "number",
            }
            for name, bounds in found.items()
        ]
        rows.append([{"text": quantity, "style": "number"}, *cells, *([analysis.verdict(spec, quantity)] * several)])
    return {
        "name": spec.name,
        "label": spec.label,
        "clip": spec.clip and list(spec.clip),
        "picture": spec_figure(analysis, spec, worst),
        "header": ["Measure", *analysis.scores, *(["Decision"] * several)],
        "rows": rows,
        "worst": [
            [name, scores.episodes[row], f"{scores.rho[row, column]:.4g}", "yes" if scores.crashed[row] else "no"]
            for name, scores in analysis.scores.items()
            for row in scores.worst(column, _WORST)
        ],
    }
