"""Judges agents' results from start to finish, and gathers all that must stand beside the verdicts."""

import hashlib
from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import combinations, pairwise

import numpy as np

from ...settings.config import CompareConfig
from ...shared.agents import Agent, Findings
from ...shared.comparison import (
    BY_FORFEIT,
    MOST_LISTED,
    Comparison,
    Counts,
    Gap,
    MeasureResult,
    Metric,
    MetricResult,
    a_few_of,
)
from ...shared.doubts import doubt_lines, withhold_everything
from ...shared.verdict import Quantity
from .doubts import ComparisonChecks
from .metrics import choose_metrics
from .samples import line_up
from .standings import MEAN, Standings

_SHORTER = 5  # points of route completion by which an agent has had fewer chances of an infraction
_MOST_GAPS = 6
_NEIGHBOURS = 3  # pairs at the top, if there are more gaps than that


def judge_results(agents: Sequence[Agent], config: CompareConfig, findings: Findings) -> Comparison:
    """Bound each agent's metrics, and find the gaps that are proven. `findings` are those of reading."""
    findings = deepcopy(findings)
    metrics = choose_metrics(agents, config)
    aligned = line_up(agents, metrics, config, findings)
    standings = Standings(aligned, metrics, config.risk, findings, ComparisonChecks(aligned, metrics, config))
    return Comparison(
        agents={
            name: Counts(len(sample.units), sample.drives, sample.missing, sample.crashed)
            for name, sample in aligned.samples.items()
        },
        judged=standings.judged,
        is_withheld=withhold_everything(standings.general_doubts),
        unit=aligned.unit,
        is_averaged=aligned.is_averaged,
        results=[_metric_result(standings, metric) for metric in metrics],
        gaps=[_gap(standings, metrics[0], *pair) for pair in _deciding_pairs(standings, metrics[0])],
        scope=_scope(standings),
        warnings=_warnings(standings),
        notes=_notes(standings),
        summary=standings.summary,
        decisions=standings.decisions,
        margins=standings.margins,
        digest=_digest(standings),
    )


def _shown_quantities(standings: Standings, metric: Metric) -> list[Quantity]:
    """Choose the mean and the first CVaR, or without a range the first VaR. summary.csv has the rest."""
    return [each for each in standings.quantities(metric) if each.beta in (None, standings.risk.betas[0])][:2]


def _metric_result(standings: Standings, metric: Metric) -> MetricResult:
    measures = []
    for quantity in _shown_quantities(standings, metric):
        bounds = {name: standings.bounds(name, metric, quantity) for name in standings.aligned.samples}
        verdict = standings.verdict(metric, quantity)
        measures.append(MeasureResult(quantity.measure, quantity.beta, bounds, verdict.wins, set(verdict.withheld)))
    return MetricResult(metric, standings.best_first(metric), measures)


def _deciding_pairs(standings: Standings, metric: Metric) -> list[tuple[str, str]]:
    """Choose every pair of a few paired agents, or else the neighbours at the top."""
    if not standings.aligned.paired:
        return []
    order = [name for name in standings.best_first(metric) if name in standings.judged]
    pairs = list(combinations(order, 2))
    return pairs if len(pairs) <= _MOST_GAPS else list(pairwise(order))[:_NEIGHBOURS]


def _gap(standings: Standings, metric: Metric, ahead: str, behind: str) -> Gap:
    own, other = standings.aligned.samples[ahead], standings.aligned.samples[behind]
    is_doubted = any(doubt.marks(ahead) or doubt.marks(behind) for doubt in standings.general_doubts)
    mean_lead = None
    if metric.range and not is_doubted and frozenset((ahead, behind)) not in standings.verdict(metric, MEAN).withheld:
        mean_lead = standings.lead(ahead, behind, metric, MEAN)
    return Gap(
        ahead=ahead,
        behind=behind,
        units=own.units,
        values=(own.values[metric.name], other.values[metric.name]),
        differences=standings.differences(ahead, behind, metric),
        mean_lead=mean_lead,
    )


def _digest(standings: Standings) -> str:
    digest = hashlib.sha256(repr(list(standings.aligned.samples)).encode())
    for sample in standings.aligned.samples.values():
        for values in sample.values.values():
            digest.update(values.tobytes())
    return digest.hexdigest()


def _scope(standings: Standings) -> list[str]:
    """Say what the intervals are about, and how the results were read."""
    aligned = standings.aligned
    confidence = f"{1 - standings.risk.delta:.10g}"
    lines = [
        f"Each interval holds with probability {confidence}, for {aligned.units} like these, taken as a random sample."
    ]
    if aligned.is_averaged:
        lines.append(f"The drives of one {aligned.unit} are averaged, and count as one.")
    if aligned.paired and len(aligned.samples) > 1:
        lines.append(f"The agents are paired by {aligned.unit}, which can decide a gap although the intervals overlap.")
    if standings.checkpoints > 1:
        lines.append(
            f"All {standings.checkpoints} checkpoints share delta, so the intervals hold for the best ones, which are "
            "shown here."
        )
    return [*lines, *dict.fromkeys(standings.findings.columns)]


