"""The standings in words, for the terminal, the report and MLflow alike."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from stlrisk.risk import Bounds

from ...reporting.numbers import interval
from ...shared.doubts import doubt_lines, withhold_everything
from ...shared.verdict import Quantity
from .metrics import Metric
from .standings import MEAN, Standings, Win

_MOST_LISTED = 4
_RESTS = "[by forfeit]"
_SHORTER = 5  # points of route completion by which an agent has had fewer chances of an infraction


@dataclass(frozen=True)
class Section:
    """One metric's table and verdicts."""

    metric: Metric
    title: str
    header: list[str]
    rows: list[list[str]]
    verdicts: list[str]


def scope(standings: Standings) -> list[str]:
    """Say what the intervals are about, and how the results were read."""
    lined = standings.lined
    confidence = f"{1 - standings.risk.delta:.10g}"
    lines = [
        f"Each interval holds with probability {confidence}, for {lined.units} like these, taken as a random sample."
    ]
    if lined.is_averaged:
        lines.append(f"The drives of one {lined.unit} are averaged, and count as one.")
    if lined.paired and len(lined.samples) > 1:
        lines.append(f"The agents are paired by {lined.unit}, which can decide a gap although the intervals overlap.")
    if standings.checkpoints > 1:
        lines.append(
            f"All {standings.checkpoints} checkpoints share delta, so the intervals hold for the best ones, which are "
            "shown here."
        )
    return [*lines, *dict.fromkeys(standings.findings.columns)]


def shown_quantities(standings: Standings, metric: Metric) -> list[Quantity]:
    """Choose the mean and the first CVaR, or without a range the first VaR. summary.csv has the rest."""
    return [each for each in standings.quantities(metric) if each.beta in (None, standings.risk.betas[0])][:2]


def section(standings: Standings, metric: Metric) -> Section:
    shown = shown_quantities(standings, metric)
    digits = digits_of(standings, metric)
    rows = []
    for name in standings.best_first(metric):
        sample = standings.lined.samples[name]
        cells = [estimate(standings.bounds(name, metric, quantity), digits) for quantity in shown]
        rows.append([name, str(len(sample.units)), *cells, str(sample.missing), str(sample.crashed)])
    header = ["agent", "n", *(measure_name(standings, quantity) for quantity in shown), "missing", "crashed"]
    verdicts = [line for quantity in shown for line in _verdicts(standings, metric, quantity)]
    title = f"{metric.label} ({'higher' if metric.higher_is_better else 'lower'} is better)"
    return Section(metric, title, header, rows, verdicts)


def measure_name(standings: Standings, quantity: Quantity) -> str:
    if quantity.beta is None:
        return "mean"
    averages = f" of {standings.lined.unit} averages" if standings.lined.is_averaged else ""
    if quantity.measure == "cvar":
        return f"mean of the worst {100 * (1 - quantity.beta):.8g}%{averages}"
    return f"worst of the best {100 * quantity.beta:.8g}%{averages}"


def digits_of(standings: Standings, metric: Metric) -> int:
    """Choose the decimals that show about three digits of a metric."""
    lead = standings.quantities(metric)[0]
    sizes = metric.range or [end for name in standings.lined.samples for end in standings.bounds(name, metric, lead)]
    largest = max((abs(size) for size in sizes if math.isfinite(size)), default=0) or 1
    return min(12, max(1, 3 - math.ceil(math.log10(largest))))


def estimate(bounds: Bounds, digits: int) -> str:
    """Write "59.9 (54.1 to 65.2)", with the ends rounded outwards."""
    return f"{bounds.estimate + 0.0:.{digits}f} ({interval(bounds, digits)[1:-1].replace(', ', ' to ')})"


def named(standings: Standings, name: str) -> str:
    """An agent's name as a verdict gives it: never without what it lacks."""
    sample = standings.lined.samples[name]
    counts = [f"{count} {what}" for count, what in ((sample.missing, "missing"), (sample.crashed, "crashed")) if count]
    return f"{name} ({' and '.join(counts)} of {sample.drives})" if counts else name


def margin(win: Win, digits: int) -> str:
    """Write the proven margin, rounded down, and what is left of it if the loser's missing results were the best."""
    least, fair = (
        math.floor(each * 10**digits) / 10**digits if math.isfinite(each) else 0
        for each in (win.margin, win.margin_without_forfeit)
    )
    text = f" by at least {least:.{digits}f}" if least else ""
    if win.rests_on_missing:
        return f"{text} {_RESTS}"
    return f"{text} ({fair:.{digits}f} if those were the best)" if fair < least else text


def _some(items: Iterable[str]) -> str:
    listed = list(items)
    more = f"; and {len(listed) - _MOST_LISTED} more" if len(listed) > _MOST_LISTED else ""
    return "; ".join(listed[:_MOST_LISTED]) + more


