"""Reads a user's logs and has them judged, for `score`, `region` and `explain`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from ..errors import InputError
from ..judging.evidence import Evidence
from ..judging.log_timing import shortest_window
from ..judging.logs import judge_logs
from ..judging.runs import trace_warnings
from ..reading.formats.frames import Frames, open_log_frames
from ..reading.formats.opening import find_files
from ..reading.reader import Source, read_logs, read_other_signals
from ..reading.rows.columns import NO_SIGNAL
from ..settings.config import ScoreConfig
from ..settings.specs import Spec
from ..shared.logs import Logs, Remarks
from ..shared.manifest import NO_LOGS, why_not_logs
from ..storage.run_folder import RunFolder


def score_logs(
    specs: Sequence[Spec], config: ScoreConfig, starts: Sequence[str] = (), frames: Frames | None = None
) -> Evidence:
    """Score each episode against each spec, and keep the first values of the signals `starts`.

    The logs are the `frames`, or without them the files that `config.traces` names.
    """
    config.check_log_keys()
    if config.lost_attempts:
        raise InputError("lost_attempts is for a run's folder, and logs record none; leave it out")
    remarks = Remarks()
    sources: Sequence[Source]
    if frames is None:
        sources = find_files(config.traces or "", remarks)
        _refuse_parts_of_runs(sources, remarks)
        origin = f"the logs in {config.traces}"
    else:
        for frame in frames.values() if isinstance(frames, Mapping) else [frames]:
            if reason := getattr(frame, "attrs", {}).get(NO_LOGS):
                raise InputError(f"{reason}; give the run's folder as traces, which out=False does not keep")
        sources = open_log_frames(frames)
        origin = "the DataFrame" if len(sources) == 1 else "the DataFrames"
    logs = _read(sources, specs, starts, config, remarks)
    other_signals = partial(read_other_signals, logs, sources, config)
    return judge_logs(logs, specs, config, remarks=remarks, origin=origin, starts=starts, other_signals=other_signals)


def _read(
    sources: Sequence[Source], specs: Sequence[Spec], starts: Sequence[str], config: ScoreConfig, remarks: Remarks
) -> Logs:
    """Read the signals that the specs and `starts` name."""
    signals = list(dict.fromkeys([*(name for spec in specs for name in spec.signals), *starts]))
    if labels := {"episode", "controller"} & set(signals):
        raise InputError(f"{min(labels)} labels the episodes, so a formula cannot use it")
    params = [name for spec in specs for name in spec.names]
    try:
        return read_logs(sources, signals, config, remarks, params, shortest_window(specs))
    except InputError as error:
        if config.formula or config.spec_file or NO_SIGNAL not in str(error):
            raise
        raise InputError(
            f"{error}\nNo formula was given, so the specs are {', '.join(spec.name for spec in specs)}. For your own "
            "requirement, add 'formula=...' or spec_file=FILE."
        ) from None


def _refuse_parts_of_runs(files: list[Path], remarks: Remarks) -> None:
    """Refuse a run's own Parquet files as logs, if its manifest knows something that would then be lost."""
    for folder in {file.absolute().parent for file in files}:
        if folder.name == "traces" and (run := RunFolder.find(folder)):
            run.require_fair_sample()
            if reason := why_not_logs(run.manifest):
                raise InputError(f"{reason}; give traces={run.path}")
            remarks.warnings += trace_warnings(run.manifest)
