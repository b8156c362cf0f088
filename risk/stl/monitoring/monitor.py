"""The paper's robust and Boolean semantics, for batches of traces."""

import math
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Bools, Floats, Ints, real_array
from ...errors import RiskError, SignalError, suggestion
from ..formula import Formula, Step, Until, Window, signal_names, walk
from ..syntax.parser import as_formula
from . import continuous, discrete
from .horizon import check_dt
from .program import Program, Semantics, UntilKind, compile_formula

Signals = Mapping[str, ArrayLike]


def robustness(
    formula: str | Formula,
    signals: Signals,
    dt: float | None = None,
    until: UntilKind | None = None,
    *,
    t: ArrayLike | None = None,
) -> Floats:
    """The robust semantics at the first sample: (N, T) signals give (N,), and (T,) signals a scalar.

    Windows are in seconds and are cut at the ends of the trace. Above zero, the formula is satisfied.

    Args:
        formula: its text, or what `parse` returns.
        signals: arrays by name, each (N, T) or (T,). A (T,) signal beside (N, T) ones is shared by all episodes.
        dt: seconds between samples, for discrete time.
        until: the paper's "strict", which is the default, "half_open" or "closed". Continuous time has only "closed".
        t: rising timestamps in seconds, (T,) or (N, T), for continuous time, where signals are piecewise constant.

    >>> robustness("G[0,1](x <= 3)", {"x": [[1, 2, 9], [1, 5, 0]]}, dt=1).tolist()
    [1.0, -2.0]
    """
    return _monitor(formula, signals, dt, until, t, None, "robust", every_sample=False)


def robustness_signal(
    formula: str | Formula,
    signals: Signals,
    dt: float | None = None,
    until: UntilKind | None = None,
    *,
    t: ArrayLike | None = None,
    at: ArrayLike | None = None,
) -> Floats:
    """The robust semantics at every sample: (N, T) signals give (N, T), and (T,) signals give (T,).

    In continuous time, `at` asks instead for Q rising times between the first and the last timestamp, giving (N, Q) or
    (Q,). The other arguments are those of `robustness`.

    >>> robustness_signal("F[0,1](x >= 2)", {"x": [0, 1, 3]}, dt=1).tolist()
    [-1.0, 1.0, 1.0]
    """
    return _monitor(formula, signals, dt, until, t, at, "robust", every_sample=True)


def satisfies(
    formula: str | Formula,
    signals: Signals,
    dt: float | None = None,
    until: UntilKind | None = None,
    *,
    t: ArrayLike | None = None,
) -> Bools:
    """The Boolean semantics at the first sample. Unlike the sign of robustness, it tells `<` from `<=`.

    It takes the arguments of `robustness`, and gives (N,) True or False, or a scalar for one trace.

    >>> satisfies("G(x < 3)", {"x": [[1, 2], [1, 3]]}).tolist()
    [True, False]
    """
    return _monitor(formula, signals, dt, until, t, None, "boolean", every_sample=False) > 0


def compile_discrete(formula: Formula, dt: float | None, until: UntilKind | None, semantics: Semantics) -> Program:
    if until is not None and until not in get_args(UntilKind):
        raise RiskError(f"unknown until convention {until!r}. {suggestion(str(until), get_args(UntilKind))}")
    if dt is None:
        windows = (node.interval for node in walk(formula) if isinstance(node, Window | Until))
        if any(window.low > 0 or 0 < window.high < math.inf for window in windows):
            raise RiskError("the formula's windows are in seconds, so give the time step dt or the timestamps t")
    step = check_dt(1.0 if dt is None else dt)
    return compile_formula(formula, lambda interval: interval.samples(step), until or "strict", semantics)


def compile_continuous(formula: Formula, until: UntilKind | None, semantics: Semantics) -> Program:
    if until not in (None, "closed"):
        raise RiskError(f"continuous time has only the closed until, not {until!r}; leave `until` out")
    for node in walk(formula):
        if isinstance(node, Step):
            raise RiskError(f"{node.kind} counts samples, so it has no meaning in continuous time; use a window")
    return compile_formula(formula, continuous.offsets, "closed", semantics, continuous=True)


