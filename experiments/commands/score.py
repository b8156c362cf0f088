"""`stlrisk score`: a finished run or a user's logs, without simulating."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from stlrisk.risk import Looks
from stlrisk.sim import Course

from ..errors import InputError
from ..judging.analysis import Analysis
from ..judging.log_scores import score_logs
from ..judging.scores import RUN_SIGNALS, Scores, check_length, score_traces
from ..logs.reader import find_files, read_logs
from ..logs.table import Dialect
from ..report import terminal, tracking
from ..report.run_page import write_report
from ..report.tables import Evidence, Result, write_tables
from ..settings import overrides
from ..settings.compose import compose
from ..settings.config import ScoreConfig
from ..settings.schema import build
from ..settings.specs import Spec, as_config, check_signals, load_specs
from ..storage.folder import Folder, new_path, read_manifest
from ..storage.traces import Store
from .run import stored_evidence


def score(*arguments: str) -> Result:
    """Do what `stlrisk score` does: `score("traces=logs.csv", "formula=G(speed <= 30)")`."""
    given = overrides.parse(arguments)
    data = compose("score", given)
    if not data["traces"]:
        raise InputError("say what to score: traces=PATH, with a finished run, a log file, a folder or a glob")
    path = Path(data["traces"]).expanduser()
    run = _run_at(path) or (_run_at(path.resolve().parent) if path.resolve().name == "traces" else None)
    if run:
        data = _with_defaults(data, run[1]["identity"], {override.key for override in given})
    config = build(ScoreConfig, data)
    specs = load_specs(config)
    tracker = tracking.connect(config)
    evidence = _score_run(*run, specs, config) if run else _score_logs(specs, config)
    analysis, simulator = evidence.analysis, run[1]["simulator"] if run else "logs"

    digest = hashlib.sha256(repr(list(analysis.scores)).encode())
    for scores in analysis.scores.values():
        digest.update(scores.rho.tobytes())
    identity = {"traces": config.traces, **as_config(specs), "risk": asdict(config.risk), "until": config.until}
    folder = Folder(new_path(config.out), "scoring", identity | {"paired": config.paired, "data": digest.hexdigest()})
    with folder.locked():
        folder.begin(data | {"specs": as_config(specs)}, simulator=simulator, notes=evidence.notes)
        write_tables(folder.path, analysis)
        write_report(folder.path, evidence)
        folder.update(complete=True)
        terminal.summary(analysis, evidence.origin, evidence.notes)
        if tracker:
            tracker.log(tracking.comparison(folder, analysis, f"score {folder.path.resolve().name}"))
    terminal.where(folder.path, tracker)
    return Result(folder.path, analysis.table)


def _run_at(path: Path) -> tuple[Path, dict[str, Any]] | None:
    ours = any((path / name).exists() for name in (".lock", "traces", "report.html"))  # logs may have a manifest too
    manifest = read_manifest(path) if ours else None
    if manifest and manifest["command"] != "run":
        hint = "one of the folders in its points/" if manifest["command"] == "sweep" else "a run's folder, or logs"
        raise InputError(f"{path} holds a {manifest['command']}, which has no traces to score; give {hint}")
    return (path, manifest) if manifest else None


def _with_defaults(data: dict[str, Any], identity: dict[str, Any], keys: set[str]) -> dict[str, Any]:
    """A run's own specs and levels stand, where the command does not give others."""
    specs = {"params": identity["params"], "specs": {name: identity["specs"][name] for name in identity["spec_names"]}}
    risk = {
        key: data["risk"][key] if {"risk", f"risk.{key}"} & keys else value for key, value in identity["risk"].items()
    }
    own = {"specs": specs, "until": identity["until"]}
    return data | {key: value for key, value in own.items() if key not in keys} | {"risk": risk}


def _check_whole(path: Path, manifest: dict[str, Any]) -> None:
    if not manifest["complete"]:
        raise InputError(f"the run in {path} is unfinished, so its episodes may be a biased sample; resume it first")
    if manifest["identity"]["keep_traces"]:
        raise InputError(
            f"the run in {path} kept only its worst traces; to score other specs, run it without keep_traces"
        )


def _score_run(path: Path, manifest: dict[str, Any], specs: Sequence[Spec], config: ScoreConfig) -> Evidence:
    _check_whole(path, manifest)
    if config.columns or config.time == "continuous":
        raise InputError("`columns` and `time` are for your own logs, not for a run's folder")
    check_signals(specs, RUN_SIGNALS)
    scenario, notes = manifest["identity"]["scenario"], list(manifest["warnings"])
    for spec in specs:
        notes += check_length(spec, scenario["duration"], scenario["dt"], config.until, "each episode of the run")
    store, scores = Store(path), {}
    blocks = store.blocks()
    for index, name in enumerate(manifest["identity"]["controllers"]):
        parts = [
            score_traces(specs, store.read(b), scenario["dt"], config.until) for b in blocks if b.controller == index
        ]
        if not parts or (joined := Scores.join(parts)).episodes.tolist() != list(range(manifest["driven"][name])):
            raise InputError(f"some traces of {name} are missing from {path}; run its command again to restore them")
        scores[name] = joined
    looks = Looks(manifest["first_look"], config.risk.delta) if manifest["first_look"] else None
    analysis = Analysis(specs, scores, config.risk, paired=True, looks=looks)
    arcs = scenario["course"]
    course = Course.from_segments(arcs["segments"], arcs["start"]) if "segments" in arcs else None
    return stored_evidence(path, manifest, analysis, notes + analysis.notes(), course)


def _score_logs(specs: Sequence[Spec], config: ScoreConfig) -> Evidence:
    notes: list[str] = []
    files = find_files(config.traces or "", notes)
    for folder in {file.absolute().parent for file in files}:
        if folder.name == "traces" and (run := _run_at(folder.parent)):
            _check_whole(*run)
            if run[1]["first_look"]:
                raise InputError(f"these traces come from a run that could stop early; give traces={run[0]}")
    signals = list(dict.fromkeys(name for spec in specs for name in spec.signals))
    if labels := {"episode", "controller"} & set(signals):
        raise InputError(f"{min(labels)} labels the episodes, so a formula cannot use it")
    dialect = Dialect(config.encoding, config.decimal, config.time_unit)
    params = [name for spec in specs for name in spec.params]
    return score_logs(read_logs(files, signals, config.columns, dialect, notes, params), specs, config, notes)
