"""`stlrisk run -m`: every point of a sweep, and one answer."""

from collections.abc import Mapping
from dataclasses import replace

from stlrisk.sim import Controller

from .. import console, tracking
from ..driving import launcher
from ..driving.plan import Planner
from ..driving.points import Outcome, check_points, plan_points, preflight, run_points
from ..driving.resources import Resources
from ..errors import InputError
from ..judging.sweep_verdicts import FinishedPoint, SweepVerdicts
from ..report import terminal
from ..report.sweep_page import write_sweep_report
from ..report.tables import Result
from ..settings import overrides
from ..settings.compose import named_sweep
from ..settings.controllers import check_named
from ..settings.overrides import Override
from ..storage.files import write_csv
from ..storage.folder import Folder, new_path
from ..storage.stored_run import stub_named


def sweep(*arguments: str, controllers: Mapping[str, Controller] | None = None) -> Result:
    """Do what `stlrisk run -m` does: a run for each combination of comma-separated values.

    Args:
        arguments: the command's overrides, each "KEY=VALUE" or "KEY=VALUE,VALUE,...".
        controllers: functions or classes of yours, as for `run`.

    Returns:
        A `Result`, with the folder and sweep.csv.

    Raises:
        InputError: if a point fails, once the others have finished and are reported.

    >>> sweep("controllers=[expert]", "scenario.noise.std=0.01,0.03").risk  # doctest: +SKIP
    """
    given = overrides.parse(arguments)
    merged = {override.key: override for override in (*named_sweep(given), *given) if override.key != "sweep"}
    choices = {key: override.choices() for key, override in merged.items() if not override.is_launcher}
    swept = {key: values for key, values in choices.items() if len(values) > 1}
    out = merged["out"].text() if "out" in merged else None
    path = new_path(str(out) if out else None)
    chosen = launcher.Launcher([override for override in given if override.is_launcher], path)
    with Resources() as resources:
        planner = Planner(resources.hosts(), check_named(controllers))
        points = plan_points(planner, [Override(key, values[0]) for key, values in choices.items()], swept, path)
        most_episodes = max(point.plan.config.episodes for point in points)
        folder = Folder(path, "sweep", {"swept": swept, "keys": list(swept)}, most_episodes, [launcher.FOLDER])
        folder.check()
        check_points(points, chosen, path)
        tracker = tracking.connect(points[0].plan.config)
        with folder.locked():
            preflight(points, resources)
            folder.begin({key: override.value for key, override in merged.items()})
            console.say(f"Saving {len(points)} point(s) to {path}; to resume, repeat the command with out={path}")
            outcomes = run_points(points, chosen, resources)
            summary = _report(folder, outcomes, swept)
            if tracker:
                tracker.log(_entry(folder, outcomes, swept), path)
    terminal.where(path, tracker)
    if summary.failures:
        point, cause = next(iter(summary.failures.items()))
        raise InputError(
            f"{len(summary.failures)} of {len(points)} points failed, the first at {point}: {cause}. "
            "The same command runs them again"
        )
    return Result(path, summary.table)


def _report(folder: Folder, outcomes: list[Outcome], swept: dict[str, list[str]]) -> SweepVerdicts:
    plans = [outcome.point.plan for outcome in outcomes]
    summary = SweepVerdicts(
        swept=swept,
        finished=[FinishedPoint(point.values, evidence) for point, evidence, _ in outcomes if evidence],
        failures={str(point): failure for point, evidence, failure in outcomes if not evidence},
        claims=plans[0].stop_shared,
        delta=max(plan.config.risk.delta for plan in plans),
    )
    simulators = ("CARLA" if plan.venue.carla else stub_named(plan.venue.identity["sim"]["car"]) for plan in plans)
    origin = " and ".join(sorted(set(simulators)))
    links = {str(point): f"points/{point.folder.path.name}" for point, evidence, _ in outcomes if evidence}
    write_csv(folder.path / "sweep.csv", summary.table)
    write_csv(folder.path / "certified.csv", summary.certified)
    write_sweep_report(folder.path, summary, origin, links)
    folder.save(replace(folder.manifest, complete=not summary.failures, failures=summary.failures, points=links))
    terminal.sweep_summary(summary, origin)
    return summary


def _entry(folder: Folder, outcomes: list[Outcome], swept: dict[str, list[str]]) -> tracking.Entry:
    children = []
    for point, evidence, _ in outcomes:
        key = f"{folder.manifest.id}-{point.folder.path.name}"  # the same whether or not the point got a manifest
        if evidence:
            children.append(tracking.comparison(point.folder, evidence, str(point), point.values, key))
        else:
            children.append(tracking.Entry(key=key, name=str(point), params=point.values, failed=True))
    return tracking.Entry(
        key=folder.manifest.id,
        name=f"sweep {folder.path.resolve().name}",
        params={f"sweep.{key}": ",".join(values) for key, values in swept.items()},
        artifacts=[folder.path / name for name in ("report.html", "sweep.csv", "certified.csv")],
        children=children,
        failed=any(child.failed for child in children),
    )
