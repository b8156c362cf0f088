"""A comparison of agents' results in words: its sections, the terminal's text and the MLflow entry."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations, permutations
from pathlib import Path

from stlrisk.risk import Bounds

from ..console import say, table
from ..shared.comparison import BY_FORFEIT, MOST_LISTED, Comparison, MeasureResult, Metric, MetricResult, Win, a_few_of
from ..shared.manifest import Manifest
from .numbers import interval
from .tracking import LONGEST_VALUE, Entry, safe_key

MOST_ROWS = 25
_FEW_METRICS = 3  # of which each gets its table in the terminal


@dataclass(frozen=True)
class Section:
    """One metric's table and verdicts."""

    metric: Metric
    title: str
    header: list[str]
    rows: list[list[str]]
    verdicts: list[str]


def section_for(comparison: Comparison, result: MetricResult) -> Section:
    digits = digits_of(result)
    rows = []
    for name in result.best_first:
        counts = comparison.agents[name]
        cells = [estimate(measure.bounds[name], digits) for measure in result.measures]
        rows.append([name, str(counts.units), *cells, str(counts.missing), str(counts.crashed)])
    header = ["agent", "n", *(measure_name(comparison, measure) for measure in result.measures), "missing", "crashed"]
    verdicts = [line for measure in result.measures for line in _verdicts(comparison, result, measure)]
    title = f"{result.metric.label} ({'higher' if result.metric.higher_is_better else 'lower'} is better)"
    return Section(result.metric, title, header, rows, verdicts)


def measure_name(comparison: Comparison, measure: MeasureResult) -> str:
    if measure.beta is None:
        return "mean"
    averages = f" of {comparison.unit} averages" if comparison.is_averaged else ""
    if measure.measure == "cvar":
        return f"mean of the worst {100 * (1 - measure.beta):.8g}%{averages}"
    return f"worst of the best {100 * measure.beta:.8g}%{averages}"


def digits_of(result: MetricResult) -> int:
    """Choose the decimals that show about three digits of a metric."""
    sizes = result.metric.range or [end for bounds in result.measures[0].bounds.values() for end in bounds]
    largest = max((abs(size) for size in sizes if math.isfinite(size)), default=0) or 1
    return min(12, max(1, 3 - math.ceil(math.log10(largest))))


def estimate(bounds: Bounds, digits: int) -> str:
    """Write "59.9 (54.1 to 65.2)", with the ends rounded outwards."""
    return f"{bounds.estimate + 0.0:.{digits}f} ({interval(bounds, digits)[1:-1].replace(', ', ' to ')})"


def named(comparison: Comparison, name: str) -> str:
    """An agent's name as a verdict gives it: never without what it lacks."""
    counts = comparison.agents[name]
    lacking = {"missing": counts.missing, "crashed": counts.crashed}
    phrases = [f"{count} {what}" for what, count in lacking.items() if count]
    return f"{name} ({' and '.join(phrases)} of {counts.drives})" if phrases else name


def _than(comparison: Comparison, win: Win, digits: int) -> str:
    """Name the loser and the proven margin, rounded down, and what is left of it if its missing results were best."""
    least, fair = (
        math.floor(each * 10**digits) / 10**digits if math.isfinite(each) else 0
        for each in (win.margin, win.margin_without_forfeit)
    )
    text = f"than {named(comparison, win.loser)}"
    if least:
        text += f" by at least {least:.{digits}f}"
    if win.rests_on_missing:
        return f"{text} {BY_FORFEIT}"
    return f"{text} ({fair:.{digits}f} if those were the best)" if fair < least else text


def _verdicts(comparison: Comparison, result: MetricResult, measure: MeasureResult) -> list[str]:
    """Say whom each agent is proven to beat, the nearest first, and which pairs are undecided."""
    if len(comparison.agents) == 1:
        return []
    heading = f"By the {measure_name(comparison, measure)}"
    if len(measure.withheld) == math.comb(len(comparison.judged), 2):
        return [f"{heading}: no verdict."]
    names = {name: named(comparison, name) for name in result.best_first if name in comparison.judged}
    wins = {(win.winner, win.loser): win for win in measure.wins}
    if not measure.withheld and wins.keys().isdisjoint(permutations(names, 2)):
        return [f"{heading}: undecided among {a_few_of(names.values())}."]
    digits = digits_of(result)
    lines = []
    for a in names:
        if beaten := [_than(comparison, wins[a, b], digits) for b in names if (a, b) in wins]:
            lines.append(f"  {names[a]} is better {a_few_of(beaten)}.")
    if len(lines) > MOST_LISTED + 1:
        lines[MOST_LISTED:] = [f"  {len(lines) - MOST_LISTED} more agents beat others; see margins.csv."]
    open_pairs: dict[str, list[str]] = {"Undecided": [], "No verdict": []}
    for a, b in combinations(names, 2):
        if (a, b) not in wins and (b, a) not in wins:
            outcome = "No verdict" if frozenset((a, b)) in measure.withheld else "Undecided"
            open_pairs[outcome].append(f"{names[a]} and {names[b]}")
    lines += [f"  {outcome}: {a_few_of(pairs)}." for outcome, pairs in open_pairs.items() if pairs]
    return [f"{heading}:", *lines]


