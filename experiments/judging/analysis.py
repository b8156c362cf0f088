"""Turns episodes' scores into confidence intervals on risk, and into rankings of the controllers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Literal

import numpy as np
import pandas as pd

from stlrisk.risk import Bounds, Looks, Ranking, compare, episodes_needed
from stlrisk.risk.arrays import Floats, in_threads
from stlrisk.risk.stats.bounds import Method
from stlrisk.risk.stats.decisions import Measure, measure_bounds

from ..settings.config import RiskLevels
from ..settings.specs import Spec
from ..shared.doubts import Caveat, Doubt, Wins, doubted_episodes, surviving_wins
from ..shared.manifest import Methods
from ..shared.scores import Scores
from ..shared.verdict import Quantity
from .decisions import decisions_table

METHODS: tuple[Method, ...] = ("tight", "paper")
RISK_COLUMNS = ["controller", "spec", "measure", "beta", "method", "lower", "estimate", "upper", "n", "delta"]

Reading = Literal["tables", "best", "worst"]
"""How doubted episodes count: as the tables have them, as no failures, or as the worst."""


@dataclass(frozen=True)
class Stopping:
    """How a run may end early."""

    rule: Literal["safe", "best"]
    spec: str
    quantity: Quantity
    looks: Looks
    shared: int = 1  # the statements of its sweep, among which delta is divided


@dataclass
class Analysis:
    specs: Sequence[Spec]
    scores: dict[str, Scores]
    risk: RiskLevels
    paired: bool
    stopping: Stopping | None = None
    caveats: Sequence[Caveat] = ()
    doubts: Sequence[Doubt] = ()
    hopeful: Mapping[str, Scores] = field(default_factory=dict)  # if no doubted episode failed, where `scores` differ
    early_ends: Mapping[str, int] = field(default_factory=dict)  # how many of each one's episodes, beside its crashes
    withheld: Mapping[str, str] = field(default_factory=dict)  # why a controller's episodes are not independent
    methods: Methods = field(default_factory=Methods)
    _bounds: dict[object, Bounds] = field(default_factory=dict, init=False, repr=False)
    _rankings: dict[object, Ranking] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.caveats = [*self.caveats, *_inverted_levels(self.risk)]

    @property
    def headline(self) -> Quantity:
        return Quantity("var", self.risk.betas[0])

    def delta_at(self, n: int) -> float:
        return self.stopping.looks.delta_at(n) if self.stopping else self.risk.delta

    def quantities(self, spec: Spec) -> list[Quantity]:
        levels = [Quantity("var", beta) for beta in self.risk.betas]
        if spec.clip:
            levels += [*(Quantity("cvar", beta) for beta in self.risk.betas), Quantity("mean")]
        return [*levels, Quantity("satisfied")]

    def doubts_on(self, spec: Spec) -> list[Doubt]:
        return [doubt for doubt in self.doubts if doubt.spec in (None, spec.name)]

    def scores_of(self, name: str, spec: Spec, reading: Reading) -> Scores:
        """A controller's scores under a reading of the doubts on this spec."""
        scores = self.scores[name]
        if reading == "worst":
            return scores.failing(doubted_episodes(self.doubts_on(spec), name, len(scores))[:, None])
        return self.hopeful.get(name, scores) if reading == "best" else scores

    def _in_effect(self, name: str, spec: Spec, reading: Reading) -> Reading:
        """Without a doubt there is only one reading, which need not be computed three times."""
        is_doubted = any(doubt.episodes and doubt.marks(name) for doubt in self.doubts_on(spec))
        return reading if is_doubted and (reading == "worst" or name in self.hopeful) else "tables"

    def sample(self, name: str, spec: Spec, measure: Measure = "var", reading: Reading = "tables") -> Floats:
        scores = self.scores_of(name, spec, self._in_effect(name, spec, reading))
        column = self.specs.index(spec)
        return scores.satisfied[:, column].astype(np.float64) if measure == "satisfied" else scores.costs(column, spec)

    def bounds(
        self,
        name: str,
        spec: Spec,
        quantity: Quantity,
        method: Method = "tight",
        shared: int = 1,
        reading: Reading = "tables",
    ) -> Bounds:
        """Bound a controller's risk, with delta divided among `shared` statements. If withheld, by the whole range."""
        key = name, spec.name, quantity, method, shared, self._in_effect(name, spec, reading)
        if key not in self._bounds:
            z = self.sample(name, spec, quantity.measure, reading)
            in_force = self.methods.bounds if method == "tight" else method
            bounds = measure_bounds(z, *quantity, self.delta_at(len(z)) / shared, spec.support, in_force)
            if name in self.withheld:
                low, high = (0.0, 1.0) if quantity.measure == "satisfied" else spec.support or (-math.inf, math.inf)
                bounds = Bounds(low, bounds.estimate, high)
            self._bounds[key] = bounds
        return self._bounds[key]

    def ranking(self, spec: Spec, quantity: Quantity, shared: int = 1) -> Ranking:
        """Rank by the wins that survive every doubt, with delta divided among `shared` such rankings."""
        wins = surviving_wins(
            self.ranking_if(spec, quantity, shared).wins,
            self.doubts_on(spec),
            lambda winner: self.ranking_if(spec, quantity, shared, at_its_worst=winner).wins,
        )
        return Ranking(tuple(self.scores), wins)

    def ranking_if(self, spec: Spec, quantity: Quantity, shared: int = 1, at_its_worst: str | None = None) -> Ranking:
        """Rank the controllers as if no doubted episode had failed, except those of the one that is `at_its_worst`."""
        key = spec.name, quantity, shared, at_its_worst
        if key not in self._rankings:
            ranking = Ranking(tuple(self.scores), frozenset())
            for n in self._looks_that_count(spec, quantity):
                ranking = _with_wins(ranking, self._wins(spec, quantity, n, shared, at_its_worst))
            self._rankings[key] = ranking
        return self._rankings[key]

    def _looks_that_count(self, spec: Spec, quantity: Quantity) -> list[int]:
        """List the sample sizes to compare at. With `stop=best` a win at any look stands, since all hold together."""
        most = max(map(len, self.scores.values()))
        stopping = self.stopping
        if stopping and (stopping.rule, stopping.spec, stopping.quantity) == ("best", spec.name, quantity):
            return stopping.looks.sizes(most)
        return [most]

    def _wins(self, spec: Spec, quantity: Quantity, n: int, shared: int, at_its_worst: str | None) -> Wins:
        readings: dict[str, Reading] = {
            name: "worst" if name == at_its_worst else "best" for name in self.scores if name not in self.withheld
        }
        return compare(
            {name: self.sample(name, spec, quantity.measure, reading)[:n] for name, reading in readings.items()},
            quantity.measure,
            beta=quantity.beta,
            delta=lambda count: self.delta_at(count) / shared,
            support=spec.support,
            paired=self.paired and (self.methods.pairs_var or quantity.measure != "var"),
            method=self.methods.bounds,
        ).wins

    def _cells(self) -> Iterator[tuple[Spec, Quantity]]:
        return ((spec, quantity) for spec in self.specs for quantity in self.quantities(spec))

    @property
    def _work(self) -> int:
        """Roughly the operations that `table` takes."""
        episodes = max(map(len, self.scores.values()))
        return episodes * len(self.scores) * len(list(self._cells())) * len(METHODS)

    @cached_property
    def table(self) -> pd.DataFrame:
        wanted = [(name, spec, q, method) for name in self.scores for spec, q in self._cells() for method in METHODS]

        def rows(start: int, stop: int) -> list[tuple[object, ...]]:
            return [
                (name, spec.name, *q, method, *self.bounds(name, spec, q, method), len(self.scores[name]), delta)
                for name, spec, q, method in wanted[start:stop]
            ]

        delta = self.risk.delta
        parts = in_threads(rows, len(wanted), self._work)
        return pd.DataFrame(chain(*parts), columns=RISK_COLUMNS).astype({"beta": float})

    @cached_property
    def decisions(self) -> pd.DataFrame:
        cells = self._cells() if len(self.scores) > 1 else []
        rankings = [(spec.name, *quantity, self.ranking(spec, quantity)) for spec, quantity in cells]
        return decisions_table(self.scores, rankings, self.risk.delta)

    @property
    def robustness(self) -> pd.DataFrame:
        """Make a row for each controller, episode and spec. Names are categories, which are quicker to write."""
        controllers = pd.Categorical(list(self.scores))
        specs = pd.Categorical([spec.name for spec in self.specs])
        parts = []
        for index, scores in enumerate(self.scores.values()):
            columns = {
                "controller": controllers[np.full(scores.rho.size, index)],
                "episode": np.repeat(scores.episodes, len(specs)),
                "spec": specs[np.tile(np.arange(len(specs)), len(scores))],
                "robustness": scores.rho.ravel(),
                "satisfied": scores.satisfied.ravel(),
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts)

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
        if self.stopping:
            notes.append("The run could stop early, so delta is spread over its planned looks and intervals are wider.")
            most = max(map(len, self.scores.values()))
            if (planned := self.stopping.looks.next_planned(most)) != most:
                notes.append(
                    f"The run was extended to {most} episodes, which is no planned look and so gets little of delta. "
                    f"episodes={planned} gives narrower intervals."
                )
        return notes


def _inverted_levels(risk: RiskLevels) -> Iterator[Caveat]:
    """Warn of a level that looks like one minus what was meant, since it makes a certificate nearly empty."""
    if risk.delta > 0.5:
        yield Caveat(
            f"risk.delta={risk.delta:g} is the chance that an interval misses, so these verdicts show little. For a "
            f"confidence of {risk.delta:g}, use risk.delta={1 - risk.delta:.10g}."
        )
    if (beta := risk.betas[0]) < 0.5:
        yield Caveat(
            f"At the level {beta:g}, a controller that fails in most episodes can be certified safe. To allow failures "
            f"in a share {beta:g} of episodes, use risk.betas=[{1 - beta:.10g}]."
        )


def _with_wins(so_far: Ranking, wins: Wins) -> Ranking:
    """Add a look's wins. A beaten controller cannot beat an unbeaten one, so one always stays unbeaten."""
    unbeaten = set(so_far.unbeaten)
    kept = {(a, b) for a, b in wins if (a in unbeaten or b not in unbeaten) and not so_far.less_risky(b, a)}
    return Ranking(so_far.names, so_far.wins | kept)
