"""How far ahead and back a formula looks: the paper's future and past formula lengths."""

import math
from collections.abc import Callable

from ...errors import RiskError
from ..formula import FOREVER, Formula, Interval, Step, Until, Window, operands
from ..syntax.parser import as_formula


def check_dt(dt: float) -> float:
    if not 0 < dt < math.inf:
        raise RiskError(f"dt must be a positive number of seconds, not {dt}")
    return float(dt)


def _length(node: Formula, past: bool, reach: Callable[[Interval], float], step: float) -> float:
    """Add up the deepest nest of future or past operators. A window counts `reach(interval)`, and a step `step`."""
    own = 0.0
    match node:
        case Window() | Until() if node.past == past:
            own = reach(node.interval)
        case Step(kind) if (kind not in ("next", "s_next")) == past:
            own = step
    below = [_length(operand, past, reach, step) for operand in operands(node)]
    return own + max([0.0, *below])


def _samples(formula: str | Formula, dt: float, past: bool) -> float:
    def reach(interval: Interval) -> float:
        last = interval.samples(dt)[1]
        return math.inf if last >= FOREVER else last

    check_dt(dt)
    length = _length(as_formula(formula), past, reach, 1)
    return int(length) if length < math.inf else length


def future_length(formula: str | Formula, dt: float = 1.0) -> float:
    """The paper's L_f: how many samples after the present can affect the formula. `inf` if unbounded.

    `formula` is its text, or what `parse` returns, and `dt` is the seconds between samples.

    >>> future_length("F[0,5] G[0,5](x < 1)", dt=0.5)
    20
    """
    return _samples(formula, dt, past=False)


def past_length(formula: str | Formula, dt: float = 1.0) -> float:
    """The paper's L_p: how many samples before the present can affect the formula. `inf` if unbounded.

    The arguments are those of `future_length`.

    >>> past_length("G(x > 0 -> O[0,2] y > 0)", dt=0.5)
    4
    """
    return _samples(formula, dt, past=True)


def horizon(formula: Formula) -> float:
    """How many seconds after the present can affect the formula: the paper's L_f in continuous time."""
    return _length(formula, False, lambda interval: interval.high, 0.0)


def least_duration(formula: Formula, dt: float = 0.0) -> float:
    """The seconds that a trace must last for every future window to open."""
    return _length(formula, False, lambda interval: interval.low, dt)


def full_duration(formula: Formula, dt: float = 0.0) -> float:
    """The seconds that a trace must last for every bounded future window to fit once, uncut."""
    return _length(formula, False, lambda i: i.high if i.high < math.inf else i.low, dt)
