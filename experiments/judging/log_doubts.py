"""What in a user's logs withholds the verdict: early ends, columns that behave like crash flags, and copies."""

from collections.abc import Iterator

import numpy as np

from stlrisk.risk.arrays import Bools, Floats, Ints

from ..logs.episodes import Logs
from ..logs.flags import Flag
from ..logs.unused import setting, shell_quoted
from ..settings.score_config import ScoreConfig
from .caveats import Doubt
from .log_timing import Timing

EARLY_END_KEYS = (
    "Set early_end=crash if such an episode crashed or failed, or early_end=arrival if it ended as it should."
)
_SLACK = 2.5  # steps
_CLIFF = 0.1  # of the longest duration


def early_ends(logs: Logs, timing: Timing, crashed: Bools) -> Bools:
    """The episodes without a crash that stop well short of all the others, or of their own controller's."""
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
    """A third short of the longest, or a tenth short of a group that ends together, as at a time limit."""
    falling = np.sort(durations)[::-1]
    limits = falling - np.maximum(max(_CLIFF * longest, _SLACK * step), 4 * (falling[0] - falling))
    above_cliffs = limits[1:-1][falling[2:] < limits[1:-1]]
    far_short = max(min(2 / 3 * longest, longest - _SLACK * step), longest / 2 + min(step, longest) / 4)
    return float(max(far_short, limits[len(falling) // 2], *above_cliffs))


def early_end_doubt(logs: Logs, timing: Timing, early: Bools) -> Doubt:
    first = int(early.argmax())
    return Doubt(
        f"{early.sum()} of {len(early)} episodes stop well short of the longest, and the logs do not say why: "
        f"{logs.describe(first)} lasts {timing.durations[first]:g} s of {timing.durations.max():g} s.",
        EARLY_END_KEYS,
    )


def flag_findings(logs: Logs, crashed: Bools, config: ScoreConfig) -> Iterator[tuple[Flag, Doubt]]:
    """The flags that mark episodes not known to have crashed."""
    unexplained = [flag for flag in logs.flags if (flag.episodes & ~crashed).any()]
    for flag in unexplained:
        episodes = np.flatnonzero(flag.episodes & ~crashed)
        if flag.is_plain and len(unexplained) == 1 and "crashed" not in logs.signals:
            key = shell_quoted(f"columns.crashed={flag.name}")
        else:
            key = setting("crash_if", [*config.crash_if, *flag.marks])
        ignoring = setting("ignore", [*config.ignore, flag.name])
        choice = ", less any value that is no crash" if len(flag.marks) > 1 else ""
        several = " Each of these keys takes a list of columns." if len(unexplained) > 1 else ""
        yield (
            flag,
            Doubt(
                f"The unused column {flag.name!r} {flag.behaviour} in {len(episodes)} of {len(crashed)} episodes, such "
                f"as {logs.describe(int(episodes[0]))}.",
                f"If it marks crashes, set {key}{choice}; if not, {ignoring}.{several}",
            ),
        )


def copies_doubt(logs: Logs, originals: Ints) -> Doubt:
    """`originals` has, for each episode, the one that it copies, or itself."""
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    first = int(copies[0])
    return Doubt(
        f"{len(copies)} of {len(originals)} episodes are copies of others, up to rounding, in the signals used, "
        f"such as {logs.labels[first]} of {logs.labels[originals[first]]} under {logs.controllers[first]}. The bounds "
        "assume independent episodes, and copies make them too narrow.",
        "Set copies=drop to count each once, or copies=independent if they are separate drives that came out alike.",
    )
