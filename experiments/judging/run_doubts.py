"""Reads a run's episodes for doubts, and applies the keys that settle them. Nothing is driven again for that."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.sim.simulator import TraceLayout
from stlrisk.sim.traces import Ending
from stlrisk.sim.view import View

from ..errors import InputError
from ..settings.answers import Answers
from ..settings.log_keys import pairs_in
from ..settings.specs import Spec
from ..shared.columns import Column, is_on
from ..shared.doubts import Caveat, Doubt
from ..shared.flags import find_marks
from ..shared.scores import Scores
from .endings import Ends, early_end_doubts, flag_findings, reach_of
from .scorer import as_arrivals
from .spec_fit import duration_of
from .unused_signals import UNUSED, columns_in

_IF_UNEXPLAINED = "If only some did, the simulator must give a flag for sim.crashed, and drive again in another out."
_LEAST_OWN_LIMIT = 0.25  # of the time limit, for episodes that the simulator cuts off together to be whole


def check_answers(answers: Answers, view: View) -> None:
    """Refuse a key that could do nothing to a run's episodes."""
    if answers.copies == "drop":
        raise InputError("copies=drop is for logs; for a run's episodes there is only copies=independent")
    for key in ("early_end", "crash_if", "ignore", "copies"):
        if view.ends == "certain" and getattr(answers, key):
            raise InputError(
                f"`{key}` is for your own logs and simulators, and this one knows its crashes; leave it out"
            )


