"""Drives the episodes that a run's folder lacks."""

from collections.abc import Sequence
from operator import methodcaller
from pathlib import Path
from typing import NamedTuple

from stlrisk.risk.stats.bounds import MIN_DELTA
from stlrisk.sim.errors import SimError
from stlrisk.sim.simulator import Candidate

from .. import console
from ..errors import InputError
from ..judging.runs import stopping_of
from ..planning.plan import Plan
from ..shared.manifest import Manifest
from ..shared.scores import Scores
from ..storage.files import write_atomically
from ..storage.formats import reopen_unknown_ends
from ..storage.run_folder import RunFolder, recorded
from ..storage.traces import Block, blocks_in
from .backend import Backend
from .collect import Collector
from .resources import Resources

_SHARED_ITS_DRAWS = (
    "an earlier stlrisk drove it, and let one random draw serve many episodes, so they may not be independent. "
    "Drive it again in another out."
)
_MISSED_CRASHES = (
    "an earlier stlrisk missed some of its crashes, and kept too few traces to correct that. Drive it again in "
    "another out."
)


class Driven(NamedTuple):
    scores: dict[str, Scores]
    error: SimError | None = None  # that stopped an extension; `scores` are then those from before it


def drive(plan: Plan, folder: RunFolder, resources: Resources, siblings: Sequence[Path] | None = None) -> Driven:
    """Drive the episodes that the folder lacks, and return the scores of all. The folder must be locked.

    `siblings` is given for a run that is part of a larger command. Those folders may hold the same episodes already.
    """
    for note in plan.notes:
        console.note(note)
    manifest = folder.manifest
    if plan.config.early_end:
        reopen_unknown_ends(manifest)
    with Backend(plan.simulator, plan.config, resources) as backend:
        if not manifest.episodes:  # a folder that failed preflight stays free for a corrected command
            backend.preflight()
        for index, controller in enumerate(plan.controllers):
            _review_stored_episodes(plan, folder, backend, controller, blocks_in(folder.path / "traces", index))
        _schedule_looks(plan, manifest)
        begin(plan, folder)
        if siblings is None:
            console.say_how_to_resume(folder.path)
        collector = Collector(plan, folder, backend, siblings or ())
        try:
            scores = collector.collect()
        except SimError as error:
            if error.controller is None:
                raise
            manifest.controllers.failed[error.controller] = str(error)
            folder.discard_results()
            folder.save()
            if not manifest.progress.driven:
                raise
            kept = type(error)(f"{error}. {folder.path} keeps the results that it had, with this beside them")
            kept.missing_module = error.missing_module
            return Driven(collector.as_last_finished(), kept)
    manifest.progress.driven = {name: len(own) for name, own in scores.items()}
    folder.finish()
    return Driven(scores)


def begin(plan: Plan, folder: RunFolder) -> None:
    """Record the simulator and the controllers in the manifest, and write the folder's first files."""
    record = folder.manifest.simulator
    record.layout = plan.simulator.layout
    record.name = record.layout.name
    record.warnings = list(plan.simulator.warnings)
    if record.layout.can_film:
        folder.manifest.working_folder = str(Path.cwd())
    known = folder.manifest.controllers
    known.weights = {each.name: each.hashes for each in plan.controllers}
    known.answers = {each.name: each.answers for each in plan.controllers if not each.is_built_in}
    known.checked_seeds = True
    folder.manifest.settled = plan.config.answers
    folder.begin(plan.resolved | {"out": str(folder.path)})
    for name, content in plan.simulator.files({}).items():
        write_atomically(folder.path / name, content)


def _review_stored_episodes(
    plan: Plan, folder: RunFolder, backend: Backend, controller: Candidate, blocks: list[Block]
) -> None:
    """Refuse a controller that no longer drives as it did. Withhold its verdict if an old release drove it badly."""
    name = controller.name
    known = folder.manifest.controllers
    if not blocks or name in known.withheld:
        return
    store = folder.store()
    as_written = map(store.read_as_written, blocks)
    if plan.config.keep_traces and any(
        (store.view.corrected(each).crashed != each.crashed).any() for each in as_written
    ):
        known.withheld[name] = _MISSED_CRASHES
    elif controller.shared_its_draws(recorded(folder.manifest, name)):
        known.withheld[name] = _SHARED_ITS_DRAWS
    elif plan.simulator.can_recheck and not controller.is_built_in:
        for block in dict.fromkeys([blocks[0], blocks[-1]]):
            recheck = methodcaller("drives_differently", controller, store.read(block), plan.config.seed)
            if difference := backend.run_one(recheck):
                raise InputError(
                    f"{name} no longer drives as it did in {folder.path}: {difference}. Its weights or code have "
                    "changed, or its episodes depend on each other. Undo any change, or choose another out"
                )
        known.unchecked = [other for other in known.unchecked if other != name]


def _schedule_looks(plan: Plan, manifest: Manifest) -> None:
    """Fix when a new run may stop early. A folder that is resumed keeps the schedule that it was made with."""
    episodes = plan.config.episodes
    progress = manifest.progress
    if not manifest.episodes:
        progress.first_look = plan.first_look
        progress.first_cap = episodes
        progress.stop_shared = plan.stop_shared
    elif manifest.complete and manifest.episodes < episodes:
        progress.extended_from = progress.extended_from or manifest.episodes
    stopping = stopping_of(manifest, plan.config.risk.delta)
    if stopping is None:
        return
    planned = stopping.looks.next_planned(episodes)
    statements = 2 * max(stopping.shared, len(plan.controllers) ** 2)
    if episodes != planned and stopping.looks.delta_at(episodes) / statements < MIN_DELTA:  # too small to compute with
        raise InputError(f"at this risk.delta the run can only be extended to a planned look; use episodes={planned}")
