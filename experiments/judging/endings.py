"""Finds the episodes that may have ended badly although nothing calls them a crash, in logs and simulators alike."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stlrisk.risk import future_length
from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.risk.stl.monitoring.horizon import horizon

from ..settings.answers import Answers
from ..settings.log_keys import list_override, shell_quoted
from ..settings.specs import Spec
from ..shared.doubts import Caveat, Doubt
from ..shared.flags import Flag, Marks

EARLY_END_KEYS = (
    "Set early_end=crash if such an episode crashed or failed, or early_end=arrival if it ended as it should."
)
_SLACK = 2.5  # steps
_CLIFF = 0.1  # of the longest duration
_MOST_NAMED = 3  # flags or controllers
_MOST_IN_A_KEY = 20


@dataclass(frozen=True, kw_only=True)
class Ends:
    """What is known of how each episode ended, with all the controllers' episodes end to end."""

    rows: Mapping[str, Ints]  # each controller's episodes
    durations: Floats  # s
    step: float  # s from one sample to the next, typically
    crashed: Bools
    marks: Marks
    describe: Callable[[int], str]  # names an episode
    time_limit: float = 0.0  # s, if it is known
    unexplained: Bools | None = None  # the simulator ended them, and does not say whether they crashed
    are_declared: bool = False  # the user has said that no end but a crash is a failure

    @property
    def longest(self) -> float:
        return max(self.time_limit, float(self.durations.max()))

    def early(self) -> Bools:
        """Mark the episodes without a crash that stop well short of the time limit, of all others, or of their own
        controller's. Where some column tells of success, any shorter episode that does not succeed is early too.
        """
        durations = self.durations
        early = np.zeros(len(durations), bool)
        groups = [(rows, float(durations[rows].max())) for rows in self.rows.values()]
        for rows, longest in [(np.arange(len(durations)), self.longest), *groups]:
            whole = rows[~self.crashed[rows]]
            if whole.size:
                early[whole] |= durations[whole] < _least_full_duration(durations[whole], longest, self.step) - 1e-9
        if self.marks.succeeded is not None:
            early |= ~self.marks.succeeded & (durations < self.longest - _SLACK * self.step)
        if self.unexplained is not None:
            early |= self.unexplained
        return early & ~self.crashed

    def in_question(self) -> Bools:
        """Mark the early ends that neither the user nor the simulator has declared, for `early_end` to settle."""
        if self.are_declared:
            return np.zeros(len(self.durations), bool)
        return self.early() if self.marks.succeeded is None else self.early() & ~self.marks.succeeded

    def by_controller(self, marked: Bools) -> dict[str, Bools]:
        return {name: marked[rows] for name, rows in self.rows.items()}

    def count(self, marked: Bools) -> str:
        """Word how many episodes are marked, and whose."""
        counts = [(name, own.sum(), len(own)) for name, own in self.by_controller(marked).items() if own.any()]
        if len(self.rows) == 1 or len(counts) > _MOST_NAMED:
            return f"{marked.sum()} of {len(marked)} episodes"
        return " and ".join(f"{count} of {total} episodes of {name}" for name, count, total in counts)


def _least_full_duration(durations: Floats, longest: float, step: float) -> float:
    """Return the duration below which an end is early: a third below the longest, or a tenth below a time limit.

    A time limit shows as a group of episodes that end together.
    """
    falling = np.sort(durations)[::-1]
    limits = falling - np.maximum(max(_CLIFF * longest, _SLACK * step), 4 * (falling[0] - falling))
    above_cliffs = limits[1:-1][falling[2:] < limits[1:-1]]
    far_short = max(min(2 / 3 * longest, longest - _SLACK * step), longest / 2 + min(step, longest) / 4)
    return float(max(far_short, limits[len(falling) // 2], *above_cliffs))


def reach_of(spec: Spec, dt: float | None) -> float:
    """The seconds after which a crash no longer fails the spec. `dt` is None in continuous time."""
    return 1e-9 + (future_length(spec.formula, dt) * dt if dt else horizon(spec.formula))


def early_end_doubts(ends: Ends, specs: Sequence[Spec], dt: float | None, remedy: str = "") -> Iterator[Doubt]:
    """Doubt the early ends in question, under each spec that a crash at that time would fail."""
    in_question = ends.in_question()
    for spec in specs:
        marked = in_question & (ends.durations <= reach_of(spec, dt))
        if not marked.any():
            continue
        shortest = int(np.flatnonzero(marked)[ends.durations[marked].argmin()])
        lasts = f"{ends.describe(shortest)} lasts {ends.durations[shortest]:g} s"
        whole = f" of {ends.longest:g} s" if ends.longest > ends.durations[shortest] else ""
        cause = f"{ends.count(marked)} ended early, and nothing says whether they failed: {lasts}{whole}."
        yield Doubt(cause, f"{EARLY_END_KEYS} {remedy}".strip(), ends.by_controller(marked), spec.name)


class FlagFindings(NamedTuple):
    doubts: list[Doubt]
    caveats: list[Caveat]


def flag_findings(ends: Ends, answers: Answers, kind: str, may_be_the_crash_column: bool = False) -> FlagFindings:
    """Doubt each suspect flag that marks an episode not known to have crashed. Warn of the other flags that do.

    `kind` is what to call one: a column or a signal.
    """
    unexplained = [flag for flag in ends.marks.flags if (flag.episodes & ~ends.crashed).any()]
    suspects = [flag for flag in unexplained if flag.says_crash or (flag.is_suspect and not ends.are_declared)]
    others = [flag for flag in unexplained if not any(flag is each for each in suspects)]
    is_alone = may_be_the_crash_column and len(unexplained) == 1
    doubts = [_flag_doubt(group, ends, answers, kind, is_alone) for group in _in_few_groups(suspects)]
    warnings = [_flag_doubt(group, ends, answers, kind, is_alone) for group in _in_few_groups(others)]
    return FlagFindings(doubts, [Caveat(f"{each.cause} {each.remedy}") for each in warnings])


def _in_few_groups(flags: list[Flag]) -> list[list[Flag]]:
    """Each flag by itself, unless there are many."""
    return [flags] if len(flags) > _MOST_NAMED else [[flag] for flag in flags]


def _flag_doubt(flags: Sequence[Flag], ends: Ends, answers: Answers, kind: str, is_alone: bool) -> Doubt:
    first = flags[0]
    marked = np.any([flag.episodes for flag in flags], axis=0) & ~ends.crashed
    names = [flag.name for flag in flags[:_MOST_IN_A_KEY]]
    marks = [mark for flag in flags for mark in flag.marks][:_MOST_IN_A_KEY]
    if is_alone and first.is_plain:
        key = shell_quoted(f"columns.crashed={first.name}")
    else:
        key = list_override("crash_if", [*answers.crash_if, *marks])
    more = f", like {len(flags) - 1} others," if len(flags) > 1 else ""
    choice = ", less any that is no crash" if len(marks) > 1 else ""
    where = f"{ends.count(marked)}, such as {ends.describe(int(marked.argmax()))}"
    return Doubt(
        f"The unused {kind} {first.name!r}{more} {first.behaviour} in {where}.",
        f"If it marks crashes, set {key}{choice}; if not, {list_override('ignore', [*answers.ignore, *names])}.",
        ends.by_controller(marked),
    )
