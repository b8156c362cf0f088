"""`stlrisk run -m`: every point of a sweep, and one answer."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from stlrisk.risk.stats.bounds import MIN_DELTA, episodes_needed
from stlrisk.sim.system import System

from .. import console
from ..driving import launcher
from ..driving.backend import Backend
from ..driving.resources import Resources
from ..errors import EXPECTED, InputError, explain
from ..judging.sweep_verdicts import FinishedPoint, judge_sweep
from ..planning.plan import Planner
from ..planning.points import Point, check_points, plan_points, sharing_episodes
from ..reporting import terminal, tracking
from ..reporting.sweep_page import sweep_page
from ..settings.compose import named_sweep
from ..settings.overrides import Override
from ..settings.request import Controllers, Nested, PathLike, request_for
from ..shared.manifest import Identity, Sweep
from ..shared.verdict import SweepVerdict
from ..storage.files import write_atomically, write_csv
from ..storage.folder import Folder, new_path
from .results import Result, may_keep_nothing, stored_result
from .run import FinishedRun, carry_out


class Outcome(NamedTuple):
    point: Point
    run: FinishedRun | None
    failure: str = ""


@may_keep_nothing
def sweep(
    *arguments: str,
    controllers: Controllers | None = None,
    env: Any = None,
    rollout: Any = None,
    system: System | None = None,
    sim: Nested = None,
    scenario: Nested = None,
    formula: str | Sequence[str] | None = None,
    specs: str | Mapping[str, Any] | None = None,
    clip: Sequence[Any] | None = None,
    risk: Nested = None,
    episodes: int | Sequence[int] | None = None,
    seed: int | Sequence[int] | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> Result:
    """Do what `stlrisk run -m` does: a run for each combination of values.

    It takes the keywords of `run`. A list in place of one value is swept, as is "KEY=VALUE,VALUE,...". To sweep a key
    that takes a list, such as `controllers`, give a list of lists.

    Returns:
        A `Result`, whose `risk` is sweep.csv and whose `certified` has each point's verdicts.

    Raises:
        InputError: if a point fails, once the others have finished and are reported.

    >>> sweep(controllers=["expert"], scenario={"noise": {"std": [0.01, 0.03]}}).certified  # doctest: +SKIP
    """
    request = request_for(**locals(), sweeps=True)
    given = request.overrides
    merged = {override.key: override for override in (*named_sweep(given), *given) if override.key != "sweep"}
    choices = {key: override.choices() for key, override in merged.items() if not override.is_launcher}
    swept = {key: values for key, values in choices.items() if len(values) > 1}
    path = new_path(str(merged["out"].text() or "") if "out" in merged else None)
    chosen = launcher.Launcher([override for override in given if override.is_launcher], path)
    with Resources() as resources:
        planner = Planner(resources.workplace(), request.controllers, request.simulator_objects)
        points = plan_points(planner, [Override(key, values[0]) for key, values in choices.items()], swept, path)
        most_episodes = max(point.plan.config.episodes for point in points)
        folder = Folder(
            path, "sweep", Identity({"swept": swept, "keys": list(swept)}), most_episodes, [launcher.FOLDER]
        )
        folder.check()
        if chosen.name != "basic" and any(point.plan.simulator.servers(1) for point in points):
            raise InputError(
                "a launcher would send several points to one server at once; list more sim.servers instead, or for a "
                "simulator of your own, raise workers"
            )
        check_points(points, path)
        _note_too_few_episodes(points)
        tracker = tracking.connect(points[0].plan.config)
        with folder.locked():
            _preflight(points, resources)
            folder.begin({key: override.value for key, override in merged.items()})
            console.say(f"Saving {len(points)} point(s) to {path}; to resume, repeat the command with out={path}")
            outcomes = _run_points(points, chosen, resources)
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
    return stored_result(path, "sweep", sweep=summary.table)


def _note_too_few_episodes(points: Sequence[Point]) -> None:
    """Say if some points cannot be certified even without a failure, so that nobody takes them for unsafe."""
    hopeless = []
    for point in points:
        config = point.plan.config
        needed = episodes_needed(config.risk.betas[0], max(config.risk.delta / point.plan.stop_shared, MIN_DELTA))
        if config.episodes < needed:
            hopeless.append(needed)
    if hopeless:
        console.note(
            f"{len(hopeless)} of {len(points)} point(s) have too few episodes to be certified safe, since the sweep "
            f"shares risk.delta among all its verdicts; that takes at least episodes={max(hopeless)}."
        )


def _preflight(points: Sequence[Point], resources: Resources) -> None:
    """Check each distinct set of servers and each cluster before the first point, unless nothing is left to drive."""
    unfinished = (point.plan for point in points if not point.folder.check().complete)
    distinct = {(plan.simulator.servers(1), plan.config.workers, plan.config.cluster): plan for plan in unfinished}
    for plan in distinct.values():
        with Backend(plan.simulator, plan.config, resources) as backend:
            backend.preflight()


def _run_points(points: Sequence[Point], chosen: launcher.Launcher, resources: Resources) -> list[Outcome]:
    """Run the points that share episodes one after another. A launcher may run such groups side by side."""
    groups = sharing_episodes(points)
    if chosen.name == "basic":
        outcomes = [_run_point(point, group, resources) for group in groups for point in group]
    else:
        outcomes = [outcome for part in chosen.launch(_run_group_alone, groups) for outcome in part]
    return sorted(outcomes, key=lambda outcome: outcome.point.folder.path)


def _run_group_alone(group: list[Point]) -> list[Outcome]:
    with Resources() as resources:
        return [_run_point(point, group, resources) for point in group]


def _run_point(point: Point, group: list[Point], resources: Resources) -> Outcome:
    console.say(f"\nPoint {point.folder.path.name}: {point}")
    siblings = [other.folder.path for other in group if other is not point]
    try:
        with point.folder.locked():
            run = carry_out(point.plan, point.folder, resources, siblings)
        if run.error:
            raise run.error
        return Outcome(point, run)
    except Exception as error:  # whatever it is, the other points go on
        cause = explain(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"
        console.note(f"point {point} FAILED: {cause}")
        return Outcome(point, None, cause)


def _report(folder: Folder, outcomes: list[Outcome], swept: dict[str, list[str]]) -> SweepVerdict:
    plans = [outcome.point.plan for outcome in outcomes]
    summary = judge_sweep(
        swept,
        [FinishedPoint(point.values, run.evidence) for point, run, _ in outcomes if run],
        {str(point): failure for point, run, failure in outcomes if not run},
        claims=plans[0].stop_shared,
        delta=max(plan.config.risk.delta for plan in plans),
        origin=" and ".join(sorted({plan.simulator.layout.origin for plan in plans})),
    )
    links = {str(point): f"points/{point.folder.path.name}" for point, run, _ in outcomes if run}
    write_csv(folder.path / "sweep.csv", summary.table)
    write_csv(folder.path / "certified.csv", summary.certified)
    write_atomically(folder.path / "report.html", sweep_page(summary, links))
    folder.manifest.sweep = Sweep(points=links, failures=summary.failures)
    folder.manifest.complete = not summary.failures
    folder.save()
    terminal.sweep_summary(summary)
    return summary


def _entry(folder: Folder, outcomes: list[Outcome], swept: dict[str, list[str]]) -> tracking.Entry:
    children = []
    for point, run, _ in outcomes:
        key = f"{folder.manifest.id}-{point.folder.path.name}"  # the same whether or not the point got a manifest
        if run:
            own = point.folder
            children.append(tracking.run_entry(own.path, own.manifest, run.verdict, str(point), point.values, key))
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
