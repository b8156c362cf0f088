"""`stlrisk score`: a finished run or a user's logs, without simulating."""

import hashlib
from dataclasses import asdict, replace

from .. import tracking
from ..judging import verdicts
from ..report import terminal
from ..report.run_page import write_report
from ..report.tables import Result, write_tables
from ..settings import overrides
from ..settings.compose import compose
from ..settings.schema import build
from ..settings.score_config import ScoreConfig
from ..settings.specs import as_config, load_specs
from ..storage.folder import Folder, new_path
from ..storage.recorded import find_run, score_files, score_run, with_runs_defaults


def score(*arguments: str) -> Result:
    """Do what `stlrisk score` does: bound the risk of recorded traces, and write the report.

    Args:
        arguments: the command's overrides, each "KEY=VALUE". "traces=PATH" names a finished run, a log file, a folder
            or a glob.

    Returns:
        A `Result`, with the folder and risk.csv.

    >>> score("traces=drives.csv", "formula=G(speed <= 30)", "clip=[-5,5]").risk  # doctest: +SKIP
    """
    given = overrides.parse(arguments)
    data = compose("score", given)
    run = find_run(data["traces"])
    if run:
        data = with_runs_defaults(data, run.manifest, {override.key for override in given})
    config = build(ScoreConfig, data)
    specs = load_specs(config)
    tracker = tracking.connect(config, wait=False)
    evidence = score_run(run, specs, config) if run else score_files(specs, config)
    analysis = evidence.analysis

    digest = hashlib.sha256(repr(list(analysis.scores)).encode())
    for scores in analysis.scores.values():
        digest.update(scores.rho.tobytes())
    identity = {"traces": config.traces, **as_config(specs), "risk": asdict(config.risk), "until": config.until}
    folder = Folder(new_path(config.out), "scoring", identity | {"paired": config.paired, "data": digest.hexdigest()})
    with folder.locked():
        simulator = run.manifest.simulator if run else "logs"
        notes = [evidence.reading, *verdicts.all_warnings(analysis), *evidence.notes]
        folder.begin(data | {"specs": as_config(specs)}, replace(folder.manifest, simulator=simulator, notes=notes))
        write_tables(folder.path, analysis)
        write_report(folder.path, evidence)
        folder.finish()
        terminal.summary(evidence)
        if tracker:
            tracker.log(tracking.comparison(folder, evidence, f"score {folder.path.resolve().name}"), folder.path)
    terminal.where(folder.path, tracker)
    return Result(folder.path, analysis.table)
