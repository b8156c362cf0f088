"""`stlrisk run`: drive the controllers, judge their episodes, store the tables, and report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from stlrisk.sim import Controller, SimError

from ..driving.resources import Resources
from ..driving.runs import drive
from ..errors import InputError
from ..judging import verdicts
from ..judging.evidence import Evidence
from ..judging.runs import Judge
from ..paper.published import beside_the_paper
from ..planning.disk import bytes_at_least, require_room
from ..planning.plan import Plan, Planner
from ..reporting import terminal, tracking
from ..reporting.run_page import write_report
from ..reporting.tables import Result, write_tables
from ..settings import overrides
from ..storage.folder import new_path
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
    scores, error = drive(plan, folder, resources, siblings)

    # Judge
    judge = Judge(folder, plan.specs, plan.config)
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
