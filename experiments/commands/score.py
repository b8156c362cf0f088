"""`stlrisk score`: a finished run or a user's logs, without simulating."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Literal

import pandas as pd

from ..judging.evidence import Evidence
from ..planning.recorded import settings_for_traces
from ..reporting import terminal, tracking
from ..settings.config import ScoreConfig
from ..settings.request import Frames, Nested, PathLike, Request, request_for
from ..settings.specs import as_config, load_specs
from ..shared.manifest import Identity
from ..storage.folder import Folder, new_path
from .results import Result, may_keep_nothing, stored_result, stored_traces
from .saving import write_report, write_tables
from .stored_run import StoredRun
from .user_logs import score_logs


@may_keep_nothing
def score(
    *arguments: str,
    traces: PathLike | Frames | None = None,
    formula: str | None = None,
    specs: str | Mapping[str, Any] | None = None,
    clip: Sequence[float] | None = None,
    risk: Nested = None,
    paired: bool | None = None,
    early_end: Literal["crash", "arrival"] | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> Result:
    """Do what `stlrisk score` does: bound the risk of recorded traces, and write the report.

    Every key of the command is a keyword, or a "KEY=VALUE" string, as for `run`.

    Args:
        traces: a finished run, a log file, a folder or a glob. Or a DataFrame with a row for each sample, or by each
            controller's name a DataFrame or a list with one for each episode.
        paired: whether episodes with the same label met the same conditions under every controller.
        early_end: what an episode is that ends early without a crash.

    Returns:
        A `Result`, with `risk`, `decisions`, `robustness` and `traces`.

    >>> score(traces="drives.csv", formula="G(speed <= 30)", clip=(-5, 5)).risk  # doctest: +SKIP
    """
    return _score(request_for(**locals()))


def _score(request: Request) -> Result:
    data, config, run = settings_for_traces("score", ScoreConfig, request)
    specs = load_specs(config)
    tracker = tracking.connect(config, wait=False)

    if run:
        run.require_fair_sample()
        evidence = StoredRun(run, specs, config).rescored()
    else:
        evidence = score_logs(specs, config, frames=request.frames)
    analysis = evidence.analysis
    verdict = evidence.verdict()

    digest = hashlib.sha256(repr(list(analysis.scores)).encode())
    for scores in analysis.scores.values():
        digest.update(scores.rho.tobytes())
    settings = {"traces": config.traces, "risk": asdict(config.risk), "until": config.until, "paired": config.paired}
    folder = Folder(
        new_path(config.out), "scoring", Identity(settings | as_config(specs) | {"data": digest.hexdigest()})
    )
    with folder.locked():
        folder.manifest.simulator.name = run.layout.name if run else "logs"
        folder.manifest.notes = [verdict.reading, *verdict.warnings, *verdict.notes]
        folder.begin(data | {"specs": as_config(specs)})
        write_tables(folder.path, verdict)
        write_report(folder.path, verdict, evidence, run)
        folder.finish()
        terminal.summary(verdict)
        if tracker:
            name = f"score {folder.path.resolve().name}"
            tracker.log(tracking.run_entry(folder.path, folder.manifest, verdict, name), folder.path)
    terminal.where(folder.path, tracker)
    traces = partial(stored_traces, run.path) if run else partial(_as_read, evidence)
    return stored_result(folder.path, "risk", traces, **vars(verdict.tables))


def _as_read(evidence: Evidence) -> pd.DataFrame:
    """The logs' episodes as one table, with the signals that were read."""
    episodes = [
        pd.DataFrame({"controller": name, "episode": episode, "t": signals["t"], **signals})
        for name, scores in evidence.analysis.scores.items()
        for episode, signals in evidence.fetch(name, set(scores.episodes.tolist())).items()
    ]
    return pd.concat(episodes, ignore_index=True)