@dataclass
class ScoresWithDoubts:
    """Every controller's episodes, with all that the keys have settled."""

    scores: dict[str, Scores]
    hopeful: dict[str, Scores] = field(default_factory=dict)  # if no doubted episode failed, where `scores` differ
    doubts: list[Doubt] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)
    early_ends: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class DoubtFinder:
    """Finds the episodes that may have been failures, unless the user's `answers` say what they were."""

    specs: Sequence[Spec]
    layout: TraceLayout
    view: View
    answers: Answers

    def find(self, scores: Mapping[str, Scores], lost: Mapping[str, Bools], lost_in_words: str) -> ScoresWithDoubts:
        """`lost` marks the episodes of which the simulator lost an attempt."""
        scores = dict(scores)
        if self.answers.lost_attempts == "crash":
            scores = {name: self._crashed_at(own, np.where(lost[name], 0.0, np.inf)) for name, own in scores.items()}
        found = ScoresWithDoubts(scores) if self.view.ends == "certain" or not scores else self._find_in_ends(scores)
        if any(marked.any() for marked in lost.values()):
            if self.answers.lost_attempts:
                found.caveats.append(
                    Caveat(f"{lost_in_words} They count as lost_attempts={self.answers.lost_attempts}.")
                )
            else:
                remedy = (
                    "Set lost_attempts=crash if the simulator may fail because an episode goes badly, or "
                    "lost_attempts=unrelated if not; manifest.json has the errors."
                )
                found.doubts.append(Doubt(lost_in_words, remedy, lost))
        return found

    def _find_in_ends(self, scores: dict[str, Scores]) -> ScoresWithDoubts:
        ends, crash_times, unseen = self._ends(scores)
        early_end = self.answers.early_end
        in_question = ends.in_question()
        if early_end == "crash":
            crash_times = np.where(in_question, ends.durations, crash_times)
        early = ends.early() & ~np.isfinite(crash_times)
        ends = replace(ends, crashed=ends.crashed | np.isfinite(crash_times))
        doubts, caveats = flag_findings(ends, self.answers, "signal")
        lacks_a_flag = any((own.diagnostics["ending"] == Ending.UNKNOWN).any() for own in scores.values())
        if early_end is None:
            remedy = _IF_UNEXPLAINED if lacks_a_flag else ""
            doubts = [*doubts, *early_end_doubts(ends, self.specs, self.layout.dt, remedy)]
        if unseen:
            caveats.append(Caveat(f"No episode gave {unseen[0]}, which crash_if names. Check its spelling."))
        found = ScoresWithDoubts({}, {}, doubts, caveats)
        for name, rows in ends.rows.items():
            has_arrived = ~ends.crashed[rows] & (~in_question[rows] | (early_end == "arrival"))
            own = as_arrivals(scores[name], self.specs, has_arrived, has_arrived & (early_end == "arrival"))
            own = self._crashed_at(own, crash_times[rows])
            found.scores[name] = own
            found.early_ends[name] = int(early[rows].sum())
            if early_end is None and (doubted := in_question[rows]).any():
                found.hopeful[name] = as_arrivals(own, self.specs, doubted, doubted)
                if lacks_a_flag:  # so even the tables cannot take an early end for no crash
                    as_crashes = self._crashed_at(own, np.where(doubted, ends.durations[rows], np.inf))
                    found.scores[name] = replace(as_crashes, crashed=own.crashed)
        return found

    def _ends(self, scores: Mapping[str, Scores]) -> tuple[Ends, Floats, list[str]]:
        """Gather how the episodes ended. Also return when `crash_if` marks each, and its items that name nothing."""
        whole = Scores.join(list(scores.values()), in_order=False)
        lengths = whole.diagnostics["length"].astype(np.int64)
        edges = np.append(0, np.cumsum(lengths))
        crash_times = np.full(len(lengths), np.inf)
        unseen = list(self.answers.crash_if)

        def unsettled_columns() -> Iterator[Column]:
            for column in columns_in(whole.diagnostics.get(UNUSED, [b""] * len(lengths)), lengths):
                readings = dict(self._crash_marks(column.name))
                for item, value in readings.items():
                    unseen.remove(item)
                    firsts = _first_marked(is_on(column, "crash_if", value), edges)
                    np.minimum(crash_times, firsts * self.layout.dt, out=crash_times)
                if column.name not in self.answers.ignore and None not in readings.values():
                    yield column

        marks = find_marks(unsettled_columns(), edges)
        names = np.repeat(list(scores), [len(own) for own in scores.values()])
        durations = np.asarray((lengths - 1) * self.layout.dt, np.float64)
        endings = whole.diagnostics["ending"]

        def describe(row: int) -> str:
            episode = f"episode {whole.episodes[row]}"
            return f"{episode} of {names[row]}" if len(scores) > 1 else episode

        ends = Ends(
            rows={name: np.flatnonzero(names == name) for name in scores},
            durations=durations,
            step=self.layout.dt,
            crashed=whole.crashed | np.isfinite(crash_times),
            marks=marks,
            describe=describe,
            time_limit=self._time_limit(durations, endings),
            unexplained=(endings == Ending.UNKNOWN) & (self.view.ends == "claimed"),
            are_declared=self.view.ends == "declared" and self.answers.early_end != "crash",
        )
        return ends, crash_times, unseen

    def _crash_marks(self, signal: str) -> Iterator[tuple[str, str | None]]:
        """Each item of `crash_if` that names this signal, with its value if it has one."""
        for item in dict.fromkeys(self.answers.crash_if):
            yield from ((item, value) for name, value in [(item, None), *pairs_in(item)] if name == signal)

    def _time_limit(self, durations: Floats, endings: Floats) -> float:
        """The limit that was set, unless the simulator shows one of its own by cutting episodes off together."""
        limit = duration_of(self.layout) or 0.0
        cut_off = durations[endings == Ending.TIME_UP]
        has_its_own = len(cut_off) > 1 and np.median(cut_off) == durations.max() >= _LEAST_OWN_LIMIT * limit
        return 0.0 if has_its_own else limit

    def _crashed_at(self, scores: Scores, times: Floats) -> Scores:
        """Put a crash into each episode that has a finite time for one, in seconds."""
        has_crashed = np.isfinite(times)
        reaches = np.array([reach_of(spec, self.layout.dt) for spec in self.specs])
        failed = has_crashed[:, None] & (times[:, None] <= reaches)
        return replace(scores.failing(failed), crashed=scores.crashed | has_crashed)


def _first_marked(marked: Bools, edges: Ints) -> Floats:
    """The first marked sample of each episode, or infinity."""
    samples = np.arange(len(marked)) - np.repeat(edges[:-1], np.diff(edges))
    return np.minimum.reduceat(np.where(marked, samples, np.inf), edges[:-1])
