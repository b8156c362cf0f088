"""`stlrisk compare`: whether the gaps between results that other tools wrote are real."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Literal

import pandas as pd

from ..errors import InputError
from ..judging.results.judge import judge_results
from ..reading.results.sources import read_agents
from ..reporting import terminal, tracking
from ..reporting.comparison import print_comparison, tracking_entry
from ..reporting.comparison_page import comparison_page
from ..settings.compose import compose
from ..settings.config import CompareConfig
from ..settings.request import Frames, Nested, PathLike, request_for
from ..settings.schema import build
from ..shared.agents import Findings
from ..shared.comparison import Comparison
from ..shared.manifest import Identity
from ..storage.files import write_atomically, write_csv
from ..storage.folder import Folder, new_path
from .results import Result, may_keep_nothing, stored_result

_TABLES = ("summary.csv", "decisions.csv", "margins.csv")


@may_keep_nothing
def compare(
    *arguments: str,
    results: PathLike | Sequence[PathLike] | Frames | None = None,
    metric: str | Sequence[str] | None = None,
    better: Literal["higher", "lower"] | None = None,
    range: Sequence[float] | None = None,
    risk: Nested = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> Result:
    """Do what `stlrisk compare` does: bound each agent's metrics, and say which gaps are proven.

    Every key of the command is a keyword, or a "KEY=VALUE" string, as for `run`.

    Args:
        results: files or folders. Or a DataFrame with a row for each episode and a column of agents, or a DataFrame by
            each agent's name.
        metric: what to compare.
        better: whether more of it is better.
        range: the (low, high) values that it can take, known before the data.

    Returns:
        A `Result` with the `folder`, and `summary`, `decisions` and `margins` as DataFrames.

    >>> compare(results=episodes, metric="min_gap", better="higher", range=(0, 10)).margins  # doctest: +SKIP
    """
    request = request_for(**locals())
    frames = _frames(request.frames)
    data = compose("compare", request.overrides)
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
    return stored_result(folder.path, "summary", summary=tables[0], decisions=tables[1], margins=tables[2])


def _frames(results: object) -> dict[str, pd.DataFrame]:
    given = {"results": results} if isinstance(results, pd.DataFrame) else {} if results is None else results
    has_frames = isinstance(given, Mapping) and all(isinstance(each, pd.DataFrame) for each in given.values())
    if not isinstance(given, Mapping) or not has_frames:
        raise InputError(
            'give a DataFrame as results=frame or results={"name": frame}, and files as text: "results=[a.json,b.json]"'
        )
    return {str(name): frame for name, frame in given.items()}


def _identity(config: CompareConfig, comparison: Comparison) -> Identity:
    """Identify a comparison by its data and levels. A key that only settles a doubt may change in the same folder."""
    settings = {key: getattr(config, key) for key in ("results", "metric", "better", "range", "group")}
    return Identity(settings | {"risk": asdict(config.risk), "data": comparison.digest})
