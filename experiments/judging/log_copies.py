"""Finds the episodes of a user's logs that are copies, and applies the key that settles them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from stlrisk.risk.arrays import Bools

from ..reading.checks.copied_episodes import find_originals, told_apart
from ..reading.reader import read_other_signals
from ..settings.score_config import ScoreConfig
from ..shared.doubts import Doubt
from ..shared.logs import Logs, Remarks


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
