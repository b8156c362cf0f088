"""Judges the episodes in a folder, together with all that its manifest says of them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from stlrisk.risk import Looks
from stlrisk.risk.stl.monitoring.program import UntilKind

from ..errors import InputError
from ..settings.compose import flatten
from ..settings.config import RiskLevels
from ..settings.specs import Spec
from ..storage.manifest import Manifest
from ..storage.run_folder import CLOSEST, RunFolder
from ..storage.search_folder import KEPT, method_of
from .analysis import Analysis, Quantity, Stopping
from .caveats import Caveat
from .evidence import Evidence, reading
from .explanations import Case
from .partial_traces import DURATION, early_ends, gaps_in, never_given
from .scorer import Scorer
from .scores import Scores
from .spec_fit import check_specs, duration_of
from .starts import with_starts

_CUT_SHORT = (
    "an error stopped the run at an episode that nobody chose beforehand, so those before it are a biased sample. "
    "Mend the cause, and run it again."
)


class Judge:
    """Applies some specs and risk levels to one folder. Making one refuses specs that its traces cannot decide."""

    def __init__(self, folder: RunFolder, specs: Sequence[Spec], risk: RiskLevels, until: UntilKind | None) -> None:
        self._folder = folder
        self._specs = specs
        self._risk = risk
        self._until = until
        self._caveats = check_specs(specs, folder.outline, until)
        self.score = Scorer(specs, until, folder.outline, folder.view)

    def stored_scores(self, name: str, starts: Sequence[str] = ()) -> Scores | None:
        """Score every episode of a controller that the folder holds, with the `starts` signals. None if it has none."""
        index = self._folder.comparison.controllers.index(name)
        stores = self._folder.store(), self._folder.store(CLOSEST)
        blocks = (store.read(block) for store in stores for block in store.blocks(index))
        parts = [with_starts(self.score(each), {key: each.signals[key][:, 0] for key in starts}) for each in blocks]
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

    def analysis(self, scores: dict[str, Scores]) -> Analysis:
        manifest = self._folder.manifest
        symptoms = [text for name, own in scores.items() for text in self._folder.view.caveats(name, own.symptoms)]
        outline = self._folder.outline
        ends = [caveat for name, own in scores.items() for caveat in early_ends(name, own, self._specs, outline)]
        found = {name: self.objection(name, own) for name, own in scores.items() if manifest.command == "run"}
        return Analysis(
            self._specs,
            scores,
            self._risk,
            paired=True,
            stopping=stopping_of(manifest, self._risk.delta),
            caveats=[*map(Caveat, [*symptoms, *trace_warnings(manifest)]), *self._caveats, *ends],
            withheld={name: reason for name, reason in found.items() if reason} | manifest.controllers.withheld,
            has_first_methods=manifest.made_in_format == 1,
        )

    def objection(self, name: str, scores: Scores) -> str | None:
        """Say why a fair sample of a controller's episodes allows no verdict, if it shows that an assumption fails."""
        outline = self._folder.outline
        symptoms = scores.symptoms
        return (
            self._folder.view.withheld(name, symptoms) or never_given(symptoms, outline) or gaps_in(symptoms, outline)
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
            dt=folder.outline.dt,
            until=self._until,
            view=folder.view,
            settings=flatten(
                folder.manifest.identity.settings | {"seed": comparison.seed, "digests": comparison.digests}
            ),
        )

    def durations(self, everyone: Sequence[Scores]) -> list[float]:
        """The shortest and the longest of these episodes, in seconds."""
        measured = [each.symptoms.get(DURATION, [duration_of(self._folder.outline) or 0.0]) for each in everyone]
        return [float(end(each)) for each in measured for end in (np.min, np.max)]

    @property
    def step(self) -> str:
        return f"a time step of {self._folder.outline.dt:g} s"

    def cases(self, controller: str | None = None) -> Iterator[Case]:
        """Each stored episode under each spec. One that a search kept comes only under the spec it was found for."""
        folder = self._folder
        comparison = folder.comparison
        index = None if controller is None else comparison.controllers.index(controller)
        for store in (folder.store(), folder.store(CLOSEST)):
            for block in store.blocks(index):
                name = comparison.controllers[block.controller]
                sought = None if folder.manifest.command == "run" else comparison.spec_names[block.start // KEPT]
                specs = [spec for spec in self._specs if spec.name == sought] or self._specs
                traces = store.read(block)
                scores = Scorer(specs, self._until, folder.outline, folder.view)(traces)
                for (row, column), rho in np.ndenumerate(scores.rho):
                    episode = int(traces.episodes[row])
                    fetch = partial(traces.episode, row)
                    yield Case(
                        name, episode, specs[column], float(rho), fetch, folder.outline.dt, self._until, folder.view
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
    if retries := len(manifest.simulator.retries):
        warnings.append(
            f"Simulator failures lost {retries} episode attempt(s), which were run again. That flatters a controller "
            "if they struck as it was about to crash; manifest.json lists them."
        )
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
