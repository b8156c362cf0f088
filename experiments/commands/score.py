"""`stlrisk score`: a finished run or a user's logs, without simulating."""

import hashlib
from dataclasses import asdict

from ..judging.logs import score_files
from ..planning.recorded import settings_for_traces
from ..reporting import terminal, tracking
from ..reporting.tables import Result
from ..settings.score_config import ScoreConfig
from ..settings.specs import as_config, load_specs
from ..shared.manifest import Identity
from ..storage.folder import Folder, new_path
from .saving import write_report, write_tables
from .stored_run import StoredRun


def score(*arguments: str) -> Result:
    """Do what `stlrisk score` does: bound the risk of recorded traces, and write the report.

    Args:
        arguments: the command's overrides, each "KEY=VALUE". "traces=PATH" names a finished run, a log file, a folder
            or a glob.

    Returns:
        A `Result`, with the folder and risk.csv.

    >>> score("traces=drives.csv", "formula=G(speed <= 30)", "clip=[-5,5]").risk  # doctest: +SKIP
    """
    data, config, run = settings_for_traces("score", ScoreConfig, arguments)
    specs = load_specs(config)
    tracker = tracking.connect(config, wait=False)

    if run:
        run.require_fair_sample()
        evidence = StoredRun(run, specs, config).rescored()
    else:
        evidence = score_files(specs, config)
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
    return Result(folder.path, verdict.tables.risk)
