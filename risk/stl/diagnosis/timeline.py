"""Evaluates every subformula all along one trace, in discrete or continuous time.

An *instant* is a sample's index in discrete time, and a tick of `continuous` in continuous time. A *score* is a
robustness in which zero is moved to the least positive or negative float, so that its sign is the Boolean semantics.
"""

from abc import ABC, abstractmethod
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Ints
from ...errors import SignalError
from ..formula import Call, Comparison, Formula, Number, Signal, Term, operands, with_operands
from ..monitoring import continuous, discrete
from ..monitoring.monitor import Signals, read_signals, robustness
from ..monitoring.program import Offsets, Program, UntilKind, compile_formula

_TINY = float(np.finfo(np.float64).tiny)


class Scored(NamedTuple):
    """A step function: each score holds from its start up to the next."""

    starts: Ints
    scores: Floats

    def at(self, instants: Ints) -> Floats:
        return self.scores[np.searchsorted(self.starts, instants, side="right") - 1]


class Timeline(ABC):
    """The scores of a formula's subformulas along one trace.

    A score is NaN where it depends on arithmetic without a value. The whole formula never reads such a score.
    """

    def __init__(self, signals: dict[str, Floats], samples: Ints, offsets: Offsets, until: UntilKind) -> None:
        self.samples = samples  # the instant of each sample
        self.end = int(samples[-1])
        self.offsets = offsets
        self.until = until
        self._signals = signals
        self._scored: dict[int, tuple[Formula, Scored]] = {}  # by identity, since hashing a tree walks all of it

    @abstractmethod
    def seconds(self, instant: int) -> float:
        """Convert an instant to seconds, on the clock of the trace's timestamps."""

    @abstractmethod
    def _from_samples(self, scores: Floats) -> Scored:
        """Make a step function from a score at each sample."""

    @abstractmethod
    def _combined(self, operator: Formula, inputs: list[Scored]) -> Scored:
        """Score one operator from its operands' scores. Operand i reads `inputs[i]`, as the signal called "i"."""

    def _snapped(self, instant: int) -> int:
        """Move an instant to the one that stands for it in the step functions."""
        return instant

    def scored(self, node: Formula) -> Scored:
        if id(node) not in self._scored:
            if isinstance(node, Comparison):
                result = self._from_samples(self._predicate(node))
            else:
                inputs = list(map(self.scored, operands(node)))
                readers = tuple(Comparison(">=", Signal(str(i)), Number(0.0)) for i in range(len(inputs)))
                result = self._combined(with_operands(node, readers), inputs)
            self._scored[id(node)] = node, result
        return self._scored[id(node)][1]

    def score(self, node: Formula, instant: int) -> float:
        return float(self.scored(node).at(np.array([instant]))[0])

    def robustness(self, node: Formula) -> Floats:
        """Compute a subformula's robustness at each sample."""
        scores = self.scored(node).at(self.samples)
        return np.where(np.abs(scores) == _TINY, 0.0, scores)

    def value(self, term: Term, instant: int) -> float:
        return float(self._values(term)[np.searchsorted(self.samples, instant, side="right") - 1])

    def instants(self, first: int, last: int, node: Formula) -> Ints:
        """List `first` and each later instant up to `last` at which the score of `node` may change."""
        first = self._snapped(max(first, 0))
        last = self._snapped(min(last, self.end))
        starts = np.append(first, self.scored(node).starts)
        return np.unique(starts[(first <= starts) & (starts <= last)])

    def since(self, node: Formula, instant: int) -> int:
        """Find when `node` last became true, if it is true at `instant`, or else false. 0 if it never changed."""
        instants = self.instants(0, instant, node)
        signs = np.sign(self.scored(node).at(instants))
        others = np.flatnonzero(signs[:-1] != signs[-1])
        return int(instants[others[-1] + 1]) if others.size else 0

    def _values(self, term: Term) -> Floats:
        program = compile_formula(term, self.offsets, self.until, "robust")
        return self._evaluated(program, [self._signals[name] for name in program.signals])

    def _evaluated(self, program: Program, signals: list[Floats]) -> Floats:
        rows = [signal[None] for signal in signals]
        result: Floats = discrete.evaluate(program, rows, (1, len(self.samples)), len(self.samples))[0]
        return result

    def _predicate(self, node: Comparison) -> Floats:
        excess = self._values(Call("-", (node.left, node.right)))
        margins = {"<": -excess, "<=": -excess, ">": excess, ">=": excess, "==": -abs(excess), "!=": abs(excess)}
        on_the_edge = _TINY if node.relation in ("<=", ">=", "==") else -_TINY
        return np.where(excess == 0, on_the_edge, margins[node.relation])


