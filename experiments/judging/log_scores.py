"""Scores a user's logs, in discrete time if they are evenly sampled and in continuous time if not."""

from collections.abc import Callable, Collection, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from stlrisk.risk import RiskError
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.errors import UndefinedValueError
from stlrisk.risk.stl.monitoring import continuous
from stlrisk.risk.stl.monitoring.horizon import horizon
from stlrisk.risk.stl.monitoring.monitor import compile_continuous
from stlrisk.risk.stl.monitoring.program import Semantics
from stlrisk.sim.traces import NEVER

from ..errors import InputError
from ..logs.copied_episodes import find_originals, told_apart
from ..logs.episodes import Logs
from ..logs.merged import ROW_KEYS
from ..logs.table import Remarks
from ..settings.score_config import ScoreConfig
from ..settings.specs import Spec
from .analysis import Analysis
from .caveats import Caveat, Doubt
from .evidence import Evidence, reading
from .log_doubts import EARLY_END_KEYS, copies_doubt, early_end_doubt, early_ends, flag_findings
from .log_timing import Timing, arrival_caveats, spec_caveats, time_logs
from .scores import Scores, score_grid, vacuous_end_to_end
from .spec_fit import check_informative

_SAMPLES_AT_ONCE = 1 << 21


def score_logs(
    logs: Logs, specs: Sequence[Spec], config: ScoreConfig, remarks: Remarks, read_others: Callable[[], list[Floats]]
) -> Evidence:
    """`read_others` reads the unused columns as signals, which is needed only if episodes seem to be copies."""
    timing = time_logs(logs, specs, config, remarks)
    crash = _crashes(logs)
    early = early_ends(logs, timing, crash != NEVER)
    doubts = []
    if config.early_end == "crash":
        crash = np.where(early, np.diff(logs.edges) - 1, crash)
    elif config.early_end is None and early.any():
        doubts.append(early_end_doubt(logs, timing, early))
    if config.early_end and early.any():
        remarks.notes.append(f"{early.sum()} episode(s) stop well short of the rest, and early_end={config.early_end}.")
    for flag, doubt in flag_findings(logs, crash != NEVER, config):
        if flag.is_suspect:
            doubts.append(doubt)
        else:
            remarks.warnings.append(f"{doubt.cause} {doubt.remedy}")
    signals = dict(logs.signals)
    if any("t" in spec.signals for spec in specs):
        signals["t"] = logs.times / 1e9
    arrived = (crash == NEVER) & (timing.durations < timing.durations.max()) & (config.early_end == "arrival")
    # One that ends in a crash is not too short: it has failed. Nor is one that has arrived.
    whole = np.flatnonzero((crash == NEVER) & ~arrived)
    shortest = int(whole[timing.durations[whole].argmin()]) if whole.size else None
    try:
        caveats = spec_caveats(logs, specs, timing, config, shortest)
    except InputError as error:
        is_early = shortest is not None and bool(early[shortest])
        raise InputError(f"{error}{_why_short(timing, is_early, remarks)}") from None
    try:
        if timing.dt:
            rho, held = _discrete(logs, signals, specs, timing.dt, config, crash)
        else:
            rho, held = _continuous(logs, signals, specs, config, crash, shortest)
    except UndefinedValueError as error:
        where = logs.origin(int(logs.edges[error.episode]) + error.sample)
        raise InputError(f"{where}: {error.cause}; repair the data or the formula") from None

    vacuous = vacuous_end_to_end(specs, signals, logs.times, logs.edges, timing.dt, config.until, held)
    caveats += arrival_caveats(specs, timing, arrived, held)
    is_kept = _without_copies(logs, config, read_others, remarks, doubts)
    everything = Scores(_episode_names(logs), rho, held, crash != NEVER, vacuous)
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
    """What to add to the refusal of an episode that is too short."""
    if not timing.durations.any() and not remarks.labels:
        return f". {ROW_KEYS}"
    if remarks.labels:
        return f". {' '.join(remarks.labels)}"
    return f". {EARLY_END_KEYS}" if is_early else ""


