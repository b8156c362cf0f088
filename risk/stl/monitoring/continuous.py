"""Continuous time: exact evaluation on piecewise-constant signals.

A signal holds each value from its timestamp up to the next, and ends at its last. Every subformula is then a step
function: breakpoints b_0 < ... < b_m and 2m + 1 cells, which alternate between a breakpoint and the open stretch after
it. Times are whole ticks, four to a nanosecond, so that breakpoints are multiples of four, a stretch is represented by
its start plus two, and an open window end is one tick inside. No comparison of times involves rounding.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints, in_threads, kernel
from ...errors import SignalError, UndefinedValueError
from ..formula import FOREVER, Interval
from . import discrete
from .kernels import until
from .program import TEMPORAL, Op, Program

TICKS = 4
MAX_SECONDS = 2.5e8
_SAMPLES_AT_ONCE = 1 << 20
_VALUES_AT_ONCE = 1 << 24  # over all the pointwise parts, of which a long formula has thousands


def offsets(interval: Interval) -> tuple[int, int]:
    """Convert a window to its first and last offset in ticks."""
    low, high = (FOREVER if end > MAX_SECONDS else round(end * 1e9) * TICKS for end in (interval.low, interval.high))
    return low + interval.low_open, high - interval.high_open


def nanoseconds(seconds: Floats) -> Ints:
    """Convert seconds to whole nanoseconds, rounded to the digits that a float64 of their size holds."""
    largest = float(np.abs(seconds).max(initial=0.0))
    if not largest < 9e9:
        raise SignalError("times must be finite numbers of seconds below 9e9")
    unit = 10 ** max(0, math.ceil(math.log10(4e9 * np.spacing(max(largest, 1.0)))))
    ticks: Ints = np.rint(seconds * (1e9 / unit)).astype(np.int64) * unit
    return ticks


@kernel
def _cells(breaks: Ints, at: Ints, shift: int) -> Ints:
    """Find the cell of `breaks` that holds each cell of `at` moved by `shift`: -1 before the trace, 2m + 1 after it."""
    cells = np.empty(2 * len(at) - 1, np.int64)
    j = 0
    for i in range(len(cells)):
        time = at[i // 2] + 2 * (i % 2) + shift
        while j + 1 < len(breaks) and breaks[j + 1] <= time:
            j += 1
        cells[i] = -1 if time < 0 else 2 * j + (time > breaks[j])
    return cells


@kernel
def _merge(a: Ints, shift_a: int, b: Ints, shift_b: int) -> Ints:
    """Merge the breakpoints a - shift_a and b - shift_b that lie within the trace, and add its two ends."""
    end = a[-1]
    merged = np.zeros(len(a) + len(b) + 2, np.int64)
    i = 0
    j = 0
    n = 1
    while merged[n - 1] < end:
        while i < len(a) and a[i] - shift_a <= merged[n - 1]:
            i += 1
        while j < len(b) and b[j] - shift_b <= merged[n - 1]:
            j += 1
        merged[n] = min(end, a[i] - shift_a if i < len(a) else end, b[j] - shift_b if j < len(b) else end)
        n += 1
    return merged[:n]


@kernel
def _simplified(breaks: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Drop, in place, the breakpoints at which the value does not change. A sliding minimum has many."""
    n = 1
    for i in range(1, len(breaks) - 1):
        before = values[2 * i - 1]
        at = values[2 * i]
        after = values[2 * i + 1]
        breaks[n] = breaks[i]
        values[2 * n] = at
        values[2 * n + 1] = after
        n += (at != before) | (at != after)
    if len(breaks) > 1:
        breaks[n] = breaks[-1]
        values[2 * n] = values[-1]
        n += 1
    return breaks[:n], values[: 2 * n - 1]


@kernel
def _window_at_start(breaks: Ints, values: Floats, first: int, last: int, sign: float) -> tuple[Ints, Floats]:
    """Compute `_window` at time zero alone, which needs no queue."""
    start = breaks[:1]
    least = np.full(1, np.inf)
    for cell in range(max(_cells(breaks, start, first)[0], 0), min(_cells(breaks, start, last)[0] + 1, len(values))):
        least[0] = min(least[0], sign * values[cell])
    least[0] *= sign
    return start, least


