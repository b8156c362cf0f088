"""`stlrisk run`: drive the controllers, judge their episodes, store the tables, and report."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from stlrisk.sim import Controller, SimError

from ..driving.resources import Resources
from ..driving.runs import drive
from ..errors import InputError
from ..judging import verdicts
from ..judging.evidence import Evidence
from ..planning.disk import bytes_at_least, require_room
from ..planning.plan import Plan, Planner
from ..reporting import terminal, tracking
from ..reporting.tables import Result
from ..settings import overrides
from ..shared.verdict import Verdict
from ..storage.folder import new_path
from ..storage.run_folder import RunFolder
from .saving import write_report, write_tables
from .stored_run import StoredRun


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
        resources.workers(_workers_to_expect(given))  # they load the libraries while this process plans
        plan = Planner(resources.workplace(), controllers).plan(given)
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
    return Result(folder.path, verdict.tables.risk)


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
