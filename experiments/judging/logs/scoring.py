"""Scores a user's logs, in discrete time if they are evenly sampled and in continuous time if not."""

from collections.abc import Collection, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.risk import RiskError
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.errors import UndefinedValueError
from stlrisk.risk.stl.diagnosis.vacuity import some_premise
from stlrisk.risk.stl.formula import Formula
from stlrisk.risk.stl.monitoring import continuous
from stlrisk.risk.stl.monitoring.horizon import horizon
from stlrisk.risk.stl.monitoring.monitor import compile_continuous
from stlrisk.risk.stl.monitoring.program import Semantics
from stlrisk.sim.traces import NEVER

from ...errors import InputError
from ...logs.checks.merged_drives import ROW_KEYS
from ...logs.formats.opening import find_files
from ...logs.reader import read_logs
from ...logs.rows.columns import NO_SIGNAL
from ...logs.rows.episodes import Logs
from ...logs.table import Remarks
from ...settings.score_config import ScoreConfig
from ...settings.specs import Spec
from ...storage.run_folder import RunFolder
from ..analysis import Analysis
from ..caveats import Caveat
from ..evidence import Evidence, reading
from ..runs import trace_warnings
from ..scores import Scores, score_grid, vacuous_grid
from ..spec_fit import check_informative
from ..starts import with_starts
from .doubts import EARLY_END_KEYS, early_end_doubts, early_ends, flag_doubts, settle_copies
from .timing import Timing, arrival_caveats, shortest_window, spec_caveats, time_logs

_SAMPLES_AT_ONCE = 1 << 21


def score_files(specs: Sequence[Spec], config: ScoreConfig, starts: Sequence[str] = ()) -> Evidence:
    """Read the logs that `config.traces` names, and score each episode against each spec, with the `starts` signals."""
    config.check_log_keys()
    remarks = Remarks()
    files = find_files(config.traces or "", remarks)
    _refuse_parts_of_runs(files, remarks)
    signals = list(dict.fromkeys([*(name for spec in specs for name in spec.signals), *starts]))
    if labels := {"episode", "controller"} & set(signals):
        raise InputError(f"{min(labels)} labels the episodes, so a formula cannot use it")
    params = [name for spec in specs for name in spec.names]
    try:
        logs = read_logs(files, signals, config, remarks, params, shortest_window(specs))
    except InputError as error:
        if config.formula or config.spec_file or NO_SIGNAL not in str(error):
            raise
        raise InputError(
            f"{error}\nNo formula was given, so the specs are {', '.join(spec.name for spec in specs)}. For your own "
            "requirement, add 'formula=...' or spec_file=FILE."
        ) from None
    return _score(logs, specs, config, remarks, files, starts)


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


def _score(
    logs: Logs, specs: Sequence[Spec], config: ScoreConfig, remarks: Remarks, files: list[Path], starts: Sequence[str]
) -> Evidence:
    timing = time_logs(logs, specs, config, remarks)
    crash = _crashes(logs)
    early = early_ends(logs, timing, crash != NEVER)
    if config.early_end == "crash":
        crash = np.where(early, logs.lengths - 1, crash)
    crashed = crash != NEVER
    doubts = [*early_end_doubts(logs, timing, early, config, remarks), *flag_doubts(logs, crashed, config, remarks)]
    signals = dict(logs.signals)
    if any("t" in spec.signals for spec in specs):
        signals["t"] = logs.times / 1e9
    arrived = ~crashed & (timing.durations < timing.durations.max()) & (config.early_end == "arrival")
    # One that ends in a crash is not too short: it has failed. Nor is one that has arrived.
    whole = np.flatnonzero(~crashed & ~arrived)
    shortest = int(whole[timing.durations[whole].argmin()]) if whole.size else None
    try:
        caveats = spec_caveats(logs, specs, timing, config, shortest)
    except InputError as error:
        is_early = shortest is not None and bool(early[shortest])
        raise InputError(f"{error}{_why_short(timing, is_early, remarks)}") from None
    try:
        if timing.dt:
            rho, held, vacuous = _discrete(logs, signals, specs, timing.dt, config, crash)
        else:
            rho, held, vacuous = _continuous(logs, signals, specs, config, crash, shortest)
    except UndefinedValueError as error:
        where = logs.origin(int(logs.edges[error.episode]) + error.sample)
        raise InputError(f"{where}: {error.cause}; repair the data or the formula") from None

    caveats += arrival_caveats(specs, timing, arrived, held)
    unscored = set(starts).difference(*(spec.signals for spec in specs))
    is_kept, copies = settle_copies(logs, files, config, remarks, unscored)
    doubts += copies
    everything = Scores(_episode_names(logs), rho, held, crashed, vacuous)
    everything = with_starts(everything, {name: logs.signals[name][logs.edges[:-1]] for name in starts})
    rows = {
        name: list(group) for name, group in groupby(np.flatnonzero(is_kept).tolist(), logs.controllers.__getitem__)
    }
    scores = {name: everything[np.array(own)] for name, own in rows.items()}
    if config.paired and len({tuple(own.episodes) for own in scores.values()}) > 1:
        raise InputError("paired=true needs the same episode labels under every controller")

    def fetch(name: str, wanted: Collection[Any]) -> dict[Any, dict[str, np.ndarray]]:
        found = {}
        for label, i in zip(scores[name].episodes.tolist(), rows[name], strict=True):
            if label in wanted:
                span = slice(logs.edges[i], logs.edges[i + 1])
                found[label] = {key: values[span] for key, values in signals.items()} | {"t": logs.times[span] / 1e9}
        return found

    analysis = Analysis(
        specs, scores, config.risk, config.paired, caveats=[*map(Caveat, remarks.warnings), *caveats], doubts=doubts
    )
    return Evidence(
        analysis=analysis,
        origin=f"the logs in {config.traces}",
        reading=reading([len(own) for own in rows.values()], timing.durations[is_kept], timing.phrase),
        notes=list(dict.fromkeys([*remarks.notes, *analysis.notes()])),
        fetch=fetch,
        dt=timing.dt,
        until=config.until,
        can_crash="crashed" in signals or config.early_end == "crash",
    )


