"""Judges the episodes that a simulator drove, together with all that their manifest says of them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Protocol

import numpy as np

from stlrisk.risk import Looks
from stlrisk.risk.arrays import Bools
from stlrisk.sim.simulator import Flaw, FlawKind, TraceLayout
from stlrisk.sim.traces import Traces
from stlrisk.sim.view import View

from ..errors import InputError
from ..settings.compose import flatten
from ..settings.config import RunConfig, ScoreConfig
from ..settings.specs import Spec
from ..shared.doubts import Caveat
from ..shared.manifest import Manifest
from ..shared.scores import Scores
from ..shared.verdict import Quantity
from .analysis import Analysis, Stopping
from .evidence import Evidence, Fetch, reading
from .explanations import Case
from .run_doubts import DoubtFinder, check_answers
from .scorer import DURATION, Scorer, gaps_in, never_given, unchecked_parts
from .spec_fit import check_specs, duration_of

_CUT_SHORT = (
    "an error stopped the run at an episode that nobody chose beforehand, so those before it are a biased sample. "
    "Mend the cause, and run it again."
)


class Run(Protocol):
    """What is known of a run or a search, beside its episodes. The manifest may grow while they are driven."""

    manifest: Manifest
    path: Path  # only for messages

    @property
    def layout(self) -> TraceLayout: ...

    @property
    def view(self) -> View: ...

    @property
    def origin(self) -> str: ...


class Judge:
    """Applies some specs and risk levels to one run. Making one refuses specs that its traces cannot decide."""

    def __init__(self, run: Run, specs: Sequence[Spec], config: RunConfig | ScoreConfig) -> None:
        self._run = run
        self._specs = specs
        self._risk = config.risk
        self._until = config.until
        self._answers = config.answers
        self._used = list(dict.fromkeys(name for spec in specs for name in spec.signals))
        self._caveats = check_specs(specs, run.layout, config.until)
        self.score = Scorer(specs, config.until, run.layout, run.view)
        check_answers(config, run.view)
        for name in run.manifest.identity.comparison.controllers:
            for flaw in self._flaws(name, "is unreadable").values():
                raise InputError(f"in the episodes of {name} in {run.path}, {flaw.text}")

    def _flaws(self, name: str, kind: FlawKind) -> dict[str, Flaw]:
        """The flaws of one kind that the manifest records of the signals which these specs use."""
        flaws = self._run.manifest.controllers.flaws.get(name, {})
        return {signal: flaw for signal, flaw in flaws.items() if signal in self._used and flaw.kind == kind}

    def as_last_finished(self, stored: Mapping[str, Scores]) -> dict[str, Scores]:
        """Keep the episodes with which the run last finished, or if it never did, those up to its first gap."""
        manifest = self._run.manifest
        driven = manifest.progress.driven
        scores = {}
        for name in manifest.identity.comparison.controllers:
            unbroken = stored[name].unbroken() if name in stored else None
            if len(unbroken or ()) < driven.get(name, 0):
                raise InputError(
                    f"some traces of {name} are missing from {self._run.path}; run its command again to restore them"
                )
            if unbroken:
                scores[name] = unbroken[: driven.get(name)]
                if not driven and len(unbroken) < manifest.episodes:
                    manifest.controllers.withheld.setdefault(name, _CUT_SHORT)
        if not scores:
            raise InputError(f"the run in {self._run.path} holds no episode; mend its controller and run it again")
        return scores

    def analysis(self, scores: dict[str, Scores], starts: Sequence[str] = ()) -> Analysis:
        """Judge the scores. The `starts` are signals that are used beside the specs', and so mark no failure."""
        run = self._run
        manifest = run.manifest
        answers = replace(self._answers, ignore=(*self._answers.ignore, *starts))
        lost = {name: self._lost(name, own) for name, own in scores.items()}
        found = DoubtFinder(self._specs, run.layout, run.view, answers).find(scores, lost, _lost_in_words(manifest))
        scores = found.scores
        misuses = [text for name, own in scores.items() for text in run.view.caveats(name, own.diagnostics)]
        warnings = [*misuses, *trace_warnings(manifest), *self._drift_warnings()]
        unchecked = (unchecked_parts(name, own, self._specs, run.layout) for name, own in scores.items())
        objections = {name: self.objection(name, own) for name, own in scores.items() if manifest.command == "run"}
        return Analysis(
            self._specs,
            scores,
            self._risk,
            paired=True,
            stopping=stopping_of(manifest, self._risk.delta),
            caveats=[*map(Caveat, warnings), *self._caveats, *found.caveats, *chain.from_iterable(unchecked)],
            doubts=found.doubts,
            hopeful=found.hopeful,
            early_ends=found.early_ends,
            withheld={name: reason for name, reason in objections.items() if reason} | manifest.controllers.withheld,
            methods=manifest.methods,
        )

    def _lost(self, name: str, scores: Scores) -> Bools:
        """Mark the episodes of which an attempt was lost. A search numbers its own anew in each batch, so there as
        many of those that passed are marked as it lost attempts.
        """
        simulator = self._run.manifest.simulator
        lost = [episode for each in (*simulator.retries, *simulator.stops) for episode in each.episodes_of(name)]
        if self._run.manifest.command == "run":
            return np.isin(scores.episodes, lost)
        has_passed = scores.satisfied.any(axis=1)
        return np.asarray(has_passed & (np.cumsum(has_passed) <= len(lost)))

    def _drift_warnings(self) -> list[str]:
        if any("does not repeat" in text for text in self._run.manifest.simulator.observed):
            return []
        controllers = self._run.manifest.identity.comparison.controllers
        drifting = [signal for name in controllers for signal in self._flaws(name, "drifts")]
        return [f"The same seed does not repeat {signal} exactly." for signal in drifting[:1]]

    def objection(self, name: str, scores: Scores) -> str | None:
        """Say why a fair sample of a controller's episodes allows no verdict, if it shows that an assumption fails."""
        layout = self._run.layout
        for signal in self._flaws(name, "depends on the past"):
            return (
                f"{signal} came out otherwise when its episodes were driven again, so they may depend on those before "
                "them. A run with this spec, in another out, tells that from drift."
            )
        return (
            self.sameness(name, scores)
            or never_given(scores.diagnostics, layout)
            or gaps_in(scores.diagnostics, layout)
        )

    def sameness(self, name: str, scores: Scores) -> str | None:
        """Say so if a controller's episodes are one episode many times."""
        flawed = self._run.manifest.controllers.flaws.get(name, {})
        if self._answers.copies or not self._run.view.are_copies(scores.diagnostics, self._used, flawed):
            return None
        return (
            f"all {len(scores):,} episodes of {name} are the same, but for rounding or drift, so they are one trial "
            "and not many. Make the simulator draw its start or its noise from the seed. If it does, and that only "
            "leaves these signals alone, set copies=independent."
        )

    def evidence(self, analysis: Analysis, fetch: Fetch, notes: Sequence[str] = ()) -> Evidence:
        """Put an analysis together with what is known of its traces, which `fetch` gives."""
        run = self._run
        identity = run.manifest.identity
        everyone = list(analysis.scores.values())
        hits = Counter((each.controller, each.hit) for each in run.manifest.simulator.collisions)
        collisions = [f"{name} hit {what} in {count} episode(s)." for (name, what), count in hits.items()]
        settings = identity.settings | {"seed": identity.comparison.seed, "digests": identity.comparison.digests}
        return Evidence(
            analysis=analysis,
            origin=run.origin,
            reading=reading([len(each) for each in everyone], durations(everyone, run.layout), self.step),
            notes=[*notes, *collisions, *analysis.notes()],
            fetch=fetch,
            dt=run.layout.dt,
            until=self._until,
            view=run.view,
            settings=flatten(settings),
        )

    @property
    def step(self) -> str:
        return f"a time step of {self._run.layout.dt:g} s"

    def cases(self, name: str, traces: Traces, sought: str | None, judged: Scores | None) -> Iterator[Case]:
        """Each of these episodes under each spec, or only under the spec for which a search has `sought` them.

        `judged` has the controller's scores after the keys that settle doubts, if those may have changed any.
        """
        run = self._run
        specs = [spec for spec in self._specs if spec.name == sought] or self._specs
        score = replace(self.score, specs=specs)
        scores = score(traces)
        traces = score.completed(traces)
        for row, episode in enumerate(traces.episodes.tolist()):
            robustness = judged.rho[np.searchsorted(judged.episodes, episode)] if judged else scores.rho[row]
            fetch = partial(traces.episode, row)
            for spec, rho in zip(specs, robustness.tolist(), strict=True):
                yield Case(name, episode, spec, rho, fetch, run.layout.dt, self._until, run.view)


