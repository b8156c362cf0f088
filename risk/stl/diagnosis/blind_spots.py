"""Finds the parts of a formula that check less than they seem to, on traces of a given length and step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..formula import Comparison, Connective, Formula, Interval, Step, Until, Window, signal_names, walk

_ROUNDING = 1e-6


def short_windows(formula: Formula, step: float) -> list[Interval]:
    """The windows of positive length that are shorter than `step` seconds."""
    windows = (node.interval for node in walk(formula) if isinstance(node, Window | Until))
    return [window for window in windows if 0 < window.high - window.low < step * (1 - _ROUNDING)]


@dataclass(frozen=True)
class _Place:
    """The times at which a subformula is evaluated, and how the operators above it use the result."""

    earliest: float = 0.0  # s
    latest: float = 0.0
    positive: bool = True  # its truth helps the whole formula
    timed: bool = False  # a future operator is above it
    once_is_enough: bool = False  # an operator above is content with one moment
    is_repeated: bool = False  # an operator above needs every moment

    def within(self, window: Interval, past: bool, needs_all: bool) -> "_Place":
        """Find the place of an operand that is read over `window`: at every moment if `needs_all`, or else at some."""
        low, high = (-window.high, -window.low) if past else (window.low, window.high)
        universal = needs_all == self.positive
        is_range = high > low
        return replace(
            self,
            earliest=self.earliest + low,
            latest=max(0.0, self.latest + high),
            timed=self.timed or not past,
            once_is_enough=self.once_is_enough or (is_range and not universal),
            is_repeated=self.is_repeated or (is_range and universal),
        )

    def negated_if(self, is_negated: bool) -> "_Place":
        return replace(self, positive=self.positive != is_negated)


def blind_spots(formula: Formula, duration: float, step: float) -> list[str]:
    """Describe each blind spot in a phrase that completes "The spec ...". `duration` and `step` are in seconds."""
    found = []
    at_start: dict[str, None] = {}
    for node, place in _places(formula, _Place(), step):
        if isinstance(node, Comparison) and not place.timed:
            at_start |= dict.fromkeys(signal_names(node))
        elif isinstance(node, Step | Window):
            found += _past_the_ends(node, place, duration, step)
    if at_start:
        found.append(
            f"checks a condition on {', '.join(at_start)} at the first sample only; to check it throughout, put it "
            "inside G(...)"
        )
    return list(dict.fromkeys(found))


def _places(node: Formula, place: _Place, step: float) -> Iterator[tuple[Formula, _Place]]:
    yield node, place
    match node:
        case Connective(kind, operands):
            for index, operand in enumerate(operands):
                is_negated = kind == "not" or (kind == "implies" and index == 0)
                yield from _places(operand, place.negated_if(is_negated), step)
        case Window(always, past, interval, operand):
            yield from _places(operand, place.within(interval, past, always), step)
        case Until(past, _, interval, left, right):
            yield from _places(left, place.within(Interval(0, interval.high), past, needs_all=True), step)
            yield from _places(right, place.within(interval, past, needs_all=False), step)
        case Step("rise" | "fall" as kind, operand):
            yield from _places(operand, place.negated_if(kind == "fall"), step)
        case Step(kind, operand):
            yield from _places(operand, place.within(Interval(step, step), kind.endswith("prev"), True), step)


def _past_the_ends(node: Step | Window, place: _Place, duration: float, step: float) -> list[str]:
    """Describe how an operator can satisfy the formula just because it looks past an end of the trace."""
    name = "a window"
    if isinstance(node, Step):  # it looks as a window does that holds one sample
        name = node.kind
        node = Window(not name.startswith("s_"), name not in ("next", "s_next"), Interval(step, step), node.operand)
    opens, closes = node.interval.low, node.interval.high
    if node.always != place.positive:  # an empty always is true, and an empty eventually false
        return []
    slack = _ROUNDING * step
    if node.past:
        decides = place.once_is_enough or not place.is_repeated
        if decides and max(place.earliest, 0.0) < opens - slack:
            return [f"can be satisfied just because {name} finds nothing before the first sample"]
    elif place.once_is_enough:
        latest = min(place.latest, duration)
        if latest + opens > duration + slack:
            advice = "use s_next, or bound the window round it" if name == "next" else "bound the window round it"
            return [f"can be satisfied just because {name} finds nothing after the last sample; {advice}"]
        is_cut = place.latest >= duration if closes == math.inf else latest + closes > duration + slack
        if is_cut and closes > 0 and not place.is_repeated:
            return ["can be satisfied by the last samples alone, where a window is cut short; bound the outer window"]
    return []