def _why_short(timing: Timing, is_early: bool, remarks: Remarks) -> str:
    """Suggest the cause and the key, for the refusal of an episode that is too short."""
    if remarks.labels:
        return f". {' '.join(remarks.labels)}"
    if not timing.durations.any():
        return f". {ROW_KEYS}"
    return f". {EARLY_END_KEYS}" if is_early else ""


def _episode_names(logs: Logs) -> np.ndarray:
    """Return the labels, as numbers if all of them are."""
    are_numbers = all(label.isascii() and label.isdigit() and label == str(int(label[:18])) for label in logs.labels)
    return np.array(logs.labels, dtype=object).astype(int if are_numbers else object)


def _crashes(logs: Logs) -> Ints:
    """Find the first sample of each episode at which `crashed` is set, or NEVER."""
    crash = np.full(len(logs.labels), NEVER)
    rows = np.flatnonzero(logs.signals.get("crashed", np.zeros(0)))
    episodes = logs.episode_of(rows)
    np.minimum.at(crash, episodes, rows - logs.edges[episodes])
    return crash


def _discrete(
    logs: Logs, signals: dict[str, Floats], specs: Sequence[Spec], dt: float, config: ScoreConfig, crash: Ints
) -> tuple[Floats, Bools, Bools]:
    """Return robustness, satisfaction and vacuity as (episodes, specs). Episodes of one length are scored together."""
    rho = np.empty((len(crash), len(specs)))
    held, vacuous = np.empty((2, *rho.shape), bool)
    for length in np.unique(logs.lengths).tolist():
        alike = np.flatnonzero(logs.lengths == length)
        count = max(1, _SAMPLES_AT_ONCE // length)
        for batch in (alike[i : i + count] for i in range(0, len(alike), count)):
            rows = logs.edges[batch, None] + np.arange(length)
            grid = {name: values[rows] for name, values in signals.items()}
            try:
                rho[batch], held[batch] = score_grid(specs, grid, dt, config.until, crash[batch])
            except UndefinedValueError as error:
                raise UndefinedValueError(error.cause, int(batch[error.episode]), error.sample) from None
            vacuous[batch] = vacuous_grid(specs, grid, dt, config.until, held[batch])
    return rho, held, vacuous


def _continuous(
    logs: Logs,
    signals: dict[str, Floats],
    specs: Sequence[Spec],
    config: ScoreConfig,
    crash: Ints,
    shortest: int | None,
) -> tuple[Floats, Bools, Bools]:
    """Return the same in continuous time, after checking that the episode `shortest` says something of each spec."""

    def evaluate(formula: Formula, semantics: Semantics, edges: Ints = logs.edges) -> Floats:
        try:
            program = compile_continuous(formula, config.until, semantics)
        except RiskError as error:
            raise InputError(f"these logs are scored in continuous time, and in spec {spec.name!r} {error}") from None
        used = [signals[name] for name in program.signals]
        return continuous.evaluate(program, used, logs.times, edges, np.zeros((len(edges) - 1, 1), np.int64))[:, 0]

    crashed = crash != NEVER
    crash_time = logs.times[logs.edges[:-1] + np.where(crashed, crash, 0)] / 1e9
    rho = np.empty((len(crash), len(specs)))
    held, vacuous = np.zeros((2, *rho.shape), bool)
    for i, spec in enumerate(specs):
        if shortest is not None:
            blind = evaluate(spec.formula, "blind", logs.edges[shortest : shortest + 2])
            check_informative(spec, blind, logs.times[logs.edges[shortest + 1] - 1] / 1e9, logs.describe(shortest))
        lost = crashed & (crash_time <= horizon(spec.formula) + 1e-9)
        rho[:, i] = np.where(lost, -np.inf, evaluate(spec.formula, "robust"))
        is_open = (rho[:, i] == 0).any()  # only at zero does robustness not settle the Boolean semantics
        held[:, i] = (evaluate(spec.formula, "boolean") > 0) & ~lost if is_open else rho[:, i] > 0
        if (premise := some_premise(spec.formula, "closed")) is not None:
            vacuous[:, i] = held[:, i] & ~(evaluate(premise, "boolean") > 0)
    return rho, held, vacuous
