"""Ranks systems by risk, declaring one less risky than another only where the evidence supports it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import RiskError, suggestion
from . import paired_var
from .bounds import Bounds, Method, cvar_bounds, mean_bounds, satisfaction_bounds, var_bounds
from .measures import Support, check_level, check_range, check_sample

Measure = Literal["var", "cvar", "mean", "satisfied"]


def measure_bounds(
    z: ArrayLike, measure: Measure, beta: float | None, delta: float, support: Support | None, method: Method = "tight"
) -> Bounds:
    """Compute the confidence interval of the named measure. For `satisfied`, `z` holds the Boolean outcomes."""
    if measure not in get_args(Measure):
        raise RiskError(f"unknown measure {measure!r}. {suggestion(str(measure), get_args(Measure))}")
    if measure == "satisfied":
        return satisfaction_bounds(z, delta)
    if measure == "mean":
        return mean_bounds(z, delta, support, method)
    return (var_bounds if measure == "var" else cvar_bounds)(z, _risk_level(measure, beta), delta, support, method)


def _risk_level(measure: Measure, beta: float | None) -> float:
    if beta is None:
        raise RiskError(f"{measure} needs a risk level; give beta")
    return check_level("beta", beta)


@dataclass(frozen=True)
class Ranking:
    """The result of a comparison. `wins` holds each (A, B) where A is shown less risky. Other pairs are undecided.

    >>> Ranking(("a", "b", "c"), frozenset({("a", "b")})).unbeaten
    ('a', 'c')
    """

    names: tuple[str, ...]
    wins: frozenset[tuple[str, str]]

    def less_risky(self, a: str, b: str) -> bool:
        return (a, b) in self.wins

    @property
    def unbeaten(self) -> tuple[str, ...]:
        """The systems that no other is shown to beat. Any of them may be the least risky."""
        losers = {loser for _, loser in self.wins}
        return tuple(name for name in self.names if name not in losers)

    @property
    def best(self) -> str | None:
        """The least risky, if every other is beaten."""
        return self.unbeaten[0] if len(self.unbeaten) == 1 else None


def compare(
    samples: Mapping[str, ArrayLike],
    measure: Measure,
    *,
    delta: float | Callable[[int], float],
    beta: float | None = None,
    support: Support | None = None,
    paired: bool = False,
    method: Method = "tight",
) -> Ranking:
    """Compare every pair. With probability 1 - delta, all the wins are true together, by Bonferroni's inequality.

    In general a win needs disjoint intervals, each at delta over the number of systems. With `paired`, the mean and
    the satisfaction rate use the differences, at delta over the number of pairs: Gaffke's interval, and McNemar's exact
    test. VaR uses McNemar's test at every threshold where two intervals overlap, which is valid by Berger and Boos's
    lemma. CVaR never uses the pairing. After early stopping, pass `Looks.delta_at` as `delta`.

    Args:
        samples: each system's (N,) costs, or for `satisfied` its outcomes.
        measure: "var", "cvar", "mean" or "satisfied".
        delta: the probability that any win is wrong, or a function from N to that.
        beta: the risk level, for VaR and CVaR.
        support: the range of the cost, for CVaR and the mean.
        paired: whether sample i of every system comes from the same episode.
        method: "tight", or "band" for CVaR as in `cvar_bounds`.

    >>> z = np.linspace(0, 1, 1000)
    >>> compare({"a": z, "b": z + 0.2}, "var", beta=0.85, delta=0.01).best
    'a'
    """
    costs = {name: check_sample(z) for name, z in samples.items()}
    pairs = list(combinations(costs, 2))

    def delta_at(n: int) -> float:
        return check_level("delta", delta(n) if callable(delta) else delta)

    if method == "paper":
        raise RiskError("the paper's CVaR interval does not hold on both sides at once; compare with method='tight'")
    if paired and measure == "var":
        return Ranking(tuple(costs), _paired_var_wins(costs, _risk_level(measure, beta), delta_at, support))
    if paired and measure in ("mean", "satisfied"):
        for z in costs.values():
            measure_bounds(z, measure, beta, delta_at(len(z)), support, "paper")  # checks the arguments
        signs = {}
        for a, b in pairs:
            n = min(len(costs[a]), len(costs[b]))
            signs[a, b] = _paired_sign(costs[a][:n] - costs[b][:n], measure, delta_at(n) / len(pairs), support)
    else:
        bounds = {
            name: measure_bounds(z, measure, beta, delta_at(len(z)) / len(costs), support, method)
            for name, z in costs.items()
        }
        signs = {(a, b): _order(bounds[a], bounds[b]) for a, b in pairs}
    better = 1 if measure == "satisfied" else -1
    wins = ((a, b) if sign == better else (b, a) for (a, b), sign in signs.items() if sign)
    return Ranking(tuple(costs), frozenset(wins))


def _paired_var_wins(
    costs: dict[str, Floats], beta: float, delta_at: Callable[[int], float], support: Support | None
) -> frozenset[tuple[str, str]]:
    """Find the wins by VaR on paired episodes. `delta_at(n)` is split between intervals and each pair's test."""
    pairs = list(permutations(costs, 2))

    def interval_delta(n: int) -> float:
        return delta_at(n) * paired_var.share_for_intervals(n, beta, delta_at(n) / len(costs))

    bounds = {name: var_bounds(z, beta, interval_delta(len(z)) / len(costs), support) for name, z in costs.items()}

    def beats(a: str, b: str) -> bool:
        n = min(len(costs[a]), len(costs[b]))
        if bounds[a].upper < bounds[b].lower:
            return True
        p_value = paired_var.largest_p_value(costs[a][:n], costs[b][:n], bounds[b].lower, bounds[a].upper)
        return p_value < (delta_at(n) - interval_delta(n)) / len(pairs)

    wins = {pair for pair in pairs if beats(*pair)}
    return frozenset((a, b) for a, b in wins if (b, a) not in wins)


def _paired_sign(difference: Floats, measure: Measure, delta: float, support: Support | None) -> int:
    """Decide the sign of the expected difference between paired results: 1, -1, or 0 if undecided."""
    if not np.any(difference):
        return 0
    if measure == "satisfied":
        share_won = satisfaction_bounds(difference[difference != 0] > 0, delta)
        return _order(share_won, Bounds(0.5, 0.5, 0.5))
    low, high = check_range("support", support or ())
    mean = mean_bounds(difference, delta, (low - high, high - low))
    return _order(mean, Bounds(0.0, 0.0, 0.0))


def _order(a: Bounds, b: Bounds) -> int:
    """1 if `a` lies wholly above `b`, -1 if wholly below, and 0 if they meet."""
    if a.lower > b.upper:
        return 1
    return -1 if a.upper < b.lower else 0
