"""What a search for failures found, in words and as a table. None of it is a certificate."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stlrisk.risk import Bounds, satisfaction_bounds
from stlrisk.risk.rare.finding import Finding
from stlrisk.sim.view import Plot

from ..settings.specs import Spec
from ..shared.scores import Scores
from ..shared.verdict import EpisodeVerdict, FailureChance, SearchVerdict
from . import verdicts
from .analysis import Analysis
from .evidence import span
from .explanations import Case, episode_table
from .runs import Run, durations
from .spec_fit import duration_of

_CAUTION = (
    "These are estimates, not certificates: a search can miss a failure that nothing leads towards. "
    "Only the bound from the plain episodes is proven."
)


@dataclass(frozen=True, kw_only=True)
class Searched:
    """The search of one controller under one spec."""

    controller: str
    spec: Spec
    finding: Finding
    noise_plots: list[Plot]  # what its failures' random numbers have in common
    plain: Scores | None  # of its plain episodes; the first method of search did not keep them
    is_steered: bool  # false if the search could choose only seeds
    delta: float
    withheld: str | None  # why its episodes are not independent
    doubted: int = 0  # how many of the plain episodes passed, but may have been failures
    ended_early: int = 0  # of the plain episodes

    def judged_by(self, analysis: Analysis) -> "Searched":
        """Take in what an analysis of the plain episodes has settled, and what it leaves in doubt."""
        plain = analysis.scores[self.controller]
        at_worst = analysis.scores_of(self.controller, self.spec, "worst")
        doubted = int(plain.satisfied.sum() - at_worst.satisfied.sum())
        return replace(self, plain=plain, doubted=doubted, ended_early=analysis.early_ends.get(self.controller, 0))

    @property
    def _failures(self) -> int:
        """Among the plain episodes, with those that a key has made failures since the search scored them."""
        return int((self.finding.plain < 0).sum() if self.plain is None else (~self.plain.satisfied).sum())

    def _plain_bounds(self, failures: int) -> Bounds:
        return satisfaction_bounds(np.arange(len(self.finding.plain)) < failures, self.delta)

    @property
    def is_in_doubt(self) -> bool:
        """Whether the plain episodes would fail more often than the estimate allows, if the doubted ones all failed."""
        at_worst = (self._failures + self.doubted) / len(self.finding.plain)
        return bool(self.doubted) and (self.interval is None or at_worst > self.interval.upper)

    @property
    def interval(self) -> Bounds | None:
        """The estimate, and its two ends. If a key has changed what fails, only the plain episodes count."""
        bounds = self.finding.interval(self.delta)
        if self._failures != (self.finding.plain < 0).sum():
            bounds = self._plain_bounds(self._failures) if self._failures else None
        return None if self.withheld else bounds

    @property
    def closest(self) -> float:
        """The least robustness that was met. A score differs from it only in giving zero a sign."""
        score = float(self.finding.closest.scores[0])
        return 0.0 if abs(score) < 1e-300 else score

    @property
    def proven(self) -> float:
        """An upper bound on the chance of failure from the plain episodes alone (Clopper and Pearson).

        Doubted episodes count as failures, so that it holds either way.
        """
        return 1.0 if self.withheld else self._plain_bounds(self._failures + self.doubted).upper

    def chance(self, failures: Sequence[EpisodeVerdict]) -> FailureChance:
        """Give the finished numbers and words, with those of all the kept `failures` that this search found."""
        own = self.controller, self.spec.name
        return FailureChance(
            controller=self.controller,
            spec=self.spec,
            outcome=self._outcome(),
            proof=self._proof(),
            estimate=self.interval,
            proven=self.proven,
            closest=self.closest,
            episodes=self.finding.spent,
            plain_episodes=len(self.finding.plain),
            curve=None if self.withheld or self.is_in_doubt else self.finding.curve,
            noise_plots=self.noise_plots,
            failures=[each for each in failures if (each.controller, each.spec.name) == own],
        )

    def _outcome(self) -> str:
        if self.withheld or self.is_in_doubt:
            return "no estimate; see below"
        if self.interval:
            lower, estimate, upper = self.interval
            rate = f"in about {estimate:.0%} of" if estimate > 0.1 else f"about once in {_rounded(1 / estimate)}"
            return f"fails {rate} episodes ({estimate:.2g}; {lower:.2g} to {upper:.2g})"
        if self.finding.failures.scores.size:
            return "fails, but too rarely to estimate with this budget; raise episodes"
        return f"no failure found; the closest had robustness {self.closest:.3g}"

    def _proof(self) -> str:
        plain = self.finding.plain
        step = 10.0 ** (math.floor(math.log10(self.proven)) - 1)
        rounded_up = math.ceil(self.proven / step - 1e-9) * step
        failures = "1 failure" if self._failures == 1 else f"{self._failures} failures"
        doubted = f" and {self.doubted} doubted" if self.doubted else ""
        return f"at most {rounded_up:.2g}, from {failures}{doubted} in {len(plain)}"

    def warnings(self) -> Iterator[str]:
        """What only a search can warn of. A run names crashes in its verdict, which a search does not have."""
        if self.plain and (mishaps := verdicts.mishaps(self.plain.crashed.sum(), self.ended_early, len(self.plain))):
            yield f"In the plain part of its search of {self.spec.name}, {self.controller} {mishaps}."
        if not self.is_steered:
            yield (
                "The search can choose only this simulator's seed, so it is plain sampling, and finds no failure that "
                "a run of the same size would not."
            )
        if self.finding.is_incomplete and not self.withheld:
            yield (
                f"The search of {self.controller} could not follow every way to fail {self.spec.name} far enough, so "
                "only the proven bound limits the chance from above. Raise episodes, or search the spec's parts apart."
            )


def judged_as_a_run(analysis: Analysis, searches: Sequence[Searched]) -> tuple[list[Searched], list[str]]:
    """Apply a run's doubts to the searches of an analysis's one spec. Also return all that a run would warn of."""
    (spec,) = analysis.specs
    judged = [each.judged_by(analysis) if each.plain else each for each in searches]
    lines = verdicts.warnings(analysis, spec, [each.controller for each in judged if each.is_in_doubt])
    lines += [f"No verdict for {each.controller}: {each.withheld}" for each in judged if each.withheld]
    return judged, lines


def judge_search(run: Run, searches: Sequence[Searched], kept: Sequence[Case], warnings: list[str]) -> SearchVerdict:
    """Finish the verdict on searches that `judged_as_a_run` has given with these `warnings`.

    The episodes that were `kept` are a search's failures, or else its closest episode.
    """
    failed = {(each.controller, each.spec.name) for each in searches if each.finding.failures.scores.size}
    failures = [case.verdict() for case in kept if (case.controller, case.spec.name) in failed]
    closest = [case for case in kept if (case.controller, case.spec.name) not in failed]
    own_warnings = [*(text for each in searches for text in each.warnings()), *_weak_points(closest)]
    chances = [each.chance(failures) for each in searches]
    spent = max(each.episodes for each in chances)
    plain = [each.plain for each in searches if each.plain]
    seconds = span(durations(plain, run.layout) or [duration_of(run.layout) or 0])
    return SearchVerdict(
        origin=run.origin,
        reading=f"Each search drove up to {spent} episodes of {seconds} s, at a step of {run.layout.dt:g} s.",
        delta=searches[0].delta,
        chances=chances,
        key_signals=run.view.key_signals,
        warnings=[*warnings, *(f"Warning: {text}" for text in dict.fromkeys(own_warnings))],
        caution=_CAUTION,
        table=_table(chances),
        failures=episode_table(failures),
    )


def _weak_points(closest: Iterable[Case]) -> Iterator[str]:
    """What weakens "no failure found", from the closest episode of each such search."""
    for case in closest:
        episode = f"The closest episode of {case.controller}"
        if case.is_vacuous:
            yield f"{episode} satisfies {case.spec.name} only because its premise never held."
        if case.crash_time is not None:
            yield f"{episode} crashed at t = {case.crash_time:g} s, past {case.spec.name}'s horizon."


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.12g}"


def _table(chances: Sequence[FailureChance]) -> pd.DataFrame:
    """The table of stress.csv. Without a failure there is no probability, and its three cells are empty."""
    rows = []
    for each in chances:
        lower, estimate, upper = each.estimate or [math.nan] * 3
        rows.append((each.controller, each.spec.name, estimate, lower, upper, each.closest, each.episodes, each.proven))
    columns = ["controller", "spec", "estimate", "lower", "upper", "closest", "episodes", "proven_upper"]
    return pd.DataFrame(rows, columns=columns)
