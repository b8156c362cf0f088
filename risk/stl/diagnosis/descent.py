"""Finds the predicate and the instant that give a formula its value, by following its minima and maxima down.

An instant is a point of the trace's `Timeline`. A score is a robustness whose sign also says true or false.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..formula import Connective, Formula, Step, Until, Window, operands
from .timeline import Timeline


class Visit(NamedTuple):
    """A subformula at one instant."""

    node: Formula
    instant: int
    place: int = 0  # its index among its parent's operands
    sign: int = 1  # -1 if the whole formula's score is minus this one's
    opened: int = 0  # the first instant at which the nearest temporal operator above reads it


class _Choice(NamedTuple):
    """An operand from which its parent's score may have come, and the range of instants at which to look."""

    place: int
    first: int
    last: int
    sign: int = 1


def descend(timeline: Timeline, start: Visit) -> list[Visit]:
    """List the subformulas that decide `start`, down to a predicate, a constant or an empty window.

    Ties go to the earliest instant, or the latest under a past operator, and then to the first operand, except that
    a response comes before its premise.
    """
    path = [start]
    while below := _deciding_operand(timeline, path[-1]):
        path.append(below)
    return path


def _deciding_operand(timeline: Timeline, visit: Visit) -> Visit | None:
    node = visit.node
    score = timeline.score(node, visit.instant)
    is_past = isinstance(node, Window | Until) and node.past
    parts = operands(node)
    for choice in _choices(timeline, node, visit.instant, score):
        operand = parts[choice.place]
        instants = timeline.instants(choice.first, choice.last, operand)
        matches = instants[choice.sign * timeline.scored(operand).at(instants) == score]
        if matches.size:
            opened = visit.opened if isinstance(node, Connective) else int(instants[0])
            return Visit(operand, int(matches[-1 if is_past else 0]), choice.place, visit.sign * choice.sign, opened)
    return None


def _choices(timeline: Timeline, node: Formula, now: int, score: float) -> Iterator[_Choice]:
    match node:
        case Connective("not"):
            yield _Choice(0, now, now, -1)
        case Connective("implies"):
            yield _Choice(1, now, now)
            yield _Choice(0, now, now, -1)
        case Connective(kind, parts):
            for sign in (1,) if kind in ("and", "or") else (1, -1):
                yield from (_Choice(place, now, now, sign) for place in range(len(parts)))
        case Window(_, past, interval):
            yield _Choice(0, *_span(now, *timeline.offsets(interval), past))
        case Until():
            yield from _until_choices(timeline, node, now, score)
        case Step("rise" | "fall" as edge):
            sign = 1 if edge == "rise" else -1
            yield _Choice(0, now, now, sign)
            yield _Choice(0, now - 1, now - 1, -sign)
        case Step(step):
            yield _Choice(0, *_span(now, 1, 1, past=step.endswith("prev")))


def _span(now: int, first: int, last: int, past: bool) -> tuple[int, int]:
    return (now - last, now - first) if past else (now + first, now + last)


def _until_choices(timeline: Timeline, node: Until, now: int, score: float) -> Iterator[_Choice]:
    """Yield where an until's score may come from, the clearest explanation first.

    The right side counts only until the left has fallen below the score. The left counts only up to the witness, the
    instant at which the right side holds.
    """
    first, last = timeline.offsets(node.interval)
    skipped = 1 if timeline.until == "strict" else 0
    way = -1 if node.past else 1
    instants = timeline.instants(*_span(now, skipped, last, node.past), node.left)[::way]
    left = timeline.scored(node.left).at(instants)
    # A failed until is best explained by its left side failing, if that has the very same score.
    limits = instants[left <= score if score < 0 else left < score]
    reach = last
    if limits.size:
        reach = min(last, abs(int(limits[0]) - now))
        if timeline.until == "closed":  # a witness needs the left side at its own instant too
            reach -= 1
    if reach >= first:
        yield _Choice(1, *_span(now, first, reach, node.past))
    if first <= last:
        yield _Choice(0, *_span(now, skipped, last, node.past))
        yield _Choice(1, *_span(now, first, last, node.past))
    if node.weak:
        yield _Choice(0, *_span(now, 0, last, node.past))
