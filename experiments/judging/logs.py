"""Scores a user's logs, in discrete time if they are evenly sampled and in continuous time if not."""

from collections.abc import Collection, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import groupby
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

from ..errors import InputError
from ..settings.config import ScoreConfig
from ..settings.specs import Spec
from ..shared.doubts import Caveat
from ..shared.logs import ROW_KEYS, Logs, Remarks
from ..shared.scores import Scores
from . import verdicts
from .analysis import Analysis
from .endings import EARLY_END_KEYS, Ends, early_end_doubts, flag_findings
from .evidence import Evidence, reading
from .log_copies import OtherSignals, settle_copies
from .log_timing import Timing, arrival_caveats, spec_caveats, time_logs
from .scorer import score_grid, vacuous_grid, with_starts
from .spec_fit import check_informative, too_short

_SAMPLES_AT_ONCE = 1 << 21


def judge_logs(
    logs: Logs,
    specs: Sequence[Spec],
    config: ScoreConfig,
    *,
    remarks: Remarks,
    origin: str,
    starts: Sequence[str],
    other_signals: OtherSignals,
) -> Evidence:
    """Score each episode against each spec, and weigh all that speaks against a verdict.

    `remarks` are what reading found, and `origin` says in a phrase where the logs came from. The first values of the
    signals `starts` are kept beside the scores.
    """
    remarks = deepcopy(remarks)
    timing = time_logs(logs, specs, config, remarks)
    crash = _crashes(logs)
    ends = Ends(
        rows=_rows_by_controller(logs, np.ones(len(crash), bool)),
        durations=timing.durations,
        step=timing.step,
        crashed=crash != NEVER,
        marks=logs.marks,
        describe=logs.describe,
    )
    early, in_question = ends.early(), ends.in_question()
    if config.early_end and in_question.any():
        remarks.notes.append(f"{ends.count(in_question)} ended early, and early_end={config.early_end}.")
    if config.early_end == "crash":
        crash = np.where(in_question, logs.lengths - 1, crash)
    crashed = crash != NEVER
    signals = dict(logs.signals)
    if any("t" in spec.signals for spec in specs):
        signals["t"] = logs.times / 1e9
    arrived = ~crashed & (timing.durations < timing.durations.max()) & (config.early_end == "arrival")
    # One that ends in a crash is not too short: it has failed. Nor is one that has arrived, or that ended early.
    is_cut_off = early & ~crashed & ~arrived
    shortest = _shortest(timing, ~crashed & ~arrived & ~early)
    caveats = _checked_lengths(logs, specs, timing, config, remarks, shortest, is_early=False)
    try:
        if timing.dt:
            rho, held, vacuous = _discrete(logs, signals, specs, timing.dt, config, crash)
        else:
            rho, held, vacuous = _continuous(logs, signals, specs, config, crash, shortest)
    except UndefinedValueError as error:
        where = logs.origin(int(logs.edges[error.episode]) + error.sample)
        raise InputError(f"{where}: {error.cause}; repair the data or the formula") from None

    had_no_chance = np.zeros(rho.shape, bool)
    for column, spec in enumerate(specs):
        had_no_chance[is_cut_off, column] = too_short(spec, timing.durations[is_cut_off], timing.dt, config.until)
    had_no_chance |= is_cut_off[:, None] & (rho == np.inf) & (timing.dt is None)
    caveats += arrival_caveats(specs, timing, arrived | (is_cut_off & ~in_question), held & ~had_no_chance)
    caveats += _no_chance_caveats(ends, specs, had_no_chance)
    unscored = set(starts).difference(*(spec.signals for spec in specs))
    is_kept, copies = settle_copies(logs, other_signals, config, remarks, unscored)
    rows = _rows_by_controller(logs, is_kept)
    ends = replace(ends, rows=rows)
    doubts = [] if config.early_end else list(early_end_doubts(ends, specs, timing.dt))
    flags = flag_findings(replace(ends, crashed=crashed), config, "column", "crashed" not in logs.signals)
    everything = Scores(_episode_names(logs), rho, held, crashed, vacuous)
    everything = with_starts(everything, {name: logs.signals[name][logs.edges[:-1]] for name in starts})
    hopeful = everything.failing(had_no_chance & ~in_question[:, None])
    everything = everything.failing(had_no_chance)
    scores = {name: everything[own] for name, own in rows.items()}
    if config.paired and len({tuple(own.episodes) for own in scores.values()}) > 1:
        raise InputError("paired=true needs the same episode labels under every controller")

    def fetch(name: str, wanted: Collection[Any]) -> dict[Any, dict[str, np.ndarray]]:
        episodes = zip(scores[name].episodes.tolist(), rows[name], strict=True)
        return {label: logs.trace(episode) for label, episode in episodes if label in wanted}

    analysis = Analysis(
        specs,
        scores,
        config.risk,
        config.paired,
        caveats=[*map(Caveat, remarks.warnings), *flags.caveats, *caveats],
        doubts=[*doubts, *flags.doubts, *copies],
        hopeful={name: hopeful[own] for name, own in rows.items()} if had_no_chance.any() else {},
        early_ends={name: int((early & ~crashed)[own].sum()) for name, own in rows.items()},
    )
    unsettled = had_no_chance.any(axis=1) & in_question
    if unsettled.any() and not _has_a_verdict(analysis):
        _checked_lengths(logs, specs, timing, config, remarks, _shortest(timing, unsettled), is_early=True)
    return Evidence(
        analysis=analysis,
        origin=origin,
        reading=reading([len(own) for own in rows.values()], timing.durations[is_kept], timing.phrase),
        notes=list(dict.fromkeys([*remarks.notes, *analysis.notes()])),
        fetch=fetch,
        dt=timing.dt,
        until=config.until,
        can_crash="crashed" in signals or config.early_end == "crash",
    )