def durations(everyone: Sequence[Scores], layout: TraceLayout) -> list[float]:
    """The shortest and the longest of each one's episodes, in seconds."""
    measured = [each.diagnostics.get(DURATION, [duration_of(layout) or 0.0]) for each in everyone]
    return [float(end(each)) for each in measured for end in (np.min, np.max)]


def _lost_in_words(manifest: Manifest) -> str:
    """Word the attempts that failures of the simulator lost."""
    losses = []
    if retries := manifest.simulator.retries:
        losses.append(f"lost {len(retries)} episode attempt(s)")
    if stops := {each.lost for each in manifest.simulator.stops}:
        losses.append(f"stopped the run at {len(stops)} episode(s)")
    return (
        f"Simulator failures {' and '.join(losses)}, which were run again. That flatters a controller if they struck "
        "as it was about to fail."
    )


def stopping_of(manifest: Manifest, delta: float) -> Stopping | None:
    """The rule by which a run may stop early, if it has one."""
    progress = manifest.progress
    comparison = manifest.identity.comparison
    if not progress.first_look or not comparison.stop_on or comparison.stop == "never":
        return None
    spec, measure, beta = comparison.stop_on
    looks = Looks(progress.first_look, delta, progress.first_cap)
    return Stopping(comparison.stop, spec, Quantity(measure, beta), looks, progress.stop_shared)


