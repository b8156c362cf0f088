"""Each agent's intervals, and the gaps between agents. The bounds and their theorems are those of `risk.stats`."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from stlrisk.risk import Bounds, Ranking, compare, mean_bounds
from stlrisk.risk.arrays import Floats
from stlrisk.risk.stats.decisions import measure_bounds
from stlrisk.risk.stats.measures import check_range
from stlrisk.risk.stats.paired_var import share_for_intervals

from ...settings.config import RiskLevels
from ...shared.agents import Findings
from ...shared.comparison import Metric, Win
from ...shared.doubts import Doubt, Wins, doubted_episodes, surviving_wins, withhold_everything
from ...shared.verdict import Quantity
from ..decisions import decisions_table
from .doubts import ComparisonChecks
from .samples import AlignedSamples

MEAN = Quantity("mean")
_CHECKPOINTS_SHOWN = 3
_LEAST_ERRORS = 1.5  # standard errors; no smaller mean difference is proven at a delta of 0.05 or less


class Verdict(NamedTuple):
    """The wins by one metric and measure, and the pairs that get no verdict."""

    wins: list[Win]
    withheld: dict[frozenset[str], Doubt | None]  # each pair's own doubt, if it has one
    lost: set[str]  # the agents with a win that did not survive its worst reading


@dataclass
class Standings:
    """With probability 1 - delta, all wins and margins of one metric and measure hold together (Bonferroni)."""

    aligned: AlignedSamples
    metrics: Sequence[Metric]
    risk: RiskLevels
    findings: Findings
    doubts: ComparisonChecks
    _bounds: dict[object, Bounds] = field(default_factory=dict, init=False, repr=False)
    _verdicts: dict[object, Verdict] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def judged(self) -> list[str]:
        """The agents that may get a verdict."""
        return [name for name, sample in self.aligned.samples.items() if not sample.agent.is_training]

    @cached_property
    def general_doubts(self) -> list[Doubt]:
        return [*self.findings.doubts, *self.doubts.general]

    @cached_property
    def checkpoints(self) -> int:
        return sum(bool(sample.agent.checkpoint_of) for sample in self.aligned.samples.values())

    def quantities(self, metric: Metric) -> list[Quantity]:
        """List the measures of a metric, with the one that leads first."""
        if metric.is_rate:
            return [MEAN]
        levels = [Quantity("var", beta) for beta in self.risk.betas]
        return [MEAN, *(Quantity("cvar", beta) for beta in self.risk.betas), *levels] if metric.range else levels

    def bounds(self, name: str, metric: Metric, quantity: Quantity) -> Bounds:
        """An interval in the metric's units. Checkpoints share delta, so that it holds for one picked as the best."""
        agent = self.aligned.samples[name].agent
        shared = self.checkpoints if agent.checkpoint_of else 1
        cost = self._cost_bounds(name, metric, quantity, self.risk.delta / shared)
        if agent.is_training:
            low, high = metric.support or (-math.inf, math.inf)
            cost = Bounds(low, cost.estimate, high)
        return metric.in_own_units(cost)

    def best_first(self, metric: Metric) -> list[str]:
        """List the agents to show, by their estimates of the leading measure. A training shows its best few only."""
        lead = self.quantities(metric)[0]
        sign = -1 if metric.higher_is_better else 1
        shown = []
        seen: Counter[str | None] = Counter()
        for name in sorted(self.aligned.samples, key=lambda name: sign * self.bounds(name, metric, lead).estimate):
            training = self.aligned.samples[name].agent.checkpoint_of
            seen[training] += 1
            if training is None or seen[training] <= _CHECKPOINTS_SHOWN:
                shown.append(name)
        return shown

    def lead(self, a: str, b: str, metric: Metric, quantity: Quantity) -> Bounds:
        """Bound by how much `a` is better than `b`: on paired differences for a mean, else from both intervals."""
        if self.aligned.paired and quantity == MEAN:
            return self._paired_lead(self.differences(a, b, metric), metric)
        delta = self.risk.delta / len(self.judged)
        if self.aligned.paired and quantity.measure == "var" and quantity.beta:
            delta *= share_for_intervals(len(self.aligned.samples[a].units), quantity.beta, delta)
        own, other = (self._cost_bounds(name, metric, quantity, delta) for name in (a, b))
        return Bounds(other.lower - own.upper, other.estimate - own.estimate, other.upper - own.lower)

    def differences(self, a: str, b: str, metric: Metric) -> Floats:
        """By how much `a` is better than `b` on each unit. Two equal infinities are a tie."""
        own, other = self._costs(a, metric), self._costs(b, metric)
        return np.subtract(other, own, out=np.zeros(len(own)), where=own != other)

    def wins(self, metric: Metric, quantity: Quantity) -> list[Win]:
        return self.verdict(metric, quantity).wins

    def verdict(self, metric: Metric, quantity: Quantity) -> Verdict:
        key = metric.name, quantity
        if key not in self._verdicts:
            self._verdicts[key] = self._judge(metric, quantity)
        return self._verdicts[key]

    def _judge(self, metric: Metric, quantity: Quantity) -> Verdict:
        """Keep the wins that are comparable, rest on no few groups, and survive their worst reading."""
        if withhold_everything(self.general_doubts):
            return Verdict([], dict.fromkeys(map(frozenset, combinations(self.judged, 2))), set())
        withheld: dict[frozenset[str], Doubt | None] = {}
        for a, b in combinations(self.judged, 2):
            if doubt := self.doubts.incomparable(a, b, metric, is_tail=quantity != MEAN):
                withheld[frozenset((a, b))] = doubt
        wins = {}
        for win in self._find_wins(metric, quantity):
            pair = frozenset(win[:2])
            if doubt := withheld.get(pair) or self.doubts.dependence(win.winner, win.loser, metric):
                withheld[pair] = doubt
            else:
                wins[win.winner, win.loser] = win
        at_worst: dict[tuple[str, str], Win] = {}

        def wins_at_its_worst(name: str) -> Wins:
            found = self._at_its_worst(name, metric)._find_wins(metric, quantity)
            at_worst.update({(name, win.loser): win for win in found if win.winner == name})
            return frozenset(at_worst)

        surviving = surviving_wins(frozenset(wins), self.general_doubts, wins_at_its_worst)
        lost = wins.keys() - surviving
        kept = [at_worst.get(pair, win) for pair, win in wins.items() if pair in surviving]
        return Verdict(kept, withheld | dict.fromkeys(map(frozenset, lost)), {winner for winner, _ in lost})

    def _at_its_worst(self, name: str, metric: Metric) -> "Standings":
        sample = self.aligned.samples[name]
        doubted = doubted_episodes(self.general_doubts, name, len(sample.agent.crashed))
        samples = self.aligned.samples | {name: sample.with_worst(doubted, metric)}
        return replace(self, aligned=replace(self.aligned, samples=samples))

    def _lead_without_forfeit(self, winner: str, loser: str, metric: Metric, quantity: Quantity) -> float:
        """Bound the lead from below, with what the loser lacks as the best."""
        filled = self.aligned.samples[loser].filled[metric.name]
        width = metric.range[1] - metric.range[0] if metric.range else math.inf
        costs = self._costs(loser, metric)
        hopeful = (
            np.clip(costs - width * filled, *metric.support) if metric.support else np.where(filled, -width, costs)
        )
        if self.aligned.paired and quantity == MEAN:
            return self._paired_lead(hopeful - self._costs(winner, metric), metric).lower
        delta = self.risk.delta / len(self.judged)
        own = self._cost_bounds(winner, metric, quantity, delta)
        return measure_bounds(hopeful, *quantity, delta, metric.support).lower - own.upper

    def ranking(self, metric: Metric, quantity: Quantity) -> Ranking:
        return Ranking(tuple(self.judged), frozenset((win.winner, win.loser) for win in self.wins(metric, quantity)))

    def _find_wins(self, metric: Metric, quantity: Quantity) -> Iterator[Win]:
        by_test: frozenset[tuple[str, str]] = frozenset()
        if self.aligned.paired and quantity.measure == "var" and len(self.judged) > 1:
            costs = {name: self._costs(name, metric) for name in self.judged}
            by_test = compare(
                costs, "var", beta=quantity.beta, delta=self.risk.delta, support=metric.support, paired=True
            ).wins
        for a, b in combinations(self.judged, 2):
            if by_test.isdisjoint({(a, b), (b, a)}) and not self._may_differ(a, b, metric, quantity):
                continue
            lead = self.lead(a, b, metric, quantity)
            for winner, loser, margin in ((a, b, lead.lower), (b, a, -lead.upper)):
                if margin > 0 or (winner, loser) in by_test:
                    yield self._win(winner, loser, margin if margin > 0 else 0.0, metric, quantity)

    def _win(self, winner: str, loser: str, margin: float, metric: Metric, quantity: Quantity) -> Win:
        if not self.aligned.samples[loser].filled[metric.name].any():
            return Win(winner, loser, margin, False, margin)
        lead = self._lead_without_forfeit(winner, loser, metric, quantity)
        return Win(winner, loser, margin, not lead > 0, min(margin, lead) if lead > 0 else 0.0)

    def _may_differ(self, a: str, b: str, metric: Metric, quantity: Quantity) -> bool:
        """Tell cheaply whether a gap is worth bounding. A wrong "no" can only lose a win."""
        if not self.aligned.paired or quantity != MEAN:
            own, other = (self.bounds(name, metric, quantity) for name in (a, b))
            return own.upper < other.lower or other.upper < own.lower
        differences = self.differences(a, b, metric)
        return bool(self.risk.delta > 0.05 or abs(differences.sum()) > _LEAST_ERRORS * np.linalg.norm(differences))

    def _paired_lead(self, differences: Floats, metric: Metric) -> Bounds:
        low, high = check_range("range", metric.range or ())
        return mean_bounds(differences, self.risk.delta / math.comb(len(self.judged), 2), (low - high, high - low))

    def _costs(self, name: str, metric: Metric) -> Floats:
        return metric.costs(self.aligned.samples[name].values[metric.name])

    def _cost_bounds(self, name: str, metric: Metric, quantity: Quantity, delta: float) -> Bounds:
        key = name, metric.name, quantity, delta
        if key not in self._bounds:
            self._bounds[key] = measure_bounds(self._costs(name, metric), *quantity, delta, metric.support)
        return self._bounds[key]

    def _cells(self) -> list[tuple[Metric, Quantity]]:
        return [(metric, quantity) for metric in self.metrics for quantity in self.quantities(metric)]

    @cached_property
    def summary(self) -> pd.DataFrame:
        rows = [
            (name, metric.name, *quantity, *self.bounds(name, metric, quantity), len(sample.units))
            for name, sample in self.aligned.samples.items()
            for metric, quantity in self._cells()
        ]
        columns = ["controller", "metric", "measure", "beta", "lower", "estimate", "upper", "n"]
        return pd.DataFrame(rows, columns=columns).astype({"beta": float})

    @cached_property
    def decisions(self) -> pd.DataFrame:
        rankings = [(metric.name, *quantity, self.ranking(metric, quantity)) for metric, quantity in self._cells()]
        return decisions_table(self.aligned.samples, rankings, self.risk.delta)

    @cached_property
    def margins(self) -> pd.DataFrame:
        rows = [
            (metric.name, *quantity, *win) for metric, quantity in self._cells() for win in self.wins(metric, quantity)
        ]
        columns = ["metric", "measure", "beta", "better", "worse", "by_at_least", "rests_on_missing", "without_forfeit"]
        return pd.DataFrame(rows, columns=columns).astype({"beta": float})