def _rows_by_controller(logs: Logs, is_kept: Bools) -> dict[str, Ints]:
    groups = groupby(np.flatnonzero(is_kept).tolist(), logs.controllers.__getitem__)
    return {name: np.array(list(group)) for name, group in groups}


def _shortest(timing: Timing, among: Bools) -> int | None:
    rows = np.flatnonzero(among)
    return int(rows[timing.durations[rows].argmin()]) if rows.size else None


def _checked_lengths(
    logs: Logs,
    specs: Sequence[Spec],
    timing: Timing,
    config: ScoreConfig,
    remarks: Remarks,
    shortest: int | None,
    is_early: bool,
) -> list[Caveat]:
    """Refuse the episode `shortest` if it is too short for a spec, and suggest the cause and the key."""
    try:
        return spec_caveats(logs, specs, timing, config, shortest)
    except InputError as error:
        if remarks.labels:
            advice = " ".join(remarks.labels)
        elif not timing.durations.any():
            advice = ROW_KEYS
        elif is_early:
            advice = EARLY_END_KEYS
        else:
            raise
        raise InputError(f"{error}. {advice}") from None


def _no_chance_caveats(ends: Ends, specs: Sequence[Spec], had_no_chance: Bools) -> Iterator[Caveat]:
    for spec, marked in zip(specs, had_no_chance.T, strict=True):
        if marked.any():
            why = f"they ended before a window of spec {spec.name} opened"
            yield Caveat(f"{ends.count(marked)} count as violations, since {why}.", spec.name)


def _has_a_verdict(analysis: Analysis) -> bool:
    """Whether any controller is certified or wins. If so, episodes that are too short are no cause for a refusal."""
    headline = analysis.headline
    for spec in analysis.specs:
        certificates = [verdicts.certificate(analysis, name, spec, headline) for name in analysis.scores]
        if "safe" in certificates or verdicts.winner(analysis, spec, headline):
            return True
    return False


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
