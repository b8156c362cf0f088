"""Brings one run's folder to completion."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from stlrisk.risk.stats.bounds import MIN_DELTA
from stlrisk.sim import ControllerError

from .. import console
from ..errors import InputError
from ..judging import verdicts
from ..judging.evidence import Evidence
from ..report.run_page import write_report
from ..report.tables import write_tables
from ..storage.folder import Folder
from ..storage.manifest import Manifest
from ..storage.stored_episodes import save_course
from ..storage.stored_run import analysis_of, evidence_of, stopping_of
from .backend import Backend
from .collect import Collector
from .plan import Plan
from .resources import Resources
from .review import reviewed


class NotExtended(ControllerError):
    """A controller failed while a finished run was extended. `evidence` is of the episodes that it had before."""

    evidence: Evidence


def execute(
    plan: Plan,
    folder: Folder,
    resources: Resources,
    siblings: Sequence[Path] = (),
    announce: bool = True,
    with_report: bool = True,
) -> Evidence:
    """`folder` is locked. `siblings` are other folders that may hold the same episodes."""
    for note in plan.notes:
        console.note(note)
    backend = Backend(plan.venue, plan.config, resources)
    with backend.session():
        if not folder.manifest.episodes:  # a folder that failed preflight stays free for a corrected command
            backend.preflight()
        manifest = _described(plan, reviewed(plan, folder, resources.hosts()))
        _check_last_look(plan, manifest)
        folder.begin(plan.resolved | {"out": str(folder.path)}, manifest)
        if not plan.config.scenario.course.is_of_arcs:
            save_course(folder.path, plan.venue.scenario.course)
        if announce:
            console.say(f"Saving to {folder.path}; to resume, repeat the command with out={folder.path}")
        collector = Collector(plan, folder, backend, siblings)
        failure = None
        try:
            scores = collector.collect()
        except ControllerError as error:
            if error.controller is None:
                raise
            folder.discard_results()
            folder.save(replace(folder.manifest, failed=folder.manifest.failed | {error.controller: str(error)}))
            if not folder.manifest.driven:
                raise
            failure = NotExtended(f"{error}. {folder.path} keeps the results that it had, with this beside them")
            scores = collector.as_last_finished()
    driven = {name: len(own) for name, own in scores.items()}
    folder.manifest = replace(folder.manifest, complete=failure is None, driven=driven)
    analysis = analysis_of(folder.manifest, plan.specs, scores, plan.config.risk, plan.caveats)
    endings = verdicts.endings(analysis)
    evidence = evidence_of(folder.path, folder.manifest, analysis, endings, plan.config.until)
    write_tables(folder.path, analysis)
    if with_report:
        write_report(folder.path, evidence)
    notes = [*verdicts.all_warnings(analysis), *evidence.notes]
    folder.save(replace(folder.manifest, notes=notes))
    if failure:
        failure.evidence = evidence
        raise failure
    return evidence


def _described(plan: Plan, found: Manifest) -> Manifest:
    """A folder goes on with the stopping rule that it was made with."""
    if not found.episodes:
        found = replace(found, first_look=plan.first_look, first_cap=plan.config.episodes, stop_shared=plan.stop_shared)
    elif found.complete and found.episodes < plan.config.episodes:
        found = replace(found, extended_from=found.extended_from or found.episodes)
    return with_controllers(plan, found)


def with_controllers(plan: Plan, found: Manifest) -> Manifest:
    """`found` with what identifies the plan's controllers, and its warnings."""
    users = {source.name: source.behaviour.answers for source in plan.sources if source.kind != "builtin"}
    return replace(
        found,
        simulator=plan.venue.simulator,
        weights={source.name: source.hashes for source in plan.sources},
        answers={name: None if answers is None else list(answers) for name, answers in users.items()},
        checked_seeds=True,
        papers=[source.name for source in plan.sources if source.name not in users and plan.is_papers_scenario],
        warnings=plan.warnings,
    )


def _check_last_look(plan: Plan, manifest: Manifest) -> None:
    """Refuse to drive episodes whose share of delta is too small to compute with."""
    episodes = plan.config.episodes
    stopping = stopping_of(manifest, plan.config.risk.delta)
    if stopping is None or episodes == stopping.looks.next_planned(episodes):
        return
    statements = 2 * max(stopping.shared, len(plan.sources) ** 2)
    if stopping.looks.delta_at(episodes) / statements < MIN_DELTA:
        planned = stopping.looks.next_planned(episodes)
        raise InputError(f"at this risk.delta the run can only be extended to a planned look; use episodes={planned}")
