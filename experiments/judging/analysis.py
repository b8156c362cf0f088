"""Scores to intervals and decisions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from stlrisk.risk import Bounds, Looks, Ranking, compare, episodes_needed
from stlrisk.risk.arrays import Floats
from stlrisk.risk.stats.bounds import Method
from stlrisk.risk.stats.decisions import Measure, measure_bounds

from ..settings.config import RiskLevels
from ..settings.specs import Spec
from .scores import Scores

METHODS: tuple[Method, ...] = ("tight", "paper")
RISK_COLUMNS = ["controller", "spec", "measure", "beta", "method", "lower", "estimate", "upper", "n", "delta"]


class Quantity(NamedTuple):
    measure: Measure
    beta: float | None = None

    def __str__(self) -> str:
        name = {"var": "VaR", "cvar": "CVaR"}.get(self.measure, self.measure)
        return name if self.beta is None else f"{name} {self.beta:g}"


def certificate(bounds: Bounds) -> str:
    return "safe" if bounds.upper < 0 else "unsafe" if bounds.lower > 0 else "undecided"


@dataclass
class Analysis:
    specs: Sequence[Spec]
    scores: dict[str, Scores]
    risk: RiskLevels
    paired: bool
    looks: Looks | None = None  # the plan, if the run could stop early
    _bounds: dict[object, Bounds] = field(default_factory=dict, repr=False)
    _rankings: dict[object, Ranking] = field(default_factory=dict, repr=False)

    @property
    def headline(self) -> Quantity:
        return Quantity("var", self.risk.betas[0])

    def delta_at(self, n: int) -> float:
        return self.looks.delta_at(n) if self.looks else self.risk.delta

    def quantities(self, spec: Spec) -> list[Quantity]:
        levels = [Quantity("var", beta) for beta in self.risk.betas]
        if spec.clip:
            levels += [*(Quantity("cvar", beta) for beta in self.risk.betas), Quantity("mean")]
        return [*levels, Quantity("satisfied")]

    def sample(self, name: str, spec: Spec, measure: Measure = "var") -> Floats:
        scores, column = self.scores[name], self.specs.index(spec)
        return scores.satisfied[:, column].astype(np.float64) if measure == "satisfied" else scores.costs(column, spec)

    def bounds(self, name: str, spec: Spec, quantity: Quantity, method: Method = "tight", shared: int = 1) -> Bounds:
        """One interval, with delta divided among `shared` statements."""
        key = name, spec.name, quantity, method, shared
        if key not in self._bounds:
            z = self.sample(name, spec, quantity.measure)
            self._bounds[key] = measure_bounds(z, *quantity, self.delta_at(len(z)) / shared, spec.support, method)
        return self._bounds[key]

    def ranking(self, spec: Spec, quantity: Quantity) -> Ranking:
        key = spec.name, quantity
        if key not in self._rankings:
            samples = {name: self.sample(name, spec, quantity.measure) for name in self.scores}
            self._rankings[key] = compare(
                samples, quantity.measure, beta=quantity.beta, delta=self.delta_at, support=spec.support,
                paired=self.paired,
            )  # fmt: skip
        return self._rankings[key]

    def verdict(self, spec: Spec, quantity: Quantity) -> str:
        ranking = self.ranking(spec, quantity)
        if len(self.scores) == 1:
            return "one controller, so nothing to compare"
        if not ranking.wins:
            return "undecided"
        return f"{ranking.best} is least risky" if ranking.best else f"undecided among {', '.join(ranking.unbeaten)}"

    def _cells(self) -> Iterator[tuple[Spec, Quantity]]:
        return ((spec, quantity) for spec in self.specs for quantity in self.quantities(spec))

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = [
            (name, spec.name, *q, method, *self.bounds(name, spec, q, method), len(scores), self.risk.delta)
            for name, scores in self.scores.items()
            for spec, q in self._cells()
            for method in METHODS
        ]
        return pd.DataFrame(rows, columns=RISK_COLUMNS).astype({"beta": float})

    @cached_property
    def decisions(self) -> pd.DataFrame:
        rows = []
        for spec, quantity in self._cells():
            for a, b in combinations(self.scores, 2):
                less, more = (self.ranking(spec, quantity).less_risky(*pair) for pair in ((a, b), (b, a)))
                verdict = "less_risky" if less else "more_risky" if more else "undecided"
                rows.append((spec.name, *quantity, a, verdict, b, self.risk.delta))
        columns = ["spec", "measure", "beta", "controller", "verdict", "other", "delta"]
        return pd.DataFrame(rows, columns=columns).astype({"beta": float})

    def notes(self) -> list[str]:
        notes = []
        if unclipped := [spec.name for spec in self.specs if spec.clip is None]:
            notes.append(
                f"CVaR and the mean need a range for robustness, and {', '.join(unclipped)} has none; add "
                "clip=[low,high], chosen before you look at the data."
            )
        fewest = min(map(len, self.scores.values()))
        for method, whose in zip(METHODS, ("tight", "paper's"), strict=True):
            needs = {beta: episodes_needed(beta, self.delta_at(fewest), method) for beta in self.risk.betas}
            if short := [f"{n} episodes at {beta:g}" for beta, n in needs.items() if n > fewest]:
                notes.append(
                    f"The {whose} upper bound on VaR needs {', '.join(short)}. With {fewest} it is the top of the "
                    "cost's range."
                )
        if self.looks:
            notes.append("The run could stop early, so delta is spread over its planned looks and intervals are wider.")
        return notes
