"""`stlrisk compare`: whether the gaps between results that other tools wrote are real."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import pandas as pd

from ..errors import InputError
from ..judging.results.judge import judge_results
from ..reading.results.sources import read_agents
from ..reporting import terminal, tracking
from ..reporting.comparison import print_comparison, tracking_entry
from ..reporting.comparison_page import comparison_page
from ..reporting.tables import Result
from ..settings import overrides
from ..settings.compare_config import CompareConfig
from ..settings.compose import compose
from ..settings.schema import build
from ..shared.agents import Findings
from ..shared.comparison import Comparison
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
    comparison = judge_results(agents, config, findings)

    folder = Folder(new_path(config.out), "comparison", _identity(config, comparison), outputs=_TABLES)
    tables = comparison.summary, comparison.decisions, comparison.margins
    with folder.locked():
        folder.manifest.notes = [*comparison.scope, *comparison.warnings, *comparison.notes]
        folder.begin(data)
        for name, rows in zip(_TABLES, tables, strict=True):
            write_csv(folder.path / name, rows)
        write_atomically(folder.path / "report.html", comparison_page(comparison))
        folder.finish()
        print_comparison(comparison)
        if tracker:
            tracker.log(tracking_entry(comparison, folder.manifest, folder.path, _TABLES), folder.path)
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


def _identity(config: CompareConfig, comparison: Comparison) -> Identity:
    """Identify a comparison by its data and levels. A key that only settles a doubt may change in the same folder."""
    settings = {key: getattr(config, key) for key in ("results", "metric", "better", "range", "group")}
    return Identity(settings | {"risk": asdict(config.risk), "data": comparison.digest})