def _verdicts(standings: Standings, metric: Metric, quantity: Quantity) -> list[str]:
    """Say whom each agent is proven to beat, the nearest first, and which pairs are undecided."""
    if len(standings.lined.samples) == 1:
        return []
    lead = f"By the {measure_name(standings, quantity)}"
    withheld = standings.verdict(metric, quantity).withheld
    if len(withheld) == math.comb(len(standings.judged), 2):
        return [f"{lead}: no verdict."]
    order = [name for name in standings.best_first(metric) if name in standings.judged]
    wins = {(win.winner, win.loser): win for win in standings.wins(metric, quantity)}
    if not withheld and wins.keys().isdisjoint(permutations(order, 2)):
        return [f"{lead}: undecided among {_some(named(standings, name) for name in order)}."]
    digits = digits_of(standings, metric)
    lines = []
    for a in order:
        if beaten := [f"than {named(standings, b)}{margin(wins[a, b], digits)}" for b in order if (a, b) in wins]:
            lines.append(f"  {named(standings, a)} is better {_some(beaten)}.")
    if len(lines) > _MOST_LISTED + 1:
        lines[_MOST_LISTED:] = [f"  {len(lines) - _MOST_LISTED} more agents beat others; see margins.csv."]
    pairs = [pair for pair in combinations(order, 2) if pair not in wins and pair[::-1] not in wins]
    for outcome, is_withheld in (("Undecided", False), ("No verdict", True)):
        if some := [(a, b) for a, b in pairs if (frozenset((a, b)) in withheld) == is_withheld]:
            lines.append(f"  {outcome}: {_some(f'{named(standings, a)} and {named(standings, b)}' for a, b in some)}.")
    return [f"{lead}:", *lines]


def infraction_lines(standings: Standings, metrics: Iterable[Metric]) -> list[str]:
    """Give a line to each kind of infraction that decides something, and one to the rest."""
    if len(standings.judged) < 2 or withhold_everything(standings.general_doubts):
        return []
    lines = []
    by_default = []
    undecided = []
    for metric in metrics:
        wins = sorted(standings.wins(metric, MEAN), key=lambda win: -win.margin)
        said = (f"{named(standings, w.winner)} is better than {named(standings, w.loser)}{margin(w, 3)}" for w in wins)
        if wins and all(win.rests_on_missing for win in wins):
            by_default.append(metric.name)
        elif wins:
            lines.append(f"By the {metric.label}: {_some(said)}.")
        else:
            undecided.append(metric.name)
    rest = {f"Won only {_RESTS}": by_default, "Undecided for every pair": undecided}
    return lines + [f"{outcome}: {', '.join(names)}." for outcome, names in rest.items() if names]


def warnings(standings: Standings) -> list[str]:
    """The sentences that must stand beside the verdicts."""
    findings = standings.findings
    verdicts = [
        standings.verdict(metric, each) for metric in standings.metrics for each in standings.quantities(metric)
    ]
    of_pairs = {doubt.remedy: doubt for verdict in verdicts for doubt in verdict.withheld.values() if doubt}
    doubts = [*standings.general_doubts, *list(of_pairs.values())[:_MOST_LISTED]]
    lost = {name for verdict in verdicts for name in verdict.lost}
    if lost or any(verdict.wins for verdict in verdicts):
        lines = doubt_lines(doubts, lost)
    else:  # there is no win of which to say that it holds
        lines = doubt_lines((doubt for doubt in doubts if doubt.episodes is None), lost)
        lines += [f"Note: {doubt.cause}" for doubt in doubts if doubt.episodes is not None]
    if training := [name for name in standings.lined.samples if name not in standings.judged]:
        lines.append(
            f"No verdict for {_some(training)}: the rows look like a log of training, in which the policy changes. "
            "Evaluate the final policy; if these rows do come from one unchanging policy, set fixed_policy=true."
        )
    cautions = [*findings.warnings, *_other_totals(standings), *_clipped(standings), *_shorter_drives(standings)]
    return list(dict.fromkeys([*lines, *(f"Warning: {caution}" for caution in cautions)]))


def _other_totals(standings: Standings) -> Iterator[str]:
    for name, sample in standings.lined.samples.items():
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
        for name, sample in standings.lined.samples.items():
            costs = metric.costs(sample.agent.values.get(metric.name, np.empty(0)))
            if metric.support and (count := np.count_nonzero(costs > metric.support[1])):
                yield f"{name} has {count} value(s) of {metric.name} worse than {metric.worst:g}, which count as that."


def _shorter_drives(standings: Standings) -> Iterator[str]:
    completion = {}
    for name, sample in standings.lined.samples.items():
        driven = sample.agent.values.get("score_route", sample.agent.absent)[~sample.agent.absent]
        completion[name] = float(driven.mean()) if driven.size else 0.0
    wins = [win for metric in standings.metrics if metric.is_infraction for win in standings.wins(metric, MEAN)]
    if shorter := dict.fromkeys(
        win.winner for win in wins if completion[win.winner] < completion[win.loser] - _SHORTER
    ):
        yield (
            f"{_some(shorter)} won on an infraction against an agent that completed more of its routes. A car that "
            "drives less has fewer chances to commit one."
        )


def notes(standings: Standings) -> list[str]:
    lines = []
    samples = standings.lined.samples.values()
    if len(samples) == 1:
        lines.append(
            "With one agent there is nothing to compare. If a column names several, set columns.controller; if each "
            "file of a folder is one, give 'results=FOLDER/*'."
        )
    if any(sample.missing for sample in samples):
        is_table = standings.lined.paired and not all(sample.agent.is_leaderboard for sample in samples)
        advice = " If each agent was meant to have episodes of its own, set paired=false." if is_table else ""
        lines.append(f"A missing result counts as the worst.{advice}")
    shown = [(metric, quantity) for metric in standings.metrics for quantity in shown_quantities(standings, metric)]
    if any(win.rests_on_missing for each in shown for win in standings.wins(*each)):
        lines.append(f"A win {_RESTS} rests on counting the other's missing or crashed results as the worst.")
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
