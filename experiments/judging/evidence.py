"""An analysis together with its traces, and the finished verdict and the examples that follow from the two."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from stlrisk.risk import satisfaction_bounds
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.view import View

from ..settings.specs import Spec
from ..shared.doubts import doubted_episodes
from ..shared.verdict import ControllerCounts, EpisodeVerdict, Examples, Signals, Tables, Verdict
from . import verdicts
from .analysis import Analysis
from .explanations import Case

Fetch = Callable[[str, Collection[Any]], dict[Any, dict[str, np.ndarray]]]
"""From a controller's name and some of its episodes to the signals of those that are at hand."""
_MOST_EPISODES = 100  # of each controller, in the sample that a page plots
_MOST_CRASHES = 30  # that are added to those
_WORST = 3  # episodes that are explained, for each controller and spec


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What was found in some traces, whether a simulator drove them or they are a user's logs."""

    analysis: Analysis
    origin: str  # what made the traces, as a phrase
    reading: str  # a sentence with the episodes, their duration, the time step and its unit
    notes: list[str]  # worth knowing, but no verdict is the weaker for them
    fetch: Fetch
    dt: float | None  # None in continuous time
    until: UntilKind | None
    view: View = field(default_factory=View)
    settings: dict[str, Any] | None = None  # of the run that drove the traces; None for logs
    can_crash: bool = True

    def verdict(self) -> Verdict:
        """Compute every bound and comparison, and word them. No trace is read."""
        analysis = self.analysis
        risk = analysis.table  # first, since it computes the bounds on every core
        specs = [verdicts.spec_verdict(analysis, spec) for spec in analysis.specs]
        return Verdict(
            origin=self.origin,
            reading=self.reading,
            delta=analysis.risk.delta,
            headline=analysis.headline,
            meaning=verdicts.meaning(analysis.headline),
            pairing=verdicts.pairing(analysis),
            controllers=[self._counts(name) for name in analysis.scores],
            can_crash=self.can_crash,
            specs=specs,
            is_in_doubt=any(line.startswith("No verdict:") for each in specs for line in each.warnings),
            notes=self.notes,
            settings=self.settings or {},
            tables=Tables(analysis.robustness, analysis.decisions, risk),
        )

    def _counts(self, name: str) -> ControllerCounts:
        crashed = self.analysis.scores[name].crashed
        on_every_spec = [doubt for doubt in self.analysis.doubts if doubt.spec is None]
        doubted = doubted_episodes(on_every_spec, name, len(crashed)) & ~crashed
        return ControllerCounts(
            name=name,
            episodes=len(crashed),
            crashes=int(crashed.sum()),
            doubted=int(doubted.sum()),
            crash_rate=satisfaction_bounds(crashed, self.analysis.delta_at(len(crashed))),
            is_withheld=name in self.analysis.withheld,
        )

    def examples(self) -> Examples:
        """Read the few episodes that a page plots, and explain the worst. Those that were not kept are left out."""
        analysis = self.analysis
        worst: dict[str, list[EpisodeVerdict]] = {spec.name: [] for spec in analysis.specs}
        sample = {}
        for name, scores in analysis.scores.items():
            worst_rows = np.array([scores.worst(column, _WORST) for column in range(len(analysis.specs))])
            first_crashes = scores.episodes[scores.crashed][:_MOST_CRASHES]
            the_very_worst = scores.episodes[worst_rows[:, 0]]
            plotted = set(np.concatenate([scores.episodes[:_MOST_EPISODES], first_crashes, the_very_worst]).tolist())
            fetched = self.fetch(name, plotted.union(scores.episodes[worst_rows.ravel()].tolist()))
            sample[name] = [signals for episode, signals in fetched.items() if episode in plotted]
            for column, (spec, rows) in enumerate(zip(analysis.specs, worst_rows, strict=True)):
                for episode, rho in zip(scores.episodes[rows].tolist(), scores.rho[rows, column].tolist(), strict=True):
                    if episode in fetched:
                        worst[spec.name].append(self._case(name, episode, spec, rho, fetched[episode].copy).verdict())
        return Examples(
            costs={spec.name: {name: analysis.sample(name, spec) for name in sample} for spec in analysis.specs},
            worst=worst,
            sample=sample,
            most_episodes=_MOST_EPISODES,
            most_crashes=_MOST_CRASHES,
            map=self.view.map,
        )

    def cases(self) -> Iterator[Case]:
        """Each episode under each spec."""
        for name, scores in self.analysis.scores.items():
            for episode, robustness in zip(scores.episodes.tolist(), scores.rho.tolist(), strict=True):
                for spec, rho in zip(self.analysis.specs, robustness, strict=True):
                    yield self._case(name, episode, spec, rho, partial(self._signals, name, episode))

    def _signals(self, name: str, episode: Any) -> Signals:
        return self.fetch(name, [episode])[episode]

    def _case(self, name: str, episode: Any, spec: Spec, rho: float, fetch: Callable[[], Signals]) -> Case:
        return Case(name, episode, spec, rho, fetch, self.dt, self.until, self.view)


def span(values: Collection[float], form: str = "g") -> str:
    """Word the range of some values, as in "3" or "2 to 5"."""
    return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))


def reading(counts: Collection[int], durations: Collection[float], step: str) -> str:
    """Word how many episodes were read, and how long. `counts` has each controller's number."""
    each = f" for each of {len(counts)} controllers" if len(counts) > 1 else ""
    noun = "episode" if max(counts) == 1 else "episodes"
    return f"Read {span(counts, 'd')} {noun}{each}, lasting {span(durations)} s, with {step}."
