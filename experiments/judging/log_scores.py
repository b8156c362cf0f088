"""Scores a user's logs, in discrete time if they are evenly sampled and in continuous time if not."""

import hashlib
from collections.abc import Collection, Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from stlrisk.risk import RiskError
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.errors import UndefinedValueError
from stlrisk.risk.stl.monitoring import continuous
from stlrisk.risk.stl.monitoring.horizon import horizon
from stlrisk.risk.stl.monitoring.monitor import compile_continuous
from stlrisk.risk.stl.monitoring.program import Semantics
from stlrisk.sim.vehicles import NEVER

from ..errors import InputError
from ..logs.episodes import Logs
from ..logs.table import Remarks
from ..settings.score_config import ScoreConfig
from ..settings.specs import Spec
from .analysis import Analysis
from .caveats import Caveat
from .evidence import Evidence, reading
from .log_timing import spec_caveats, time_logs
from .scores import Scores, score_grid, vacuous_end_to_end
from .spec_fit import check_informative

_SAMPLES_AT_ONCE = 1 << 21


def score_logs(logs: Logs, specs: Sequence[Spec], config: ScoreConfig, remarks: Remarks) -> Evidence:
    timing = time_logs(logs, specs, config, remarks)
    crash = _crashes(logs)
    signals = dict(logs.signals)
    if any("t" in spec.signals for spec in specs):
        signals["t"] = logs.times / 1e9
    whole = np.flatnonzero(crash == NEVER)  # one that ends in a crash is not too short: it has failed
    shortest = int(whole[timing.durations[whole].argmin()]) if whole.size else None
    caveats = spec_caveats(logs, specs, timing, config.until, shortest)
    try:
        if timing.dt:
            rho, held = _discrete(logs, signals, specs, timing.dt, config, crash)
        else:
            rho, held = _continuous(logs, signals, specs, config, crash, shortest)
    except UndefinedValueError as error:
        where = logs.origin(int(logs.edges[error.episode]) + error.sample)
        raise InputError(f"{where}: {error.cause}; repair the data or the formula") from None

    vacuous = vacuous_end_to_end(specs, signals, logs.times, logs.edges, timing.dt, config.until, held)
    everything = Scores.without_symptoms(_episode_names(logs), rho, held, crash != NEVER, vacuous)
    rows = {name: list(group) for name, group in groupby(range(len(rho)), logs.controllers.__getitem__)}
    scores = {name: everything[np.array(own)] for name, own in rows.items()}
    if config.paired and len({tuple(own.episodes) for own in scores.values()}) > 1:
        raise InputError("paired=true needs the same episode labels under every controller")
    for name, own in rows.items():
        remarks.warnings += _copies(logs, name, own)

    def fetch(name: str, wanted: Collection[Any]) -> dict[Any, dict[str, np.ndarray]]:
        found = {}
        for label, i in zip(scores[name].episodes.tolist(), rows[name], strict=True):
            if label in wanted:
                span = slice(logs.edges[i], logs.edges[i + 1])
                found[label] = {key: values[span] for key, values in signals.items()} | {"t": logs.times[span] / 1e9}
        return found

    analysis = Analysis(specs, scores, config.risk, config.paired, caveats=[*map(Caveat, remarks.warnings), *caveats])
    return Evidence(
        analysis=analysis,
        origin=f"the logs in {config.traces}",
        reading=reading([len(own) for own in rows.values()], timing.durations, timing.phrase),
        notes=list(dict.fromkeys([*remarks.notes, *analysis.notes()])),
        fetch=fetch,
        dt=timing.dt,
        until=config.until,
        can_crash="crashed" in signals,
    )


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


def _copies(logs: Logs, controller: str, episodes: list[int]) -> list[str]:
    first: dict[bytes, int] = {}
    pairs = []
    for i, (start, stop) in enumerate(pairwise(logs.edges[episodes[0] : episodes[-1] + 2].tolist()), episodes[0]):
        digest = hashlib.sha1(usedforsecurity=False)
        for values in logs.signals.values():
            digest.update(values[start:stop].data)
        if first.setdefault(digest.digest(), i) != i:
            pairs.append((logs.labels[first[digest.digest()]], logs.labels[i]))
    if not pairs:
        return []
    original, copy = pairs[0]
    return [
        f"{len(pairs)} episode(s) of {controller} are exact copies in the signals used, such as {copy} "
        f"of {original}. The bounds assume independent episodes, and copies make them too narrow."
    ]
