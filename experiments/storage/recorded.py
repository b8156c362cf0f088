"""What `traces=PATH` names, a finished run or a user's logs, as evidence."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..judging.evidence import Evidence
from ..judging.log_scores import score_logs
from ..judging.log_timing import shortest_window
from ..judging.scores import RUN_SIGNALS, Scores, score_traces
from ..judging.spec_fit import EACH_EPISODE, check_fit
from ..logs.files import find_files
from ..logs.reader import read_logs, read_other_signals
from ..logs.table import Remarks
from ..settings.score_config import ScoreConfig
from ..settings.specs import Spec, check_signals
from .manifest import Manifest, read_manifest
from .stored_run import analysis_of, duration_of, evidence_of, trace_warnings
from .traces import Store

_CUT_SHORT = (
    "an error stopped the run at an episode that nobody chose beforehand, so those before it are a biased sample. "
    "Mend the cause, and run it again."
)


class StoredRun(NamedTuple):
    path: Path
    manifest: Manifest


def find_run(traces: str | None) -> StoredRun | None:
    """The run whose folder, or whose traces/ folder, this is. None if it names logs."""
    if not traces:
        raise InputError("say what to score: traces=PATH, with a finished run, a log file, a folder or a glob")
    path = Path(traces).expanduser()
    run = _run_at(path)
    if run is None and path.resolve().name == "traces":
        return _run_at(path.resolve().parent)
    return run


def _run_at(path: Path) -> StoredRun | None:
    is_ours = any((path / name).exists() for name in (".lock", "traces", "report.html"))  # logs may have a manifest too
    manifest = read_manifest(path) if is_ours else None
    if manifest is None:
        return None
    if manifest.command in ("search", "replay"):
        raise InputError(
            f"{path} holds episodes that a search picked, a biased sample from which no bound follows; to look at "
            "them, use `stlrisk explain`"
        )
    if manifest.command != "run":
        hint = "one of the folders in its points/" if manifest.command == "sweep" else "a run's folder, or logs"
        raise InputError(f"{path} holds a {manifest.command}, which has no traces to score; give {hint}")
    return StoredRun(path, manifest)


def with_runs_defaults(data: dict[str, Any], manifest: Manifest, given: set[str]) -> dict[str, Any]:
    """A run's own specs and levels stand, where the command does not give others."""
    identity = manifest.identity
    data = data | {"risk": dict(data["risk"])}
    if "specs" not in given:
        specs = {name: identity["specs"][name] for name in identity["spec_names"]}
        data["specs"] = {"params": identity["params"], "specs": specs}
    if "until" not in given:
        data["until"] = identity["until"]
    for key, value in identity["risk"].items():
        if not {"risk", f"risk.{key}"} & given:
            data["risk"][key] = value
    return data


def _check_whole(run: StoredRun) -> None:
    if not (run.manifest.complete or run.manifest.driven or run.manifest.failed):
        raise InputError(
            f"the run in {run.path} is unfinished, so its episodes may be a biased sample; resume it first"
        )
    if run.manifest.identity["keep_traces"]:
        raise InputError(
            f"the run in {run.path} kept only its worst traces; to score other specs, run it in another out without "
            "keep_traces"
        )


def score_run(run: StoredRun, specs: Sequence[Spec], config: ScoreConfig) -> Evidence:
    _check_whole(run)
    if config.columns or config.time == "continuous" or config.dt is not None or config.hold:
        raise InputError("`columns`, `time`, `dt` and `hold` are for your own logs, not for a run's folder")
    check_signals(specs, RUN_SIGNALS)
    manifest = run.manifest
    scenario = manifest.identity["scenario"]
    dt = scenario["dt"]
    duration = duration_of(manifest)
    caveats = [caveat for spec in specs for caveat in check_fit(spec, duration, dt, config.until, EACH_EPISODE)]
    store = Store(run.path, scenario)
    scores = {}
    for index, name in enumerate(manifest.identity["controllers"]):
        blocks = [block for block in store.blocks() if block.controller == index]
        parts = [score_traces(specs, store.read(block), dt, config.until) for block in blocks]
        joined = Scores.join(parts).unbroken() if parts else None
        if len(joined or ()) < manifest.driven.get(name, 0):
            raise InputError(
                f"some traces of {name} are missing from {run.path}; run its command again to restore them"
            )
        if joined:
            scores[name] = joined[: manifest.driven.get(name)]
    if not scores:
        raise InputError(f"the run in {run.path} holds no episode; mend its controller and run it again")
    if not manifest.driven:
        cut_short = {name: _CUT_SHORT for name, own in scores.items() if len(own) < manifest.episodes}
        manifest = replace(manifest, withheld=cut_short | manifest.withheld)
    analysis = analysis_of(manifest, specs, scores, config.risk, caveats)
    return evidence_of(run.path, manifest, analysis, [], config.until)


def score_files(specs: Sequence[Spec], config: ScoreConfig) -> Evidence:
    dialect = config.dialect()
    remarks = Remarks()
    files = find_files(config.traces or "", remarks)
    _refuse_parts_of_runs(files, remarks)
    signals = list(dict.fromkeys(name for spec in specs for name in spec.signals))
    if labels := {"episode", "controller"} & set(signals):
        raise InputError(f"{min(labels)} labels the episodes, so a formula cannot use it")
    params = [name for spec in specs for name in spec.names]
    logs = read_logs(files, signals, config.columns, dialect, remarks, params, shortest_window(specs))
    return score_logs(logs, specs, config, remarks, partial(read_other_signals, logs, files, config.columns, dialect))


def _refuse_parts_of_runs(files: list[Path], remarks: Remarks) -> None:
    """A run's Parquet files can be read as logs, unless its manifest knows something that would then be lost."""
    for folder in {file.absolute().parent for file in files}:
        if folder.name == "traces" and (run := _run_at(folder.parent)):
            _check_whole(run)
            manifest = run.manifest
            if manifest.first_look:
                raise InputError(f"these traces come from a run that could stop early; give traces={run.path}")
            if not manifest.complete:
                raise InputError(f"these traces come from an unfinished run; give traces={run.path}")
            if manifest.withheld or manifest.unchecked:
                raise InputError(f"these traces come from episodes that may not be independent; give traces={run.path}")
            remarks.warnings += trace_warnings(manifest)
