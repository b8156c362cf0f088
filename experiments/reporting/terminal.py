"""Prints the summary of a run, a scoring, a sweep, a search or one episode."""

from pathlib import Path

from ..console import say, table
from ..shared.verdict import ControllerCounts, Explanation, SearchVerdict, SpecVerdict, SweepVerdict, Verdict
from .numbers import digits_for, interval


def summary(verdict: Verdict) -> None:
    say(f"\nRisk on {verdict.origin}. Lower is better, and a cost below 0 is safe.")
    say(verdict.reading)
    say(f"Each interval holds with probability {1 - verdict.delta:.10g}. * marks the least risky, where shown.")
    if verdict.pairing:
        say(verdict.pairing)
    say(verdict.meaning)
    for each in verdict.specs:
        say(f"\n{each.spec.name}: {each.spec.label[:300]}")
        quantities = [str(risk.quantity) for risk in each.at_the_first_level]
        table(["controller", "n", *quantities, "paper's VaR"], [_row(each, counts) for counts in verdict.controllers])
        say(each.answer)
        for warning in each.warnings:
            say(f"  {warning}")
    say("")
    for text in verdict.notes:
        say(text)


def _row(verdict: SpecVerdict, counts: ControllerCounts) -> list[str]:
    name = counts.name
    digits = digits_for(end for bounds in verdict.headline.bounds.values() for end in bounds)
    cells = []
    for risk in verdict.at_the_first_level:
        cell = interval(risk.bounds[name], 2 if risk.quantity.measure == "satisfied" else digits)
        cells.append(f"{cell}*" if risk.winner == name else cell)
    return [name, str(counts.episodes), *cells, interval(verdict.headline.papers_bounds[name], digits)]


def sweep_summary(verdict: SweepVerdict) -> None:
    say(f"\nCertified safe on {verdict.origin}, all together at {1 - verdict.delta:.10g}:")
    for line in (*verdict.readings, verdict.meaning):
        say(line)
    for spec in verdict.specs:
        say("")
        table(["spec", "controller", "safe at", "crashes"], spec.rows)
        for warning in spec.warnings:
            say(f"  {warning}")


def search_summary(verdict: SearchVerdict) -> None:
    say(f"\nSearched on {verdict.origin}. {verdict.reading}")
    for spec, chances in verdict.by_spec():
        say(f"\n{spec.name}: {spec.label[:300]}")
        rows = [(each.controller, each.outcome, each.proof) for each in chances]
        table(["controller", "the search's estimate", "proven by the plain episodes"], rows)
    for line in (*verdict.warnings, verdict.caution):
        say(line)


def episode_summary(explanation: Explanation) -> None:
    verdict = explanation.verdict
    say(f"From {explanation.origin}. {explanation.reading}")
    say(f"{verdict.controller}, episode {verdict.episode}, {verdict.spec.name}: {verdict.spec.label[:300]}")
    for line in (verdict.sentence, *explanation.warnings):
        say(line)


def where(folder: Path, tracker: object) -> None:
    say(f"Report: {folder / 'report.html'}")
    if tracker:
        say(f"MLflow: {tracker}")