def trace_warnings(manifest: Manifest) -> list[str]:
    """Word what a manifest knows that weakens any verdict on its traces, whatever the spec."""
    known = manifest.controllers
    progress = manifest.progress
    warnings = [*manifest.simulator.warnings, *manifest.simulator.observed]
    warnings += [f"{name} stopped the run with an error: {error}." for name, error in known.failed.items()]
    if progress.driven and not manifest.complete:
        warnings.append(
            f"The run has not finished its extension to {manifest.episodes} episodes. These results are of the "
            "episodes that it last finished with."
        )
    if not manifest.methods.follows_each_way:
        warnings.append(
            "An earlier stlrisk began this search, which followed one margin, the spec's robustness. It can miss a "
            "crash or another way to fail, so rely only on the proven bound, or search again in another out."
        )
    if unchecked := [name for name in known.unchecked if name not in known.withheld]:
        warnings.append(
            f"An earlier stlrisk drove {', '.join(unchecked)} without checking that the episodes are independent. They "
            "are not if it draws one random number for many cars; drive it again in another out to be sure."
        )
    if not known.checked_seeds and (users := [name for name in known.answers if name not in known.withheld]):
        warnings.append(
            f"An earlier stlrisk drove {', '.join(users)}, and missed some ways to share a random draw among episodes, "
            "such as a seed from the clock. To check for them, repeat the run's command with the same out."
        )
    if progress.extended_from and not progress.first_look and max(progress.driven.values()) > progress.extended_from:
        warnings.append(
            f"The run was extended after its results for {progress.extended_from} episodes were known. If they were "
            "the reason, the bounds can be optimistic; stop=safe allows for such looks."
        )
    return warnings
