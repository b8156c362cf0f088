"""The report of a run or a scoring."""

from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from stlrisk.risk import satisfaction_bounds

from ..judging import verdicts
from ..judging.analysis import Analysis, Quantity
from ..judging.evidence import Evidence
from ..judging.explanations import Case
from ..settings.specs import Spec
from .numbers import digits_for, interval
from .page import style, write_page
from .run_figures import Episodes, spec_figure, trajectories

_DRAWN, _DRAWN_CRASHES, _WORST = 100, 30, 3


class Appendix(NamedTuple):
    """A section that another part of the product adds to the report."""

    lead: str = ""  # a sentence for the top of the page
    html: str = ""


def write_report(folder: Path, evidence: Evidence, appendix: Appendix) -> None:
    analysis = evidence.analysis
    drawn = {}
    fetched = {}
    for name, scores in analysis.scores.items():
        worst = [scores.episodes[scores.worst(column, _WORST)].tolist() for column in range(len(analysis.specs))]
        sample = [*scores.episodes[:_DRAWN].tolist(), *scores.episodes[scores.crashed][:_DRAWN_CRASHES].tolist()]
        fetched[name] = evidence.fetch(name, {*sample, *chain(*worst)})
        shown = {*sample, *(own[0] for own in worst)}
        drawn[name] = {episode: signals for episode, signals in fetched[name].items() if episode in shown}
    with style():
        sections = [_section(analysis, spec, _worst_cases(evidence, spec, fetched)) for spec in analysis.specs]
        picture = trajectories(drawn, evidence.view.map) if evidence.view.map else None
    write_page(
        folder,
        "reporting/run.html",
        origin=evidence.origin,
        headline=analysis.headline,
        confidence=f"{1 - analysis.risk.delta:.10g}",
        meaning=verdicts.meaning(analysis.headline),
        reading=evidence.reading,
        is_in_doubt=any(line.startswith("No verdict:") for line in verdicts.all_warnings(analysis)),
        none_is_safe=all(verdicts.certified(analysis, spec, "safe") == "none" for spec in analysis.specs),
        pairing=verdicts.pairing(analysis),
        settings=[(key, str(value)) for key, value in (evidence.settings or {}).items()],
        answers=[_answer(analysis, spec) for spec in analysis.specs],
        notes=evidence.notes,
        trajectories=picture,
        drawn=_DRAWN,
        drawn_crashes=_DRAWN_CRASHES,
        episode_header=["Controller", "Episodes", *(["Crashes", "Crash rate"] if evidence.can_crash else [])],
        episodes=[_episodes(analysis, name, evidence.can_crash) for name in analysis.scores],
        sections=sections,
        appendix=appendix,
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


def _worst_cases(evidence: Evidence, spec: Spec, fetched: Episodes) -> list[Case]:
    """List each controller's worst episodes, the worst first, where their traces were kept."""
    column = evidence.analysis.specs.index(spec)
    cases = []
    for name, scores in evidence.analysis.scores.items():
        rows = scores.worst(column, _WORST)
        for episode, rho in zip(scores.episodes[rows].tolist(), scores.rho[rows, column].tolist(), strict=True):
            if episode in fetched[name]:
                fetch = partial(fetched[name].__getitem__, episode)
                cases.append(Case(name, episode, spec, rho, fetch, evidence.dt, evidence.until, evidence.view))
    return cases


def _section(analysis: Analysis, spec: Spec, cases: list[Case]) -> dict[str, Any]:
    worst = {case.controller: case.signals for case in reversed(cases)}
    return {
        "name": spec.name,
        "label": spec.label,
        "clip": spec.clip and list(spec.clip),
        "picture": spec_figure(analysis, spec, worst),
        "header": ["Measure", *analysis.scores, *(["Decision"] if len(analysis.scores) > 1 else [])],
        "rows": [_row(analysis, spec, quantity) for quantity in analysis.quantities(spec)],
        "warnings": verdicts.warnings_on_every_measure(analysis, spec),
        "worst": [[case.controller, case.episode, f"{case.robustness:.4g}", case.sentence()] for case in cases],
    }