class _Discrete(Timeline):
    def __init__(self, signals: dict[str, Floats], length: int, dt: float, until: UntilKind) -> None:
        super().__init__(signals, np.arange(length, dtype=np.int64), lambda interval: interval.samples(dt), until)
        self._dt = dt

    def seconds(self, instant: int) -> float:
        return float(f"{instant * self._dt:.15g}")  # 0.3, not 0.30000000000000004

    def _from_samples(self, scores: Floats) -> Scored:
        return Scored(self.samples, scores)

    def _combined(self, operator: Formula, inputs: list[Scored]) -> Scored:
        program = compile_formula(operator, self.offsets, self.until, "robust")
        rows = [inputs[int(name)].scores for name in program.signals]
        if not any(np.isnan(row).any() for row in rows):
            return self._from_samples(self._evaluated(program, rows))
        # A result stands only if it is the same whatever the missing scores are. `and` and `or` are monotone.
        extremes = (-np.inf, np.inf)
        fillings = product(extremes, repeat=2) if len(rows) == 2 else [(fill,) * len(rows) for fill in extremes]
        results = []
        for filling in fillings:
            filled = [np.where(np.isnan(row), fill, row) for row, fill in zip(rows, filling, strict=True)]
            results.append(self._evaluated(program, filled))
        return self._from_samples(np.where(np.min(results, axis=0) == np.max(results, axis=0), results[0], np.nan))


class _Continuous(Timeline):
    _STRETCH = continuous.TICKS // 2  # from a breakpoint to the tick that stands for the open stretch after it

    def __init__(self, signals: dict[str, Floats], times: Floats) -> None:
        nanoseconds = continuous.nanoseconds(times)
        super().__init__(signals, (nanoseconds - nanoseconds[0]) * continuous.TICKS, continuous.offsets, "closed")
        self._times = times

    def seconds(self, instant: int) -> float:
        sample = int(np.searchsorted(self.samples, instant, side="right")) - 1
        nanoseconds = int(instant - self.samples[sample]) // continuous.TICKS
        start = float(self._times[sample])
        return round(start + nanoseconds / 1e9, 9) if nanoseconds else start

    def _snapped(self, instant: int) -> int:
        beyond = instant % continuous.TICKS
        return instant - beyond + self._STRETCH if beyond else instant

    def _from_samples(self, scores: Floats) -> Scored:
        return self._cells(self.samples, np.repeat(scores, 2)[:-1])

    def _cells(self, breaks: Ints, scores: Floats) -> Scored:
        return Scored(np.column_stack([breaks, breaks + self._STRETCH]).ravel()[:-1], scores)

    def _combined(self, operator: Formula, inputs: list[Scored]) -> Scored:
        program = compile_formula(operator, self.offsets, self.until, "robust", continuous=True)
        used = [inputs[int(name)] for name in program.signals]
        steps = [(each.starts[::2].copy(), each.scores) for each in used]
        return self._cells(*continuous.combine(program, steps, self.end))


def evaluate_trace(
    formula: Formula, signals: Signals, dt: float | None, until: UntilKind | None, t: ArrayLike | None
) -> tuple[Timeline, float]:
    """Make the timeline of one trace, and compute the formula's robustness on it, which also checks the arguments."""
    arrays, times, shape = read_signals(formula, signals, t)
    if len(shape) == 2 and shape[0] != 1:
        raise SignalError(
            f"an explanation is of one trace, and these signals hold {shape[0]}; pass one row of each, as in x[0]"
        )
    value = float(np.ravel(robustness(formula, signals, dt, until, t=t))[0])
    flat = {name: array.ravel() for name, array in arrays.items()}
    if times is not None:
        return _Continuous(flat, times.ravel()), value
    return _Discrete(flat, shape[-1], 1.0 if dt is None else float(dt), until or "strict"), value