@kernel
def _window(breaks: Ints, values: Floats, first: int, last: int, sign: float) -> tuple[Ints, Floats]:
    """Compute the sliding minimum (sign 1) or maximum (sign -1) over the offsets first..last, by a monotone queue."""
    at = _merge(breaks, (first + 2) // TICKS * TICKS, breaks, (last + 2) // TICKS * TICKS)
    low, high = _cells(breaks, at, first), _cells(breaks, at, last)
    out = np.empty(len(low))
    queue = np.empty(len(values), np.int64)
    head = tail = entered = 0
    for i in range(len(out)):
        while entered <= min(high[i], len(values) - 1):
            while tail > head and sign * values[queue[tail - 1]] >= sign * values[entered]:
                tail -= 1
            queue[tail] = entered
            tail = tail + 1
            entered = entered + 1
        while tail > head and queue[head] < low[i]:
            head += 1
        out[i] = values[queue[head]] if tail > head else sign * np.inf
    return _simplified(at, out)


@kernel
def _binary(op: int, breaks_x: Ints, x: Floats, breaks_y: Ints, y: Floats) -> tuple[Ints, Floats]:
    """Apply and, or, or an unbounded until or since, to two step functions."""
    at = _merge(breaks_x, 0, breaks_y, 0)
    cells_x = _cells(breaks_x, at, 0)
    cells_y = _cells(breaks_y, at, 0)
    left, right = np.empty(len(cells_x)), np.empty(len(cells_x))
    for i in range(len(left)):
        left[i] = x[cells_x[i]]
        right[i] = y[cells_y[i]]
    if op == Op.UNTIL or op == Op.SINCE:
        out = np.empty(len(left))
        until(left, right, out, len(out), op == Op.SINCE, np.empty(len(left)))
        return at, out
    for i in range(len(left)):
        left[i] = min(left[i], right[i]) if op == Op.AND else max(left[i], right[i])
    return at, left


@kernel
def _run(code: Ints, leaves: Floats, ticks: Ints, edges: Ints, queries: Ints, out: Floats) -> None:
    for episode in range(len(out)):
        low, high = edges[episode], edges[episode + 1]
        times = ticks[low:high]
        steps = [(times, np.empty(0)) for _ in range(len(code))]
        for line in range(len(code)):
            op, a, b, first, last = code[line]
            if op == Op.LOAD:
                values = np.empty(2 * len(times) - 1)
                for i in range(len(values)):
                    values[i] = leaves[first, low + i // 2]
                steps[line] = (times, values)
            elif op == Op.NEG:
                steps[line] = (steps[a][0], -steps[a][1])
            elif op == Op.ALL or op == Op.ANY:
                sign = 1.0 if op == Op.ALL else -1.0
                if line == len(code) - 1 and queries[episode, -1] == 0:
                    steps[line] = _window_at_start(steps[a][0], steps[a][1], first, last, sign)
                else:
                    steps[line] = _window(steps[a][0], steps[a][1], first, last, sign)
            else:
                steps[line] = _binary(op, steps[a][0], steps[a][1], steps[b][0], steps[b][1])
        breaks, values = steps[-1]
        cells = _cells(breaks, queries[episode], 0)
        for i in range(out.shape[1]):
            out[episode, i] = values[cells[2 * i]] + 0.0


def combine(program: Program, operands: Sequence[tuple[Ints, Floats]], end: int) -> tuple[Ints, Floats]:
    """Run a program on step functions, one for each signal. All its predicates must be `signal >= 0`.

    A step function, given or returned, is its breakpoints in ticks, the last of which is `end`, and its cells' values.
    """
    ends = np.unique(np.array([0, end], np.int64))
    steps: list[tuple[Ints, Floats]] = []
    for op, a, b, first, last, value in program.instructions:
        if op == Op.LOAD:
            steps.append(operands[first])
        elif op == Op.CONSTANT:
            steps.append((ends, np.full(2 * len(ends) - 1, value)))
        elif op == Op.MARGIN:
            steps.append(steps[a])
        elif op == Op.NEG:
            steps.append((steps[a][0], -steps[a][1]))
        elif op in (Op.ALL, Op.ANY):
            steps.append(_window(*steps[a], first, last, 1.0 if op == Op.ALL else -1.0))
        else:
            steps.append(_binary(int(op), *steps[a], *steps[b]))
    return steps[program.root]


def _split(program: Program) -> tuple[Ints, list[int]]:
    """Split a program into rows of code for its temporal part, and the roots of the pointwise parts that those load."""
    temporal: set[int] = set()
    for index, (op, a, b, *_) in enumerate(program.instructions):
        if op in TEMPORAL or a in temporal or b in temporal:
            temporal.add(index)
    used = {program.root}
    for index in range(program.root, -1, -1):
        if index in used and index in temporal:
            used.update(child for child in program.instructions[index][1:3] if child >= 0)
    line = {index: i for i, index in enumerate(sorted(used))}
    leaves: list[int] = []
    rows = []
    for index in line:
        op, a, b, first, last, _ = program.instructions[index]
        if index in temporal:
            rows.append((op, line[a], line.get(b, 0), first, last))
        else:
            rows.append((Op.LOAD, 0, 0, len(leaves), 0))
            leaves.append(index)
    return np.array(rows, dtype=np.int64), leaves


def evaluate(program: Program, signals: Sequence[Floats], times: Ints, edges: Ints, queries: Ints) -> Floats:
    """Evaluate a program on each episode at the times `queries`, (N, Q), which rise along each row.

    Episodes lie end to end in the flat `signals` and `times`: episode i is `edges[i]:edges[i + 1]`. All times are
    nanoseconds since the episode's start.
    """
    if times.max(initial=0) > MAX_SECONDS * 1e9:
        raise SignalError(f"an episode may last at most {MAX_SECONDS:g} s; check the unit of its times")
    code, leaf_roots = _split(program)
    at_once = min(_SAMPLES_AT_ONCE, _VALUES_AT_ONCE // len(leaf_roots))
    out = np.empty(queries.shape)

    def run(start: int, stop: int) -> None:
        while start < stop:
            end = int(np.clip(np.searchsorted(edges, edges[start] + at_once), start + 1, stop))
            low, high = int(edges[start]), int(edges[end])
            rows = [signal[None, low:high] for signal in signals]
            try:
                leaves = np.concatenate(
                    [discrete.evaluate(program._replace(root=r), rows, (1, high - low), high - low) for r in leaf_roots]
                )
            except UndefinedValueError as error:
                episode = int(np.searchsorted(edges, low + error.sample, side="right")) - 1
                raise UndefinedValueError(error.cause, episode, low + error.sample - int(edges[episode])) from None
            ticks = times[low:high] * TICKS
            asked = np.ascontiguousarray(queries[start:end] * TICKS)
            _run(code, leaves, ticks, edges[start : end + 1] - low, asked, out[start:end])
            start = end

    in_threads(run, len(out), 20 * len(times) * len(code))
    return out
