"""Puts a verdict on one trace into a sentence: what decided it, what triggered that, and what was due by when.

A `path` runs from the whole formula down to the predicate that decides it. A score is positive where a formula holds.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

from ..formula import Comparison, Connective, Formula, Number, Signal, Term, Truth, Until, Window, walk
from ..syntax.printer import label, with_names
from .descent import Visit, descend
from .timeline import Timeline

_LONGEST_PART = 300  # characters


@dataclass(frozen=True)
class Trigger:
    """The premise of an implication, which held and so required its response."""

    premise: Formula
    since: int  # the start of the stretch in which it held
    response: Visit  # at the first instant of that stretch at which it was required and had its final truth value


@dataclass(frozen=True)
class Obligation:
    """A condition that an eventually or an until required by a deadline."""

    goal: Formula
    deadline: float  # s
    is_met: bool


def find_trigger(timeline: Timeline, path: list[Visit]) -> Trigger | None:
    """Find the innermost implication on the path whose premise held."""
    for visit in reversed(path):
        match visit.node:
            case Connective("implies", (premise, response)) if timeline.score(premise, visit.instant) > 0:
                since = timeline.since(premise, visit.instant)
                owed = timeline.instants(max(since, visit.opened), visit.instant, response)
                is_met = timeline.scored(response).at(owed) > 0
                first = int(owed[is_met == is_met[-1]][0])
                return Trigger(premise, since, Visit(response, first, opened=first))
    return None


def find_obligation(timeline: Timeline, path: list[Visit], trigger: Trigger | None) -> Obligation | None:
    """Find the outermost bounded eventually or until that decides the trigger's response, or else the formula."""
    for visit in descend(timeline, trigger.response) if trigger else path:
        match visit.node:
            case Connective("implies"):  # its premise was false, so nothing below it was due
                break
            case Window(False, False, interval, goal) | Until(False, False, interval, _, goal):
                if visit.sign > 0 and interval.high < math.inf:
                    deadline = round(timeline.seconds(visit.instant) + interval.high, 9)
                    return Obligation(goal, deadline, timeline.score(visit.node, visit.instant) > 0)
    return None


@dataclass(frozen=True)
class Narration:
    timeline: Timeline
    path: list[Visit]
    trigger: Trigger | None
    obligation: Obligation | None

    def sentence(self, robustness: float, is_satisfied: bool, is_vacuous: bool) -> str:
        verdict = "Satisfied" if is_satisfied else "Violated"
        lead = f"{verdict} with robustness {robustness:.4g}, {self._decision()}"
        cause = "its premise never held, so what follows the -> was never tested" if is_vacuous else self._cause()
        return f"{lead}; {cause}." if cause else f"{lead}."

    def _time(self, instant: int) -> str:
        return _time_text(self.timeline.seconds(instant))

    def _decision(self) -> str:
        node, instant, *_ = self.path[-1]
        if isinstance(node, Truth):
            return f"decided by the constant {with_names(node)}"
        if not isinstance(node, Comparison):
            return f"decided because {_brief(node)} finds no sample to check from {self._time(instant)}"
        written = _abridged(with_names(node))
        subject = f"{node.alias} ({written})" if node.alias else written
        owners = [visit.node.alias for visit in self.path[:-1] if visit.node.alias]
        if owners:
            subject += f", in {owners[-1]},"
        truth = "true" if self.timeline.score(node, instant) > 0 else "false"
        decision = f"decided at {self._time(instant)}, where {subject} was {truth}"
        values = self._values(node, instant)
        return f"{decision} with {values}" if values else decision

    def _values(self, predicate: Comparison, instant: int) -> str:
        terms = (term for term in walk(predicate) if isinstance(term, Term) and not isinstance(term, Number))
        shown = {label(term): term for term in terms if term.alias or isinstance(term, Signal)}
        values = (f"{name} = {self.timeline.value(term, instant):.6g}" for name, term in shown.items())
        return _abridged(", ".join(values))

    def _cause(self) -> str:
        trigger = self.trigger
        if trigger is None:
            return ", and ".join(filter(None, [self._due(), self._context()]))
        start = "was true from the start" if trigger.since == 0 else f"became true at {self._time(trigger.since)}"
        response, instant, *_ = trigger.response
        due = self._due()
        if not due:
            verb = "had to hold" if self.timeline.score(response, instant) > 0 else "should have held"
            return f"{_brief(trigger.premise)} {start}, so {_brief(response)} {verb} at {self._time(instant)}"
        counting = "" if instant == trigger.since else f", counting from {self._time(instant)},"
        return f"{_brief(trigger.premise)} {start}, so{counting} {due}"

    def _due(self) -> str:
        if self.obligation is None:
            return ""
        goal = self.obligation.goal
        lasting = ""
        if isinstance(goal, Window) and goal.always and not (goal.past or goal.alias or goal.interval.low):
            lasting = " and from then on"
            if goal.interval.high < math.inf:
                lasting = f" and for {goal.interval.high:g} s on end"
            goal = goal.operand
        verb = "had to hold" if self.obligation.is_met else "should have held"
        due = f"{_brief(goal)} {verb} by {_time_text(self.obligation.deadline)}{lasting}"
        end = self.timeline.end
        if self.obligation.deadline > self.timeline.seconds(end) + 1e-9:
            due += f", though the trace ends at {self._time(end)}"
        return due

    def _context(self) -> str:
        """Say what the temporal operators on the path required. Used where no premise triggered the verdict."""
        for visit, below in pairwise(self.path):
            node = visit.node
            if isinstance(node, Until) and visit.sign > 0:
                word = "since" if node.past else "unless" if node.weak else "until"
                return f"{_brief(node.left)} had to hold {word} {_brief(node.right)}"
            if isinstance(node, Window) and self.obligation is None and self.timeline.score(node, visit.instant) < 0:
                if not node.always:
                    return f"{_brief(below.node)} was never true in the window seen from {self._time(visit.instant)}"
                since = self.timeline.since(below.node, below.instant)
                if since < below.instant:
                    return f"{_brief(below.node)} had been false since {self._time(since)}"
        return ""


def _brief(node: Formula) -> str:
    return _abridged(label(node))


def _abridged(text: str) -> str:
    """Cut a text that would drown the sentence, at a space."""
    return text if len(text) <= _LONGEST_PART else f"{text[:_LONGEST_PART].rpartition(' ')[0]} ..."


def _time_text(seconds: float) -> str:
    return f"t = {round(seconds, 6):.16g} s"
