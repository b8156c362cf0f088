"""`stlrisk compare`: whether the gaps between results that other tools wrote are real."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import pandas as pd

from ..console import say, table
from ..errors import InputError
from ..judging.results import wording
from ..judging.results.doubts import Doubts
from ..judging.results.metrics import choose_metrics
from ..judging.results.samples import line_up
from ..judging.results.standings import Standings
from ..reading.results.sources import read_agents
from ..reporting import terminal, tracking
from ..reporting.comparison_page import MOST_ROWS, comparison_page
from ..reporting.tables import Result
from ..settings import overrides
from ..settings.compare_config import CompareConfig
from ..settings.compose import compose
from ..settings.schema import build
from ..shared.agents import Findings
from ..shared.manifest import Identity
from ..storage.files import write_atomically, write_csv
from ..storage.folder import Folder, new_path

_TABLES = ("summary.csv", "decisions.csv", "margins.csv")


@dataclass(frozen=True)
class Compared(Result):
    """What `compare` returns: the folder, and its three tables. `risk` is `summary`."""

    decisions: pd.DataFrame
    margins: pd.DataFrame

    @property
    def summary(self) -> pd.DataFrame:
        return self.risk


def compare(*arguments: str, results: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None) -> Compared:
    """Do what `stlrisk compare` does: bound each agent's metrics, and say which gaps are proven.

    Args:
        arguments: the command's overrides, each "KEY=VALUE". "results=[a.json,b.json]" names files or folders.
        results: a DataFrame with a row for each episode and a column of agents, or a DataFrame by each agent's name.

    Returns:
        A `Result` with the `folder`, and `summary`, `decisions` and `margins` as DataFrames.

    >>> compare("metric=min_gap", "better=higher", "range=[0,10]", results=episodes).margins  # doctest: +SKIP
    """
    frames = _frames(arguments, results)
    data = compose("compare", overrides.parse(arguments))
    config = build(CompareConfig, data)
    tracker = tracking.connect(config, wait=False)

    findings = Findings()
    agents = read_agents(config, frames, findings)
    metrics = choose_metrics(agents, config)
    lined = line_up(agents, metrics, config, findings)
    standings = Standings(lined, metrics, config.risk, findings, Doubts(lined, metrics, config))

    folder = Folder(new_path(config.out), "comparison", _identity(config, standings), outputs=_TABLES)
    tables = standings.summary, standings.decisions, standings.margins
    with folder.locked():
        folder.manifest.notes = [*wording.scope(standings), *wording.warnings(standings), *wording.notes(standings)]
        folder.begin(data)
        for name, rows in zip(_TABLES, tables, strict=True):
            write_csv(folder.path / name, rows)
        write_atomically(folder.path / "report.html", comparison_page(standings))
        folder.finish()
        _print(standings)
        if tracker:
            tracker.log(_entry(folder, standings), folder.path)
    terminal.where(folder.path, tracker)
    return Compared(folder.path, *tables)


def _frames(arguments: tuple[object, ...], results: object) -> dict[str, pd.DataFrame]:
    given = {"results": results} if isinstance(results, pd.DataFrame) else {} if results is None else results
    has_frames = isinstance(given, Mapping) and all(isinstance(each, pd.DataFrame) for each in given.values())
    if not isinstance(given, Mapping) or not has_frames or not all(isinstance(each, str) for each in arguments):
        raise InputError(
            'give a DataFrame as results=frame or results={"name": frame}, and files as text: "results=[a.json,b.json]"'
        )
    return {str(name): frame for name, frame in given.items()}


def _identity(config: CompareConfig, standings: Standings) -> Identity:
    """Identify a comparison by its data and levels. A key that only settles a doubt may change in the same folder."""
    digest = hashlib.sha256(repr(list(standings.lined.samples)).encode())
    for sample in standings.lined.samples.values():
        for values in sample.values.values():
            digest.update(values.tobytes())
    settings = {key: getattr(config, key) for key in ("results", "metric", "better", "range", "group")}
    return Identity(settings | {"risk": asdict(config.risk), "data": digest.hexdigest()})


def _print(standings: Standings) -> None:
    """Print each metric's table and verdicts. Infractions that come beside other metrics get a line each."""
    brief = [metric for metric in standings.metrics[1:] if metric.is_infraction and len(standings.metrics) > 3]
    say("\n".join(wording.scope(standings)))
    for metric in (metric for metric in standings.metrics if metric not in brief):
        section = wording.section(standings, metric)
        say(f"\n{section.title}")
        table(section.header, section.rows[:MOST_ROWS])
        hidden = len(standings.lined.samples) - len(section.rows[:MOST_ROWS])
        rest = [f"summary.csv has {hidden} more."] if hidden else []
        for line in (*rest, *section.verdicts):
            say(line)
    for lines in (wording.infraction_lines(standings, brief), wording.warnings(standings) + wording.notes(standings)):
        if lines:
            say("\n".join(["", *lines]))


def _entry(folder: Folder, standings: Standings) -> tracking.Entry:
    """Describe the comparison as an MLflow run, with a child for each agent."""
    key = f"{folder.manifest.id}-{hashlib.sha256(repr(folder.manifest.notes).encode()).hexdigest()[:8]}"
    params = folder.manifest.identity.flattened()
    sections = [wording.section(standings, metric) for metric in standings.metrics]
    verdicts = [line for section in sections for line in (section.title, *section.verdicts)]
    texts = {"read": wording.scope(standings), "verdicts": verdicts, "warnings": wording.warnings(standings)}
    tags = {name: "\n".join(lines)[: tracking.LONGEST_VALUE] for name, lines in texts.items() if lines}
    children = [
        tracking.Entry(
            key=f"{key}-{index}", name=name, params=params | {"controller": name}, metrics=_metrics(standings, name)
        )
        for index, name in enumerate(standings.best_first(standings.metrics[0])[:MOST_ROWS])
    ]
    artifacts = [folder.path / name for name in ("report.html", *_TABLES, "config.yaml", "manifest.json")]
    name = f"compare {folder.path.resolve().name}"
    return tracking.Entry(key=key, name=name, params=params, tags=tags, artifacts=artifacts, children=children)


def _metrics(standings: Standings, name: str) -> list[tuple[str, float, int]]:
    sample = standings.lined.samples[name]
    values: dict[str, float] = {"n": len(sample.units), "missing": sample.missing, "crashed": sample.crashed}
    for row in standings.summary[standings.summary["controller"] == name].to_dict("records"):
        level = "" if math.isnan(row["beta"]) else f"_{row['beta']}"
        stem = f"{tracking.safe_key(row['metric'])}/{row['measure']}{level}"
        values |= {f"{stem}/{side}": row[side] for side in ("lower", "estimate", "upper")}
    return [(key, float(value), 0) for key, value in values.items()]