def _infraction_lines(comparison: Comparison, results: Iterable[MetricResult]) -> list[str]:
    """Give a line to each kind of infraction that decides something, and one to the rest."""
    if len(comparison.judged) < 2 or comparison.is_withheld:
        return []
    lines = []
    by_forfeit = []
    undecided = []
    for result in results:
        wins = sorted(result.measures[0].wins, key=lambda win: -win.margin)
        if not wins:
            undecided.append(result.metric.name)
        elif all(win.rests_on_missing for win in wins):
            by_forfeit.append(result.metric.name)
        else:
            said = (f"{named(comparison, win.winner)} is better {_than(comparison, win, 3)}" for win in wins)
            lines.append(f"By the {result.metric.label}: {a_few_of(said)}.")
    rest = {f"Won only {BY_FORFEIT}": by_forfeit, "Undecided for every pair": undecided}
    return lines + [f"{outcome}: {', '.join(names)}." for outcome, names in rest.items() if names]


def print_comparison(comparison: Comparison) -> None:
    """Print each metric's table and verdicts. Infractions that come beside other metrics get a line each."""
    say("\n".join(comparison.scope))
    brief = []
    for place, result in enumerate(comparison.results):
        if place and result.metric.is_infraction and len(comparison.results) > _FEW_METRICS:
            brief.append(result)
            continue
        section = section_for(comparison, result)
        say(f"\n{section.title}")
        table(section.header, section.rows[:MOST_ROWS])
        if hidden := len(comparison.agents) - len(section.rows[:MOST_ROWS]):
            say(f"summary.csv has {hidden} more.")
        for line in section.verdicts:
            say(line)
    for lines in (_infraction_lines(comparison, brief), comparison.warnings + comparison.notes):
        if lines:
            say("\n".join(["", *lines]))


def tracking_entry(comparison: Comparison, manifest: Manifest, folder: Path, tables: Iterable[str]) -> Entry:
    """Describe the comparison as an MLflow run, with a child for each agent. `tables` are the names of their files."""
    key = f"{manifest.id}-{hashlib.sha256(repr(manifest.notes).encode()).hexdigest()[:8]}"
    params = manifest.identity.flattened()
    sections = [section_for(comparison, result) for result in comparison.results]
    verdicts = [line for section in sections for line in (section.title, *section.verdicts)]
    texts = {"read": comparison.scope, "verdicts": verdicts, "warnings": comparison.warnings}
    tags = {name: "\n".join(lines)[:LONGEST_VALUE] for name, lines in texts.items() if lines}
    children = [
        Entry(key=f"{key}-{index}", name=name, params=params | {"controller": name}, metrics=_metrics(comparison, name))
        for index, name in enumerate(comparison.results[0].best_first[:MOST_ROWS])
    ]
    artifacts = [folder / name for name in ("report.html", *tables, "config.yaml", "manifest.json")]
    name = f"compare {folder.resolve().name}"
    return Entry(key=key, name=name, params=params, tags=tags, artifacts=artifacts, children=children)


def _metrics(comparison: Comparison, name: str) -> list[tuple[str, float, int]]:
    counts = comparison.agents[name]
    values: dict[str, float] = {"n": counts.units, "missing": counts.missing, "crashed": counts.crashed}
    for row in comparison.summary[comparison.summary["controller"] == name].to_dict("records"):
        level = "" if math.isnan(row["beta"]) else f"_{row['beta']}"
        stem = f"{safe_key(row['metric'])}/{row['measure']}{level}"
        values |= {f"{stem}/{side}": row[side] for side in ("lower", "estimate", "upper")}
    return [(key, float(value), 0) for key, value in values.items()]
