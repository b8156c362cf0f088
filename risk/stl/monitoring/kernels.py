"""The compiled interpreter for discrete time.

It runs a whole program on one episode at a time, so intermediate rows stay in the processor's cache. The loops are
written over slices from zero, which is the form that the compiler vectorises.
"""

import numpy as np

from ...arrays import Floats, Ints, bare_kernel
from .program import Op

_SHORT_WINDOW = 256


@bare_kernel
def _min(a: float, b: float) -> float:
    return a if a < b else b


@bare_kernel
def _max(a: float, b: float) -> float:
    return a if a > b else b


@bare_kernel
def _pairwise_min(x: Floats, y: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = _min(x[i], y[i])


@bare_kernel
def _scale(x: Floats, sign: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = sign * x[i]


@bare_kernel
def _fill(out: Floats, value: float) -> None:
    for i in range(len(out)):
        out[i] = value


@bare_kernel
def _minimum(x: Floats, sign: float) -> float:
    """Find the least of sign * x. Four running minima let the processor overlap the comparisons."""
    a = b = c = d = np.inf
    for i in range(len(x) // 4):
        a, b = _min(a, sign * x[4 * i]), _min(b, sign * x[4 * i + 1])
        c = _min(c, sign * x[4 * i + 2])
        d = _min(d, sign * x[4 * i + 3])
    for i in range(len(x) // 4 * 4, len(x)):
        a = _min(a, sign * x[i])
    return _min(_min(a, b), _min(c, d))


@bare_kernel
def _running_minima(x: Floats, from_right: Floats, from_left: Floats) -> None:
    """Compute the running minimum of x from each end. One loop does both, so that the processor can overlap them."""
    a = b = np.inf
    n = np.uint64(len(x))
    one = np.uint64(1)
    for half in range(len(x) // 2):
        i = np.uint64(2 * half)
        j = n - one - i
        from_left[i] = _min(a, x[i])
        from_right[j] = _min(b, x[j])
        a = from_left[i + one] = _min(a, _min(x[i], x[i + one]))
        b = from_right[j - one] = _min(b, _min(x[j], x[j - one]))
    from_left[n - one] = _min(a, x[n - one])
    from_right[0] = _min(b, x[0])


@bare_kernel
def _window(x: Floats, first: int, last: int, sign: float, start: int, out: Floats, scratch: Floats) -> None:
    """Compute the sliding minimum (sign 1) or maximum (sign -1) of x.

    out[i] covers those samples from start + i + first to start + i + last that exist. Short windows double their
    span in at most eight vector passes. Long ones use van Herk's two scans, whose cost does not depend on the window.
    """
    n = len(out)
    first, last = max(first, -(start + n - 1)), min(last, len(x) - 1 - start)
    width = last - first + 1
    if width <= 0:
        _fill(out, sign * np.inf)
        return
    origin = start + first
    size = n + width - 1
    low, high = max(origin, 0), min(origin + size, len(x))
    if n == 1:
        out[0] = sign * _minimum(x[low:high], sign)
        return
    p = scratch[0]
    q = scratch[1]
    r = scratch[2]
    if origin + width >= len(x) and origin >= 0:  # every window runs to the end, so one scan does
        _scale(x[low:], sign, p[: high - low])
        _fill(q[:n], np.inf)
        _running_minima(p[: high - low], q, r)
        _scale(q, sign, out)
        return
    _fill(p[: low - origin], np.inf)
    _scale(x[low:high], sign, p[low - origin : high - origin])
    _fill(p[high - origin : size], np.inf)
    if width <= _SHORT_WINDOW:
        span = 1
        while 2 * span < width:
            size -= span
            _pairwise_min(p, p[span:], q[:size])
            p, q, span = q, p, 2 * span
        left, right = p, p[width - span :]
    else:
        for block in range(0, size, width):
            _running_minima(p[block : min(block + width, size)], q[block:], r[block:])
        left, right = q, r[width - 1 :]
    for i in range(n):
        out[i] = sign * _min(left[i], right[i])


@bare_kernel
def until(left: Floats, right: Floats, out: Floats, width: int, past: bool, held: Floats) -> None:
    """Compute half-open until over `width` samples from the present; with `past`, since. `held` is working space.

    As in van Herk's sliding minimum, time is cut into blocks of one width. The sample at which `right` holds lies
    either in the rest of this block, found by a scan back from its end, or in the start of the next, found by a scan on
    from there. So every width costs the same.
    """
    n = len(out)
    origin, way = (n - 1, -1) if past else (0, 1)
    for block in range(0, n, width):
        end = min(block + width, n)
        best = -np.inf
        least = np.inf
        for step in range(end - 1, block - 1, -1):
            i = np.uint64(origin + way * step)
            best = out[i] = _max(right[i], _min(left[i], best))
            least = held[i] = _min(left[i], least)
        best = -np.inf
        least = np.inf
        for step in range(block + 1, end if end < n else 0):
            if step + width <= n:
                j = np.uint64(origin + way * (step + width - 1))
                best = _max(best, _min(least, right[j]))
                least = _min(least, left[j])
            i = np.uint64(origin + way * step)
            out[i] = _max(out[i], _min(held[i], best))


@bare_kernel
def _pointwise(op: int, x: Floats, y: Floats, out: Floats) -> bool:
    """Apply one instruction sample by sample. True if a signal or a predicate is NaN somewhere."""
    n = len(out)
    undefined = 0
    if op == Op.LOAD:
        for i in range(n):
            out[i] = x[i]
            undefined += x[i] != x[i]
    elif op == Op.MARGIN:
        for i in range(n):
            margin = out[i] = x[i] - y[i]
            undefined += margin != margin
    elif op == Op.AND:
        _pairwise_min(x, y, out)
    elif op == Op.OR:
        for i in range(n):
            out[i] = _max(x[i], y[i])
    elif op == Op.NEG:
        _scale(x, -1.0, out)
    elif op == Op.ABS:
        for i in range(n):
            out[i] = abs(x[i])
    elif op == Op.AT_LEAST:
        for i in range(n):
            out[i] = 1.0 if x[i] >= 0 else -1.0
    elif op == Op.ADD:
        for i in range(n):
            out[i] = x[i] + y[i]
    elif op == Op.SUB:
        for i in range(n):
            out[i] = x[i] - y[i]
    elif op == Op.MUL:
        for i in range(n):
            out[i] = x[i] * y[i]
    else:
        for i in range(n):
            out[i] = _arithmetic(op, x[i], y[i])
    return undefined > 0


@bare_kernel
def _arithmetic(op: int, x: float, y: float) -> float:
    if op == Op.DIV:
        return x / y
    if op == Op.SQRT:
        return float(np.sqrt(x))
    if op == Op.EXP:
        return float(np.exp(x))
    if op == Op.LN:
        return float(np.log(x))
    if op == Op.SIN:
        return float(np.sin(x))
    if op == Op.COS:
        return float(np.cos(x))
    if x != x or y != y:
        return np.nan
    if op == Op.POW:
        return float(np.power(x, y))
    return min(x, y) if op == Op.LEAST else max(x, y)


@bare_kernel
def run(
    code: Ints, values: Floats, slots: tuple[Floats, ...], places: Ints, registers: Floats, scratch: Floats,
    out: Floats, start: int, stop: int,
) -> tuple[int, int, int]:  # fmt: skip
    """Run scheduled code on the episodes `start` to `stop`. Return the (line, episode, sample) of a NaN, or -1s.

    `places` has a row for each signal: the slot that holds it, its first row there, and its number of rows.
    """
    for episode in range(start, stop):
        for line in range(len(code)):
            op, target, a, b, first, last, low, high = code[line]
            result = registers[target, low:high]
            if op == Op.CONSTANT:
                _fill(result, values[line])
            elif op == Op.ALL or op == Op.ANY:
                sign = 1.0 if op == Op.ALL else -1.0
                _window(registers[a], first, last, sign, low, result, scratch)
            elif op == Op.UNTIL or op == Op.SINCE:
                until(
                    registers[a, low:high], registers[b, low:high], result, last - first + 1, op == Op.SINCE, scratch[0]
                )
            else:
                if op == Op.LOAD:
                    source = slots[places[first, 0]][places[first, 1] + episode % places[first, 2]]
                    undefined = _pointwise(op, source, result, result)
                else:
                    undefined = _pointwise(op, registers[a, low:high], registers[b, low:high], result)
                if undefined:
                    for i in range(len(result)):
                        if result[i] != result[i]:
                            return line, episode, low + i
        answer = registers[code[-1, 1]]
        row = out[episode]
        for i in range(len(row)):
            row[i] = answer[i] + 0.0  # turns -0.0 into 0.0
    return -1, -1, -1
