"""`stlrisk run`: simulate, score, report, log."""

from collections.abc import Mapping

from stlrisk.sim import Controller

from .. import tracking
from ..driving.disk import bytes_at_least, require_room
from ..driving.execution import NotExtended, execute
from ..driving.plan import Planner
from ..driving.resources import Resources
from ..errors import InputError
from ..report import terminal
from ..report.tables import Result
from ..settings import overrides
from ..settings.controllers import check_named
from ..storage.folder import new_path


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
        plan = Planner(resources.hosts(), check_named(controllers)).plan(given)
        folder = plan.folder(new_path(plan.config.out))
        folder.check()
        require_room(folder.path, bytes_at_least(plan, folder.path))
        tracker = tracking.connect(plan.config, wait=not plan.is_brief)
        with folder.locked():
            failure = None
            try:
                evidence = execute(plan, folder, resources)
            except NotExtended as error:
                failure = error
                evidence = error.evidence
            terminal.summary(evidence)
            if tracker:
                tracker.log(tracking.comparison(folder, evidence, f"run {folder.path.resolve().name}"), folder.path)
    terminal.where(folder.path, tracker)
    if failure:
        raise failure
    return Result(folder.path, evidence.analysis.table)
