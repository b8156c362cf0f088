"""Finds what in a user's logs withholds the verdict: early ends, columns that behave like crash flags, and copies."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from stlrisk.risk.arrays import Bools, Floats

from ...logs.checks.copied_episodes import find_originals, told_apart
from ...logs.keys import shell_quoted
from ...logs.reader import read_other_signals
from ...logs.rows.episodes import Logs
from ...logs.table import Remarks
from ...settings.score_config import ScoreConfig
from ..doubts import Doubt
from .timing import Timing

EARLY_END_KEYS = (
    "Set early_end=crash if such an episode crashed or failed, or early_end=arrival if it ended as it should."
)
_SLACK = 2.5  # steps
_CLIFF = 0.1  # of the longest duration


def early_ends(logs: Logs, timing: Timing, crashed: Bools) -> Bools:
    """Mark the episodes without a crash that stop well short of all the others, or of their own controller's."""
    durations = timing.durations
    early = np.zeros(len(durations), bool)
    controllers = np.unique(logs.controllers, return_inverse=True)[1]
    for among in (np.ones_like(early), *(controllers == number for number in range(controllers.max() + 1))):
        whole = among & ~crashed
        if whole.any():
            limit = _least_full_duration(durations[whole], float(durations[among].max()), timing.step)
            early |= whole & (durations < limit - 1e-9)
    return early


def _least_full_duration(durations: Floats, longest: float, step: float) -> float:
    """Return the duration below which an end is early: a third below the longest, or a tenth below a time limit.

    A time limit shows as a group of episodes that end together.
    """
    falling = np.sort(durations)[::-1]
    limits = falling - np.maximum(max(_CLIFF * longest, _SLACK * step), 4 * (falling[0] - falling))
    above_cliffs = limits[1:-1][falling[2:] < limits[1:-1]]
    far_short = max(min(2 / 3 * longest, longest - _SLACK * step), longest / 2 + min(step, longest) / 4)
    return float(max(far_short, limits[len(falling) // 2], *above_cliffs))


def early_end_doubts(
    logs: Logs, timing: Timing, early: Bools, config: ScoreConfig, remarks: Remarks
) -> Iterator[Doubt]:
    if early.any() and config.early_end:
        remarks.notes.append(f"{early.sum()} episode(s) stop well short of the rest, and early_end={config.early_end}.")
    elif early.any():
        first = int(early.argmax())
        yield Doubt(
            f"{early.sum()} of {len(early)} episodes stop well short of the longest, and the logs do not say why: "
            f"{logs.describe(first)} lasts {timing.durations[first]:g} s of {timing.durations.max():g} s.",
            EARLY_END_KEYS,
        )


def flag_doubts(logs: Logs, crashed: Bools, config: ScoreConfig, remarks: Remarks) -> Iterator[Doubt]:
    """Doubt each suspect flag that marks an episode not known to have crashed. Warn of the other flags that do."""
    unexplained = [flag for flag in logs.flags if (flag.episodes & ~crashed).any()]
    for flag in unexplained:
        episodes = np.flatnonzero(flag.episodes & ~crashed)
        if flag.is_plain and len(unexplained) == 1 and "crashed" not in logs.signals:
            key = shell_quoted(f"columns.crashed={flag.name}")
        else:
            key = config.extended("crash_if", *flag.marks)
        choice = ", less any value that is no crash" if len(flag.marks) > 1 else ""
        several = " Each of these keys takes a list of columns." if len(unexplained) > 1 else ""
        where = f"{len(episodes)} of {len(crashed)} episodes, such as {logs.describe(int(episodes[0]))}"
        cause = f"The unused column {flag.name!r} {flag.behaviour} in {where}."
        remedy = f"If it marks crashes, set {key}{choice}; if not, {config.extended('ignore', flag.name)}.{several}"
        if flag.is_suspect:
            yield Doubt(cause, remedy)
        else:
            remarks.warnings.append(f"{cause} {remedy}")


def settle_copies(
    logs: Logs, files: list[Path], config: ScoreConfig, remarks: Remarks, unscored: set[str]
) -> tuple[Bools, list[Doubt]]:
    """Return which episodes count, and a doubt if some are copies that the key `copies` has not settled.

    The `unscored` signals, which no spec uses, can tell episodes apart but cannot raise a doubt.
    """
    everyone = np.arange(len(logs.labels))
    originals = everyone if config.copies == "independent" else find_originals(logs)
    if unscored and (originals != everyone).any():
        scored = replace(logs, signals={name: values for name, values in logs.signals.items() if name not in unscored})
        originals = everyone if (find_originals(scored) == everyone).all() else originals
    is_copy = originals != everyone
    if is_copy.any() and (differ := told_apart(logs, originals, read_other_signals(logs, files, config))).any():
        is_copy[np.flatnonzero(is_copy)[differ]] = False
        remarks.warnings.append(
            f"{differ.sum()} episode(s) repeat others in the signals used, but differ in other columns, and so were "
            "taken as separate drives. If they are, copies=independent says so."
        )
    if not is_copy.any():
        return ~is_copy, []
    if config.copies == "drop":
        if config.paired:  # a label goes from every controller, or from none
            is_copy = np.isin(logs.labels, np.array(logs.labels)[is_copy])
        remarks.notes.append(f"{is_copy.sum()} episode(s) were left out, as copies=drop asks.")
        return ~is_copy, []
    first = int(is_copy.argmax())
    doubt = Doubt(
        f"{is_copy.sum()} of {len(is_copy)} episodes are copies of others, up to rounding, in the signals used, "
        f"such as {logs.labels[first]} of {logs.labels[originals[first]]} under {logs.controllers[first]}. The bounds "
        "assume independent episodes, and copies make them too narrow.",
        "Set copies=drop to count each once, or copies=independent if they are separate drives that came out alike.",
    )
    return np.ones_like(is_copy), [doubt]
