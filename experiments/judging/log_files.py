"""Reads the logs that `traces=PATH` names, and scores them."""

from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..logs.files import find_files
from ..logs.reader import read_logs
from ..logs.table import Remarks
from ..settings.score_config import ScoreConfig
from ..settings.specs import Spec
from ..storage.run_folder import RunFolder
from .evidence import Evidence
from .log_scores import score_logs
from .log_timing import shortest_window
from .runs import trace_warnings


def score_files(specs: Sequence[Spec], config: ScoreConfig) -> Evidence:
    config.check_log_keys()
    remarks = Remarks()
    files = find_files(config.traces or "", remarks)
    _refuse_parts_of_runs(files, remarks)
    signals = list(dict.fromkeys(name for spec in specs for name in spec.signals))
    if labels := {"episode", "controller"} & set(signals):
        raise InputError(f"{min(labels)} labels the episodes, so a formula cannot use it")
    params = [name for spec in specs for name in spec.names]
    logs = read_logs(files, signals, config, remarks, params, shortest_window(specs))
    return score_logs(logs, specs, config, remarks, files)


def _refuse_parts_of_runs(files: list[Path], remarks: Remarks) -> None:
    """Refuse a run's own Parquet files as logs, if its manifest knows something that would then be lost."""
    for folder in {file.absolute().parent for file in files}:
        if folder.name == "traces" and (run := RunFolder.find(folder)):
            run.require_fair_sample()
            manifest = run.manifest
            if manifest.progress.first_look:
                raise InputError(f"these traces come from a run that could stop early; give traces={run.path}")
            if not manifest.complete:
                raise InputError(f"these traces come from an unfinished run; give traces={run.path}")
            if manifest.controllers.withheld or manifest.controllers.unchecked:
                raise InputError(f"these traces come from episodes that may not be independent; give traces={run.path}")
            remarks.warnings += trace_warnings(manifest)
