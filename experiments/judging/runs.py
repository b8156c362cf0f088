"""Judges the episodes in a folder, together with all that its manifest says of them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from stlrisk.risk import Looks
from stlrisk.risk.arrays import Bools, Floats
from stlrisk.sim.simulator import Flaw, FlawKind
from stlrisk.sim.traces import Traces

from ..errors import InputError
from ..settings.answers import Answers
from ..settings.compose import flatten
from ..settings.config import RunConfig
from ..settings.score_config import ScoreConfig
from ..settings.specs import Spec
from ..shared.doubts import Caveat
from ..shared.manifest import Manifest
from ..shared.scores import Scores
from ..storage.formats import reopen_unknown_ends
from ..storage.run_folder import CLOSEST, RunFolder
from ..storage.search_folder import KEPT, method_of
from .analysis import Analysis, Quantity, Stopping
from .evidence import Evidence, reading
from .explanations import Case
from .partial_traces import DURATION, gaps_in, never_given, unchecked_parts
from .run_doubts import Weigher, check_answers
from .scorer import Scorer
from .spec_fit import check_specs, duration_of
from .starts import with_starts

_CUT_SHORT = (
    "an error stopped the run at an episode that nobody chose beforehand, so those before it are a biased sample. "
    "Mend the cause, and run it again."
)


class Judge:
    """Applies some specs and risk levels to one folder. Making one refuses specs that its traces cannot decide."""

    def __init__(self, folder: RunFolder, specs: Sequence[Spec], config: RunConfig | ScoreConfig) -> None:
        self._folder = folder
        self._specs = specs
        self._risk = config.risk
        self._until = config.until
        self._answers = config.answers
        self._used = list(dict.fromkeys(name for spec in specs for name in spec.signals))
        self._caveats = check_specs(specs, folder.layout, config.until)
        self.score = Scorer(specs, config.until, folder.layout, folder.view)
        check_answers(config, folder.view)
        for name in folder.comparison.controllers:
            for flaw in self._flaws(name, "is unreadable").values():
                raise InputError(f"in the episodes of {name} in {folder.path}, {flaw.text}")
        if config.early_end:
            reopen_unknown_ends(folder.manifest)

    def _flaws(self, name: str, kind: FlawKind) -> dict[str, Flaw]:
        """The flaws of one kind that the folder has recorded of the signals which these specs use."""
        flaws = self._folder.manifest.controllers.flaws.get(name, {})
        return {signal: flaw for signal, flaw in flaws.items() if signal in self._used and flaw.kind == kind}

    def stored_scores(self, name: str, starts: Sequence[str] = ()) -> Scores | None:
        """Score every episode of a controller that the folder holds, with the `starts` signals. None if it has none."""
        index = self._folder.comparison.controllers.index(name)
        stores = self._folder.store(), self._folder.store(CLOSEST)
        blocks = (store.read(block) for store in stores for block in store.blocks(index))
        parts = [with_starts(self.score(each), {key: _start_of(each, key) for key in starts}) for each in blocks]
        return Scores.join(parts) if parts else None

    def rescore(self, starts: Sequence[str] = ()) -> dict[str, Scores]:
        """Score the episodes with which a run last finished, or if it never did, those up to its first gap."""
        folder = self._folder
        driven = folder.manifest.progress.driven
        scores = {}
        for name in folder.comparison.controllers:
            stored = self.stored_scores(name, starts)
            unbroken = stored and stored.unbroken()
            if len(unbroken or ()) < driven.get(name, 0):
                raise InputError(
                    f"some traces of {name} are missing from {folder.path}; run its command again to restore them"
                )
            if unbroken:
                scores[name] = unbroken[: driven.get(name)]
                if not driven and len(unbroken) < folder.manifest.episodes:
                    folder.manifest.controllers.withheld.setdefault(name, _CUT_SHORT)
        if not scores:
            raise InputError(f"the run in {folder.path} holds no episode; mend its controller and run it again")
        return scores

    def analysis(self, scores: dict[str, Scores], starts: Sequence[str] = ()) -> Analysis:
        """Judge the scores. The `starts` are signals that are used beside the specs', and so mark no failure."""
        folder = self._folder
        manifest = folder.manifest
        answers = replace(self._answers, ignore=(*self._answers.ignore, *starts)) if starts else self._answers
        lost = {name: self._lost(name, own) for name, own in scores.items()}
        weighed = Weigher(self._specs, folder.layout, folder.view, answers)(scores, lost, _lost_in_words(manifest))
        scores = weighed.scores
        symptoms = [text for name, own in scores.items() for text in folder.view.caveats(name, own.symptoms)]
        parts = (unchecked_parts(name, own, self._specs, folder.layout) for name, own in scores.items())
        found = {name: self.objection(name, own) for name, own in scores.items() if manifest.command == "run"}
        warnings = [*symptoms, *trace_warnings(manifest), *self._drift_warnings()]
        return Analysis(
            self._specs,
            scores,
            self._risk,
            paired=True,
            stopping=stopping_of(manifest, self._risk.delta),
            caveats=[*map(Caveat, warnings), *self._caveats, *weighed.caveats, *chain.from_iterable(parts)],
            doubts=weighed.doubts,
            hopeful=weighed.hopeful,
            early_ends=weighed.early_ends,
            withheld={name: reason for name, reason in found.items() if reason} | manifest.controllers.withheld,
            has_first_methods=manifest.made_in_format == 1,
        )

    def _lost(self, name: str, scores: Scores) -> Bools:
        """Mark the episodes of which an attempt was lost. A search numbers its own anew in each batch, so there as
        many of those that passed are marked as it lost attempts.
        """
        simulator = self._folder.manifest.simulator
        lost = [episode for each in (*simulator.retries, *simulator.stops) for episode in each.episodes_of(name)]
        if self._folder.manifest.command == "run":
            return np.isin(scores.episodes, lost)
        has_passed = scores.satisfied.any(axis=1)
        return np.asarray(has_passed & (np.cumsum(has_passed) <= len(lost)))

    def _drift_warnings(self) -> list[str]:
        if any("does not repeat" in text for text in self._folder.manifest.simulator.observed):
            return []
        drifting = [signal for name in self._folder.comparison.controllers for signal in self._flaws(name, "drifts")]
        return [f"The same seed does not repeat {signal} exactly." for signal in drifting[:1]]

    def objection(self, name: str, scores: Scores) -> str | None:
        """Say why a fair sample of a controller's episodes allows no verdict, if it shows that an assumption fails."""
        layout = self._folder.layout
        for signal in self._flaws(name, "depends on the past"):
            return (
                f"{signal} came out otherwise when its episodes were driven again, so they may depend on those before "
                "them. A run with this spec, in another out, tells that from drift."
            )
        return self.sameness(name, scores) or never_given(scores.symptoms, layout) or gaps_in(scores.symptoms, layout)

    def sameness(self, name: str, scores: Scores) -> str | None:
        """Say so if a controller's episodes are one episode many times."""
        flawed = self._folder.manifest.controllers.flaws.get(name, {})
        if self._answers.copies or not self._folder.view.are_copies(scores.symptoms, self._used, flawed):
            return None
        return (
            f"all {len(scores):,} episodes of {name} are the same, but for rounding or drift, so they are one trial "
            "and not many. Make the simulator draw its start or its noise from the seed. If it does, and that only "
            "leaves these signals alone, set copies=independent."
        )

    def evidence(self, analysis: Analysis, notes: Sequence[str] = ()) -> Evidence:
        folder = self._folder
        comparison = folder.comparison
        store = folder.store()
        everyone = list(analysis.scores.values())
        hits = Counter((each.controller, each.hit) for each in folder.manifest.simulator.collisions)
        collisions = [f"{name} hit {what} in {count} episode(s)." for (name, what), count in hits.items()]
        return Evidence(
            analysis=analysis,
            origin=folder.origin,
            reading=reading([len(each) for each in everyone], self.durations(everyone), self.step),
            notes=[*notes, *collisions, *analysis.notes()],
            fetch=lambda name, wanted: store.episodes(comparison.controllers.index(name), wanted),
            dt=folder.layout.dt,
            until=self._until,
            view=folder.view,
            settings=flatten(
                folder.manifest.identity.settings | {"seed": comparison.seed, "digests": comparison.digests}
            ),
        )

    def durations(self, everyone: Sequence[Scores]) -> list[float]:
        """The shortest and the longest of these episodes, in seconds."""
        measured = [each.symptoms.get(DURATION, [duration_of(self._folder.layout) or 0.0]) for each in everyone]
        return [float(end(each)) for each in measured for end in (np.min, np.max)]

    @property
    def step(self) -> str:
        return f"a time step of {self._folder.layout.dt:g} s"

    def cases(self, controller: str | None = None) -> Iterator[Case]:
        """Each stored episode under each spec. One that a search kept comes only under the spec it was found for."""
        folder = self._folder
        comparison = folder.comparison
        index = None if controller is None else comparison.controllers.index(controller)
        settled = self._settled_robustness()
        for store in (folder.store(), folder.store(CLOSEST)):
            for block in store.blocks(index):
                name = comparison.controllers[block.controller]
                sought = None if folder.manifest.command == "run" else comparison.spec_names[block.start // KEPT]
                specs = [spec for spec in self._specs if spec.name == sought] or self._specs
                traces = store.read(block)
                score = Scorer(specs, self._until, folder.layout, folder.view)
                scores = score(traces)
                traces = score.completed(traces)
                for row, column in np.ndindex(scores.rho.shape):
                    episode = int(traces.episodes[row])
                    rho = settled.get((name, episode), scores.rho[row])[column]
                    fetch = partial(traces.episode, row)
                    yield Case(
                        name, episode, specs[column], float(rho), fetch, folder.layout.dt, self._until, folder.view
                    )

    def _settled_robustness(self) -> dict[tuple[str, int], Floats]:
        """The robustness of each of a run's episodes under each spec, if keys may have changed it."""
        if self._answers == Answers() or self._folder.manifest.command != "run":
            return {}
        stored = {name: self.stored_scores(name) for name in self._folder.comparison.controllers}
        scores = self.analysis({name: own for name, own in stored.items() if own}).scores
        return {
            (name, episode): rho
            for name, own in scores.items()
            for episode, rho in zip(own.episodes.tolist(), own.rho, strict=True)
        }


def _start_of(traces: Traces, signal: str) -> Floats:
    """Each episode's first value of a signal, or its last if that is the only one, as for a constant."""
    values = traces.signals[signal]
    is_sample = np.arange(len(traces.t)) < traces.lengths[:, None]
    is_lone = (~np.isnan(values) & is_sample).sum(axis=1) == 1
    return np.where(is_lone & np.isnan(values[:, 0]), values[:, -1], values[:, 0])


def _lost_in_words(manifest: Manifest) -> str:
    retries, stops = len(manifest.simulator.retries), len({each.lost for each in manifest.simulator.stops})
    losses = [f"lost {retries} episode attempt(s)"] * bool(retries) + [f"stopped the run at {stops} episode(s)"] * bool(
        stops
    )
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
    if manifest.command == "search" and method_of(manifest) == 1:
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
