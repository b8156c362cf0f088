"""`stlrisk run`: drive the controllers, judge their episodes, store the tables, and report."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from stlrisk.risk.stats.bounds import MIN_DELTA
from stlrisk.sim import SimError
from stlrisk.sim.system import System

from .. import console
from ..driving.backend import Backend
from ..driving.jobs import Lineup
from ..driving.resources import Resources
from ..driving.runs import Collector, Rules, drives_differently
from ..errors import InputError
from ..judging import verdicts
from ..judging.evidence import Evidence
from ..judging.runs import Judge, stopping_of
from ..judging.scorer import gaps_in
from ..planning.disk import bytes_at_least, bytes_needed, require_room
from ..planning.plan import Plan, Planner
from ..reporting import terminal, tracking
from ..settings.request import Controllers, Nested, PathLike, request_for
from ..shared.scores import Scores
from ..shared.verdict import Verdict
from ..storage.folder import new_path
from ..storage.formats import reopen_unknown_ends
from ..storage.run_blocks import RunBlocks, review_stored_episodes
from ..storage.run_folder import RunFolder
from .results import Result, may_keep_nothing, stored_result
from .saving import write_report, write_tables
from .stored_run import StoredRun


@may_keep_nothing
def run(
    *arguments: str,
    controllers: Controllers | None = None,
    env: Any = None,
    rollout: Any = None,
    system: System | None = None,
    sim: Nested = None,
    scenario: Nested = None,
    formula: str | None = None,
    specs: str | Mapping[str, Any] | None = None,
    clip: Sequence[float] | None = None,
    risk: Nested = None,
    episodes: int | None = None,
    seed: int | None = None,
    stop: Literal["never", "safe", "best"] | None = None,
    workers: int | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> Result:
    """Do what `stlrisk run` does: drive the controllers, bound their risk, and write the report.

    Every key of the command is a keyword, with nested ones as dicts or dataclasses, as in `risk={"delta": 0.05}`.

    Args:
        arguments: more keys, each as "KEY=VALUE". A keyword replaces a string with its key.
        controllers: a list of names, files and objects, or objects by the names that the results give them. Each
            function, class or model is copied, as it is now, to a process of its own. Those in a dict join any that a
            "controllers=[...]" string lists.
        env: a Gymnasium environment, its class, a function that makes it, or its id.
        rollout: a function of (controller, seed) that runs one episode, and returns its signals.
        system: a `stlrisk.sim.System` of yours.
        sim: the simulator's name, or its keys, as in `sim={"dt": 0.1}`.
        scenario: the built-in car's scenario: a name, its keys, or a `Scenario`.
        formula: the requirement.
        specs: several, by their names, in place of `formula`.
        clip: the (low, high) range of robustness, which CVaR and the mean need.
        risk: `delta` and `betas`.
        episodes: for each controller; with `stop`, the most.
        seed: chooses the episodes.
        stop: whether to stop once each controller is certified, or once one is proved best.
        workers: how many processes drive.
        out: the folder, which a second call resumes. False keeps nothing, on disk or in MLflow.

    Returns:
        A `Result`, with `risk`, `decisions`, `robustness` and `traces`.

    >>> def steer(obs):
    ...     return -0.1 * obs.c_e - 0.8 * obs.theta_e
    >>> run(controllers=["il_full", steer], episodes=200).risk  # doctest: +SKIP
    """
    request = request_for(**locals())
    given = request.overrides
    if any(override.key == "sweep" for override in given):
        raise InputError("a named sweep has several points; call sweep() instead of run()")
    with Resources() as resources:
        plan = Planner(resources.workplace(), request.controllers, request.simulator_objects).plan(given)
        folder = plan.folder(new_path(plan.config.out))
        folder.check()
        require_room(folder.path, bytes_at_least(plan, folder.path))
        tracker = tracking.connect(plan.config, wait=not plan.is_brief)
        with folder.locked():
            verdict, _, error = carry_out(plan, folder, resources)
            terminal.summary(verdict)
            if tracker:
                name = f"run {folder.path.resolve().name}"
                tracker.log(tracking.run_entry(folder.path, folder.manifest, verdict, name), folder.path)
    terminal.where(folder.path, tracker)
    if error:
        raise error
    return stored_result(folder.path, "risk", **vars(verdict.tables))


class FinishedRun(NamedTuple):
    verdict: Verdict
    evidence: Evidence
    error: SimError | None  # that stopped an extension; the verdict is then of the episodes from before it


def carry_out(
    plan: Plan, folder: RunFolder, resources: Resources, siblings: Sequence[Path] | None = None, report: bool = True
) -> FinishedRun:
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
        stored = StoredRun(folder, plan.specs, plan.config)
        scores, error = _collect(plan, folder, backend, stored.judge, siblings or ())

    # Judge
    analysis = stored.judge.analysis(scores)
    evidence = stored.evidence(analysis, verdicts.endings(analysis))
    verdict = evidence.verdict()

    # Store and report
    write_tables(folder.path, verdict)
    folder.manifest.notes = [*verdict.warnings, *verdict.notes]
    folder.save()
    if report:
        write_report(folder.path, verdict, evidence, folder)
    return FinishedRun(verdict, evidence, error)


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
        objection=lambda scores: gaps_in(scores.diagnostics, folder.layout),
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
        kept = type(error)(f"{error}. {folder.path} keeps the results that it had, with this beside them")
        kept.missing_module = error.missing_module
        return blocks.as_last_finished(), kept
    blocks.prune()
    folder.manifest.progress.driven = {name: len(own) for name, own in scores.items()}
    folder.finish()
    return scores, None