def _monitor(
    source: str | Formula,
    signals: Signals,
    dt: float | None,
    until: UntilKind | None,
    t: ArrayLike | None,
    at: ArrayLike | None,
    semantics: Semantics,
    every_sample: bool,
) -> Floats:
    formula = as_formula(source)
    arrays, times, shape = read_signals(formula, signals, t)
    if t is not None and dt is not None:
        raise RiskError("give either dt, for discrete time, or t, for continuous time, not both")
    if t is None and at is not None:
        raise RiskError("`at` needs continuous time; give the timestamps t")
    batch = (shape[0] if len(shape) == 2 else 1, shape[-1])
    rows = [np.atleast_2d(array) for array in arrays.values()]
    if times is None:
        program = compile_discrete(formula, dt, until, semantics)
        result = discrete.evaluate(program, rows, batch, batch[1] if every_sample else 1)
    else:
        elapsed, queries = _elapsed_times(np.broadcast_to(times, batch), at)
        flat = [np.broadcast_to(row, batch).ravel() for row in rows]
        edges = np.arange(batch[0] + 1, dtype=np.int64) * batch[1]
        program = compile_continuous(formula, until, semantics)
        result = continuous.evaluate(program, flat, elapsed.ravel(), edges, queries if every_sample else queries[:, :1])
    index: Any = (slice(None) if len(shape) == 2 else 0, slice(None) if every_sample else 0)
    answer: Floats = result[index]
    return answer


def read_signals(
    formula: Formula, signals: Signals, t: ArrayLike | None
) -> tuple[dict[str, Floats], Floats | None, tuple[int, ...]]:
    """Check the signals that a formula uses, and the timestamps. Return both as arrays, with their common shape."""
    if not hasattr(signals, "keys"):
        raise SignalError("signals must map names to arrays, as in {'x': x}")
    known = list(signals.keys())
    arrays = {}
    # A formula without signals still takes its shape from one.
    for name in signal_names(formula) or known[:1]:
        if name not in known:
            raise SignalError(f"the formula uses the signal {name!r}, which is missing. {suggestion(name, known)}")
        arrays[name] = real_array(signals[name], f"signal {name!r}", SignalError)
    times = None if t is None else real_array(t, "t", SignalError)
    return arrays, times, _common_shape(arrays if times is None else {**arrays, "the timestamps": times})


def _common_shape(arrays: Mapping[str, Floats]) -> tuple[int, ...]:
    if not arrays:
        raise SignalError("give at least one signal, so that the trace has a length")
    shape = max((array.shape for array in arrays.values()), key=len)
    is_usable = len(shape) in (1, 2) and shape[-1] > 0
    if not is_usable or any(array.shape not in (shape, shape[-1:]) for array in arrays.values()):
        found = ", ".join(f"{name} is {array.shape}" for name, array in arrays.items())
        raise SignalError(f"signals must all be (episodes, samples) or (samples,), with at least one sample: {found}")
    return shape


def _elapsed_times(times: Floats, at: ArrayLike | None) -> tuple[Ints, Ints]:
    """Convert the timestamps and the times asked for to nanoseconds since each episode's start."""
    absolute = continuous.nanoseconds(times)
    elapsed = absolute - absolute[:, :1]
    if (np.diff(elapsed) <= 0).any():
        raise SignalError("the timestamps t must rise strictly; sort them and remove repeats")
    if at is None:
        return elapsed, elapsed
    queries = continuous.nanoseconds(real_array(at, "at", SignalError).reshape(1, -1)) - absolute[:, :1]
    if not queries.size or (np.diff(queries) < 0).any() or (queries < 0).any() or (queries > elapsed[:, -1:]).any():
        raise SignalError("`at` must be rising times between the first and the last timestamp")
    return elapsed, queries
