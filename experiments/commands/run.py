"""`stlrisk run`: drive the controllers, judge their episodes, store the tables, and report."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from stlrisk.sim import SimError
from stlrisk.sim.system import System

from ..driving.resources import Resources
from ..driving.runs import drive
from ..errors import InputError
from ..judging import verdicts
from ..judging.evidence import Evidence
from ..planning.disk import bytes_at_least, require_room
from ..planning.plan import Plan, Planner
from ..reporting import terminal, tracking
from ..settings import overrides
from ..settings.request import Controllers, Nested, PathLike, request_for
from ..shared.verdict import Verdict
from ..storage.folder import new_path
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
        resources.workers(_workers_to_expect(given))  # they load the libraries while this process plans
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


def _workers_to_expect(given: Sequence[overrides.Override]) -> int:
    """Guess how many processes will join this one, up to one for each other core. Another `sim` may have its own."""
    values = {override.key: override.value for override in given}
    if "sim" in values or not re.fullmatch("[1-9][0-9]{0,2}", values.get("workers", "")):
        return 0
    return min(int(values["workers"]), os.cpu_count() or 1) - 1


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
    scores, error = drive(plan, folder, resources, siblings)

    # Judge
    stored = StoredRun(folder, plan.specs, plan.config)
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