def _warnings(standings: Standings) -> list[str]:
    """The sentences that must stand beside the verdicts."""
    findings = standings.findings
    verdicts = [
        standings.verdict(metric, each) for metric in standings.metrics for each in standings.quantities(metric)
    ]
    of_pairs = {doubt.remedy: doubt for verdict in verdicts for doubt in verdict.withheld.values() if doubt}
    doubts = [*standings.general_doubts, *list(of_pairs.values())[:MOST_LISTED]]
    lost = {name for verdict in verdicts for name in verdict.lost}
    if lost or any(verdict.wins for verdict in verdicts):
        lines = doubt_lines(doubts, lost)
    else:  # there is no win of which to say that it holds
        lines = doubt_lines((doubt for doubt in doubts if doubt.episodes is None), lost)
        lines += [f"Note: {doubt.cause}" for doubt in doubts if doubt.episodes is not None]
    if training := [name for name in standings.aligned.samples if name not in standings.judged]:
        lines.append(
            f"No verdict for {a_few_of(training)}: the rows look like a log of training, in which the policy changes. "
            "Evaluate the final policy; if these rows do come from one unchanging policy, set fixed_policy=true."
        )
    cautions = [*findings.warnings, *_other_totals(standings), *_clipped(standings), *_shorter_drives(standings)]
    return list(dict.fromkeys([*lines, *(f"Warning: {caution}" for caution in cautions)]))


def _other_totals(standings: Standings) -> Iterator[str]:
    for name, sample in standings.aligned.samples.items():
        for metric in standings.metrics:
            stated = sample.agent.stated_means.get(metric.name)
            if stated is None or metric.range is None or sample.agent.groups:
                continue
            ours = float(sample.values[metric.name].mean())
            if abs(stated - ours) > 1e-4 * metric.range[1]:
                yield (
                    f"The file of {name} states a {metric.label} of {stated:.4g}. Over the full set, with each "
                    f"route counted once, it is {ours:.4g}."
                )
                break


def _clipped(standings: Standings) -> Iterator[str]:
    for metric in (metric for metric in standings.metrics if not metric.is_rate):
        for name, sample in standings.aligned.samples.items():
            costs = metric.costs(sample.agent.values.get(metric.name, np.empty(0)))
            if metric.support and (count := np.count_nonzero(costs > metric.support[1])):
                yield f"{name} has {count} value(s) of {metric.name} worse than {metric.worst:g}, which count as that."


def _shorter_drives(standings: Standings) -> Iterator[str]:
    completion = {}
    for name, sample in standings.aligned.samples.items():
        driven = sample.agent.values.get("score_route", sample.agent.absent)[~sample.agent.absent]
        completion[name] = float(driven.mean()) if driven.size else 0.0
    wins = [win for metric in standings.metrics if metric.is_infraction for win in standings.wins(metric, MEAN)]
    if shorter := dict.fromkeys(
        win.winner for win in wins if completion[win.winner] < completion[win.loser] - _SHORTER
    ):
        yield (
            f"{a_few_of(shorter)} won on an infraction against an agent that completed more of its routes. A car that "
            "drives less has fewer chances to commit one."
        )


def _notes(standings: Standings) -> list[str]:
    lines = []
    samples = standings.aligned.samples.values()
    if len(samples) == 1:
        lines.append(
            "With one agent there is nothing to compare. If a column names several, set columns.controller; if each "
            "file of a folder is one, give 'results=FOLDER/*'."
        )
    if any(sample.missing for sample in samples):
        is_table = standings.aligned.paired and not all(sample.agent.is_leaderboard for sample in samples)
        advice = " If each agent was meant to have episodes of its own, set paired=false." if is_table else ""
        lines.append(f"A missing result counts as the worst.{advice}")
    shown = [(metric, quantity) for metric in standings.metrics for quantity in _shown_quantities(standings, metric)]
    if any(win.rests_on_missing for each in shown for win in standings.wins(*each)):
        lines.append(f"A win {BY_FORFEIT} rests on counting the other's missing or crashed results as the worst.")
    if any(sample.crashed and sample.agent.is_leaderboard for sample in samples):
        lines.append(
            "A crashed route keeps the score it had earned, as in the benchmark's totals, and is worst in all else."
        )
    if any(sample.crashed and not sample.agent.is_leaderboard for sample in samples):
        undoing = "" if standings.doubts.config.crash_if else "; columns.crashed=null takes its value as it stands"
        lines.append(f"A crashed episode counts as the worst{undoing}.")
    if unranged := [metric.name for metric in standings.metrics if metric.range is None]:
        lines.append(
            f"The mean and CVaR of {', '.join(unranged)} need its range; add 'range=[low,high]', as you knew it before "
            "you saw the data."
        )
    return list(dict.fromkeys([*lines, *standings.findings.notes]))
