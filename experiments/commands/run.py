"""`stlrisk run`: drive the controllers, judge their episodes, store the tables, and report."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from stlrisk.risk.stats.bounds import MIN_DELTA
from stlrisk.sim import Controller, SimError

from .. import console
from ..driving.backend import Backend
from ..driving.jobs import Lineup
from ..driving.resources import Resources
from ..driving.runs import Collector, Rules, drives_differently
from ..errors import InputError
from ..judging import verdicts
from ..judging.evidence import Evidence
from ..judging.partial_traces import gaps_in
from ..judging.runs import Judge, stopping_of
from ..paper.published import beside_the_paper
from ..planning.disk import bytes_at_least, bytes_needed, require_room
from ..planning.plan import Plan, Planner
from ..reporting import terminal, tracking
from ..reporting.run_page import write_report
from ..reporting.tables import Result, write_tables
from ..settings import overrides
from ..shared.scores import Scores
from ..storage.folder import new_path
from ..storage.formats import reopen_unknown_ends
from ..storage.run_blocks import RunBlocks, review_stored_episodes
from ..storage.run_folder import RunFolder


def run(*arguments: str, controllers: Mapping[str, Controller] | None = None) -> Result:
    """Do what `stlrisk run` does: drive the controllers, bound their risk, and write the report.

    Args:
        arguments: the command's overrides, each "KEY=VALUE".
        controllers: functions or classes of yours, by the names that the results give them. They replace the default
            controllers, and join any that a "controllers=[...]" override lists. Each is copied, as it is now, to a
            process of its own.

    Returns:
        A `Result`, with the folder and risk.csv.

    >>> def steer(obs):
    ...     return -0.1 * obs.c_e - 0.8 * obs.theta_e
    >>> run("controllers=[il_full]", "episodes=200", controllers={"mine": steer}).risk  # doctest: +SKIP
    """
    given = overrides.parse(arguments)
    if any(override.key == "sweep" for override in given):
        raise InputError("a named sweep has several points; call sweep() instead of run()")
    with Resources() as resources:
        plan = Planner(resources.workplace(), controllers).plan(given)
        folder = plan.folder(new_path(plan.config.out))
        folder.check()
        require_room(folder.path, bytes_at_least(plan, folder.path))
        tracker = tracking.connect(plan.config, wait=not plan.is_brief)
        with folder.locked():
            evidence, error = carry_out(plan, folder, resources)
            terminal.summary(evidence)
            if tracker:
                tracker.log(tracking.comparison(folder, evidence, f"run {folder.path.resolve().name}"), folder.path)
    terminal.where(folder.path, tracker)
    if error:
        raise error
    return Result(folder.path, evidence.analysis.table)


class Outcome(NamedTuple):
    evidence: Evidence
    error: SimError | None  # that stopped an extension; `evidence` is then of the episodes from before it


def carry_out(
    plan: Plan, folder: RunFolder, resources: Resources, siblings: Sequence[Path] | None = None, report: bool = True
) -> Outcome:
    """Take one run from its plan to its report, in a folder that is locked. Sweeps and the study do this for each run.

    `siblings` is given for such a run. It lists the other folders that may hold the same episodes already.
    """
    # Drive
    for note in plan.notes:
        console.note(note)
    with Backend(plan.simulator, plan.config, resources) as backend:
        _begin(plan, folder, backend)
        if siblings is None:
            console.say_how_to_resume(folder.path)
        judge = Judge(folder, plan.specs, plan.config)
        scores, error = _collect(plan, folder, backend, judge, siblings or ())

    # Judge
    analysis = judge.analysis(scores)
    evidence = judge.evidence(analysis, verdicts.endings(analysis))

    # Store
    write_tables(folder.path, analysis)
    folder.manifest.notes = [*verdicts.all_warnings(analysis), *evidence.notes]
    folder.save()

    # Report
    if report:
        write_report(folder.path, evidence, beside_the_paper(folder, analysis))
    return Outcome(evidence, error)


def _begin(plan: Plan, folder: RunFolder, backend: Backend) -> None:
    """Check the servers and the stored episodes, and then write the folder's first files."""
    config = plan.config
    if config.early_end:
        reopen_unknown_ends(folder.manifest)
    if not folder.manifest.episodes:  # a folder that failed preflight stays free for a corrected command
        backend.preflight()
    recheck = partial(drives_differently, backend, config.seed) if plan.simulator.can_recheck else None
    review_stored_episodes(folder, recheck)
    folder.schedule_looks(plan.first_look, plan.stop_shared)
    if stopping := stopping_of(folder.manifest, config.risk.delta):
        planned = stopping.looks.next_planned(config.episodes)
        statements = 2 * max(stopping.shared, len(plan.controllers) ** 2)
        is_delta_too_small = stopping.looks.delta_at(config.episodes) / statements < MIN_DELTA
        if config.episodes != planned and is_delta_too_small:
            raise InputError(
                f"at this risk.delta the run can only be extended to a planned look; use episodes={planned}"
            )
    folder.begin_driving(plan.simulator, config.answers, plan.resolved)


def _collect(
    plan: Plan, folder: RunFolder, backend: Backend, judge: Judge, siblings: Sequence[Path]
) -> tuple[dict[str, Scores], SimError | None]:
    """Get the episodes that the folder lacks, and return the scores of all.

    If an error stops an extension, it is returned beside the scores from before.
    """
    config = plan.config
    stopping = stopping_of(folder.manifest, config.risk.delta)
    rules = Rules(
        score=plan.scorer(plan.specs),
        objection=lambda scores: gaps_in(scores.symptoms, folder.layout),
        early_objection=judge.sameness,
        looks=stopping.looks.sizes(config.episodes) if stopping else [config.episodes],
        settled=lambda scores: verdicts.settled(judge.analysis(scores)) if stopping else (),
        require_room=lambda n, controllers: require_room(folder.path, bytes_needed(plan, folder.path, n, controllers)),
    )
    signals = {signal for spec in plan.specs for signal in spec.signals}
    blocks = RunBlocks(folder, rules.score, signals, siblings)
    lineup = Lineup(plan.controllers, config.seed, config.episodes)
    try:
        scores = Collector(lineup, rules, backend, blocks, folder).collect()
    except SimError as error:
        if error.controller is None:
            raise
        folder.record_failure(error.controller, str(error))
        if not folder.manifest.progress.driven:
            raise
        message = f"{error}. {folder.path} keeps the results that it had, with this beside them"
        return blocks.as_last_finished(), type(error)(message)
    blocks.prune()
    folder.manifest.progress.driven = {name: len(own) for name, own in scores.items()}
    folder.finish()
    return scores, None
