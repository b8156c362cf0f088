"""The exact distribution of the cost on a finite state space: the paper's proposition on the PMF."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, Ints, real_array
from .errors import RiskError
from .stats.measures import Distribution, Support, check_probabilities, cost
from .stl.formula import Formula
from .stl.monitoring.horizon import future_length, past_length
from .stl.monitoring.monitor import Signals, robustness_signal
from .stl.monitoring.program import UntilKind
from .stl.syntax.parser import as_formula

MAX_OUTCOMES = 20_000_000
_CHUNK = 2**14
_Outcomes = tuple[Signals, Floats]  # signals with a row for each outcome, and the outcomes' probabilities


def exact_from_signals(
    formula: str | Formula,
    signals: Signals,
    probabilities: ArrayLike,
    *,
    dt: float = 1.0,
    at: int = 0,
    until: UntilKind = "strict",
    clip: Support | None = None,
) -> Distribution:
    """The distribution of minus robustness at sample `at`, when row i of `signals` has `probabilities[i]`.

    Each signal is (M, T), and the M probabilities sum to 1. `clip` is (low, high) for the robustness. `formula`, `dt`
    and `until` are as in `robustness`.

    >>> exact_from_signals("G[0,1] x > 0", {"x": [[1, 2], [3, -1]]}, [0.75, 0.25]).mean()
    -0.5
    """
    weights = real_array(probabilities, "the probabilities")
    weights = check_probabilities("the probabilities", weights, weights.size)
    return _cost_distribution(as_formula(formula), [(signals, weights)], dt, at, until, clip)


def exact_from_parameters(
    formula: str | Formula,
    parameters: Mapping[str, tuple[ArrayLike, ArrayLike]],
    signals: Signals | Callable[[dict[str, Floats]], Signals],
    *,
    dt: float = 1.0,
    at: int = 0,
    until: UntilKind = "strict",
    clip: Support | None = None,
    max_outcomes: int = MAX_OUTCOMES,
) -> Distribution:
    """The distribution of minus robustness over every combination of independent `parameters`.

    `signals` is either fixed (T,) signals, beside which each parameter is a constant signal, or a function from
    parameter values, each (M,), to (M, T) signals.

    `parameters` holds (values, probabilities) by name. More than `max_outcomes` combinations are refused. The other
    arguments are those of `exact_from_signals`.

    >>> exact_from_parameters("G[0,2] x < wall", {"wall": ([2, 4], [0.25, 0.75])}, {"x": [0, 1, 3]}).cdf(0)
    0.75
    """
    values = {name: real_array(pair[0], f"the values of {name!r}").ravel() for name, pair in parameters.items()}
    masses = [check_probabilities(f"the probabilities of {k!r}", parameters[k][1], len(v)) for k, v in values.items()]
    shape = tuple(map(len, masses))
    total = math.prod(shape)
    are_signals_usable = callable(signals) or (signals and not set(signals) & set(values))
    if not shape or not are_signals_usable:
        raise RiskError("give at least one parameter and at least one signal, all with different names")
    _check_size(total, max_outcomes)

    def build(chosen: dict[str, Floats]) -> Signals:
        if callable(signals):
            return signals(chosen)
        length = np.atleast_1d(next(iter(signals.values()))).shape[-1]
        return {**signals, **{name: np.repeat(v[:, None], length, axis=1) for name, v in chosen.items()}}

    def chunks() -> Iterator[_Outcomes]:
        for start in range(0, total, _CHUNK):
            index = np.unravel_index(np.arange(start, min(start + _CHUNK, total)), shape)
            chosen = {name: v[i] for (name, v), i in zip(values.items(), index, strict=True)}
            yield build(chosen), np.prod([mass[i] for mass, i in zip(masses, index, strict=True)], axis=0)

    return _cost_distribution(as_formula(formula), chunks(), dt, at, until, clip)


def exact_from_markov_chain(
    formula: str | Formula,
    states: Mapping[str, ArrayLike],
    initial: ArrayLike,
    transition: ArrayLike,
    *,
    dt: float = 1.0,
    at: int = 0,
    until: UntilKind = "strict",
    clip: Support | None = None,
    max_outcomes: int = MAX_OUTCOMES,
) -> Distribution:
    """The distribution of minus robustness over the possible paths of a Markov chain that starts at sample 0.

    Only the samples that the formula can read from `at` are enumerated, so its future windows must be bounded.
    `states` has each signal's (S,) values, `initial` the (S,) probabilities at sample 0, and row i of the (S, S)
    `transition` those of the state after i. The other arguments are those of `exact_from_parameters`.

    >>> exact_from_markov_chain("F[0,2] x > 0", {"x": [-1, 1]}, [1, 0], [[0.5, 0.5], [0, 1]]).cdf(0)
    0.75
    """
    tree = as_formula(formula)
    matrix = real_array(transition, "the transition matrix")
    values = {name: real_array(v, f"the states of {name!r}") for name, v in states.items()}
    size = len(matrix) if matrix.ndim == 2 else 0
    if not size or any(v.shape != (size,) for v in values.values()):
        raise RiskError("the transition matrix must be square, with one value of every signal for each of its rows")
    matrix = np.array([check_probabilities(f"row {i} of the transition matrix", r, size) for i, r in enumerate(matrix)])
    ahead = future_length(tree, dt)
    behind = int(min(past_length(tree, dt), _check_sample_index(at)))
    if ahead > 10_000:
        raise RiskError("exact computation needs a formula that looks at most 10,000 samples ahead; bound its windows")
    start = check_probabilities("the initial distribution", initial, size) @ np.linalg.matrix_power(matrix, at - behind)
    length = behind + 1 + int(ahead)
    count = (start > 0).astype(np.float64)  # of the paths that end in each state
    for _ in range(length):
        _check_size(count.sum(), max_outcomes)
        count = count @ (matrix > 0)
    paths = _paths(start, matrix, length)
    chunks = (({name: by_state[visited] for name, by_state in values.items()}, mass) for visited, mass in paths)
    return _cost_distribution(tree, chunks, dt, behind, until, clip)


def _paths(start: Floats, matrix: Floats, length: int) -> Iterator[tuple[Ints, Floats]]:
    """Yield every path of states that has positive probability, with that probability: depth first, in chunks."""
    first = np.flatnonzero(start)
    stack = [(first[:, None], start[first])]
    most = max(1, min(_CHUNK, 2**22 // length) // int((matrix > 0).sum(axis=1).max()))
    while stack:
        paths, mass = stack.pop()
        if paths.shape[1] == length:
            yield paths, mass
        elif len(paths) > most:
            stack.extend((paths[i : i + most], mass[i : i + most]) for i in range(0, len(paths), most))
        else:
            row, state = np.nonzero(matrix[paths[:, -1]])
            stack.append((np.column_stack([paths[row], state]), mass[row] * matrix[paths[row, -1], state]))


def _check_size(outcomes: float, limit: int) -> None:
    if outcomes > limit:
        raise RiskError(
            f"there are at least {int(outcomes):,} outcomes and the limit is {limit:,}; "
            "use a coarser model, raise max_outcomes, or sample and use var_bounds"
        )


def _check_sample_index(at: int) -> int:
    if not isinstance(at, int | np.integer) or at < 0:
        raise RiskError(f"`at` must be a sample number, 0 or more, not {at!r}")
    return at


def _cost_distribution(
    formula: Formula, chunks: Iterable[_Outcomes], dt: float, at: int, until: UntilKind, clip: Support | None
) -> Distribution:
    ahead = future_length(formula, dt)
    needed = _check_sample_index(at) + 1 + (ahead if ahead < math.inf else 0)
    values = []
    masses = []
    for signals, weights in chunks:
        rho = np.atleast_2d(robustness_signal(formula, signals, dt, until))
        if rho.shape[1] < needed:
            raise RiskError(f"the formula needs {needed} samples and the signals have {rho.shape[1]}; lengthen them")
        if len(rho) not in (1, len(weights)):
            raise RiskError(f"there are {len(rho)} signals for {len(weights)} probabilities; give one for each")
        distinct, index = np.unique(cost(np.broadcast_to(rho[:, at], weights.shape), clip), return_inverse=True)
        values.append(distinct)
        masses.append(np.bincount(index, weights))
    return Distribution.of(np.concatenate(values), np.concatenate(masses))
