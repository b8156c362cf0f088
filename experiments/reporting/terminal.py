"""Prints the summary of a run, a scoring, a sweep or a search."""

from collections.abc import Sequence
from pathlib import Path

from ..console import say, table
from ..judging import verdicts
from ..judging.analysis import Analysis
from ..judging.evidence import Evidence
from ..judging.search_results import CAUTION, Searched
from ..judging.sweep_verdicts import SweepVerdicts
from ..settings.specs import Spec
from .numbers import digits_for, interval


def summary(evidence: Evidence) -> None:
    analysis = evidence.analysis
    say(f"\nRisk on {evidence.origin}. Lower is better, and a cost below 0 is safe.")
    say(evidence.reading)
    say(f"Each interval holds with probability {1 - analysis.risk.delta:.10g}. * marks the least risky, where shown.")
    if pairing := verdicts.pairing(analysis):
        say(pairing)
    say(verdicts.meaning(analysis.headline))
    for spec in analysis.specs:
        say(f"\n{spec.name}: {spec.label[:300]}")
        _intervals(analysis, spec)
        say(verdicts.answer(analysis, spec))
        for warning in verdicts.warnings(analysis, spec):
            say(f"  {warning}")
    say("")
    for text in evidence.notes:
        say(text)


def _intervals(analysis: Analysis, spec: Spec) -> None:
    headline = analysis.headline
    digits = digits_for(end for name in analysis.scores for end in analysis.bounds(name, spec, headline))
    rows = []
    for name, scores in analysis.scores.items():
        cells = []
        for quantity in analysis.headline_quantities(spec):
            cell = interval(analysis.bounds(name, spec, quantity), 2 if quantity.measure == "satisfied" else digits)
            cells.append(f"{cell}*" if verdicts.winner(analysis, spec, quantity) == name else cell)
        papers = interval(analysis.bounds(name, spec, headline, "paper"), digits)
        rows.append([name, str(len(scores)), *cells, papers])
    table(["controller", "n", *map(str, analysis.headline_quantities(spec)), "paper's VaR"], rows)


def sweep_summary(summary: SweepVerdicts, origin: str) -> None:
    say(f"\nCertified safe on {origin}, all together at {1 - summary.delta:.10g}:")
    for line in (*summary.readings, summary.meaning):
        say(line)
    for spec in summary.specs:
        say("")
        table(["spec", "controller", "safe at", "crashes"], summary.safe_at(spec))
        for warning in summary.warnings(spec):
            say(f"  {warning}")


def search_summary(results: Sequence[Searched], origin: str, reading: str, cautions: Sequence[str]) -> None:
    say(f"\nSearched on {origin}. {reading}")
    for spec in {each.spec.name: each.spec for each in results}.values():
        say(f"\n{spec.name}: {spec.label[:300]}")
        rows = [(each.controller, each.outcome(), each.proof()) for each in results if each.spec.name == spec.name]
        table(["controller", "the search's estimate", "proven by the plain episodes"], rows)
    for line in (*cautions, CAUTION):
        say(line)


def where(folder: Path, tracker: object) -> None:
    say(f"Report: {folder / 'report.html'}")
    if tracker:
        say(f"MLflow: {tracker}")