def _without_copies(
    logs: Logs, config: ScoreConfig, read_others: Callable[[], list[Floats]], remarks: Remarks, doubts: list[Doubt]
) -> Bools:
    """Which episodes count. Copies that the user has not settled do, and are added to `doubts`."""
    everyone = np.arange(len(logs.labels))
    originals = everyone if config.copies == "independent" else find_originals(logs)
    if (originals != everyone).any() and (differ := told_apart(logs, originals, read_others())).any():
        originals = np.where(differ, everyone, originals)
        remarks.warnings.append(
            f"{differ.sum()} episode(s) repeat others in the signals used, but differ in other columns, and so were "
            "taken as separate drives. If they are, copies=independent says so."
        )
    is_copy: Bools = originals != everyone
    if not is_copy.any():
        return ~is_copy
    if config.copies is None:
        doubts.append(copies_doubt(logs, originals))
        return np.ones_like(is_copy)
    if config.paired:  # a label goes from every controller, or from none
        is_copy = np.isin(logs.labels, np.array(logs.labels)[is_copy])
    remarks.notes.append(f"{is_copy.sum()} episode(s) were left out, as copies=drop asks.")
    return ~is_copy


def _episode_names(logs: Logs) -> np.ndarray:
    """The labels, as numbers if all of them are."""
    are_numbers = all(label.isascii() and label.isdigit() and label == str(int(label[:18])) for label in logs.labels)
    return np.array(logs.labels, dtype=object).astype(int if are_numbers else object)


def _crashes(logs: Logs) -> Ints:
    """The first sample of each episode at which `crashed` is set, or NEVER."""
    crash = np.full(len(logs.labels), NEVER)
    rows = np.flatnonzero(logs.signals.get("crashed", np.zeros(0)))
    episodes = np.searchsorted(logs.edges, rows, side="right") - 1
    np.minimum.at(crash, episodes, rows - logs.edges[episodes])
    return crash


def _discrete(
    logs: Logs, signals: dict[str, Floats], specs: Sequence[Spec], dt: float, config: ScoreConfig, crash: Ints
) -> tuple[Floats, Bools]:
    lengths = np.diff(logs.edges)
    rho = np.empty((len(lengths), len(specs)))
    held = np.empty((len(lengths), len(specs)), bool)
    for length in np.unique(lengths).tolist():
        alike = np.flatnonzero(lengths == length)
        count = max(1, _SAMPLES_AT_ONCE // length)
        for batch in (alike[i : i + count] for i in range(0, len(alike), count)):
            rows = logs.edges[batch, None] + np.arange(length)
            try:
                grid = {name: values[rows] for name, values in signals.items()}
                rho[batch], held[batch] = score_grid(specs, grid, dt, config.until, crash[batch])
            except UndefinedValueError as error:
                raise UndefinedValueError(error.cause, int(batch[error.episode]), error.sample) from None
    return rho, held


def _continuous(
    logs: Logs,
    signals: dict[str, Floats],
    specs: Sequence[Spec],
    config: ScoreConfig,
    crash: Ints,
    shortest: int | None,
) -> tuple[Floats, Bools]:
    def evaluate(spec: Spec, semantics: Semantics, episodes: range) -> Floats:
        try:
            program = compile_continuous(spec.formula, config.until, semantics)
        except RiskError as error:
            raise InputError(f"these logs are scored in continuous time, and in spec {spec.name!r} {error}") from None
        edges = logs.edges[episodes.start : episodes.stop + 1]
        starts = np.zeros((len(episodes), 1), np.int64)
        used = [signals[name] for name in program.signals]
        return continuous.evaluate(program, used, logs.times, edges, starts)[:, 0]

    crashed = crash != NEVER
    everyone = range(len(crash))
    crash_time = logs.times[logs.edges[:-1] + np.where(crashed, crash, 0)] / 1e9
    rho = []
    held = []
    for spec in specs:
        if shortest is not None:
            blind = evaluate(spec, "blind", range(shortest, shortest + 1))
            check_informative(spec, blind, logs.times[logs.edges[shortest + 1] - 1] / 1e9, logs.describe(shortest))
        lost = crashed & (crash_time <= horizon(spec.formula) + 1e-9)
        rho.append(np.where(lost, -np.inf, evaluate(spec, "robust", everyone)))
        satisfied = rho[-1] > 0
        if (rho[-1] == 0).any():  # only there does robustness leave the Boolean semantics open
            satisfied = (evaluate(spec, "boolean", everyone) > 0) & ~lost
        held.append(satisfied)
    return np.column_stack(rho), np.column_stack(held)
