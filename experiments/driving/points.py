"""The points of a sweep: planned and checked all together, and then run."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from .. import console
from ..errors import EXPECTED, InputError, explain
from ..judging.evidence import Evidence
from ..judging.sweep_verdicts import label
from ..settings.overrides import Override
from ..storage.folder import Folder
from .backend import Backend
from .disk import bytes_at_least, require_room
from .execution import execute
from .launcher import Launcher
from .plan import Plan, Planner
from .resources import Resources

MAX_POINTS = 1000
_FIXED = ("out", "tracking", "experiment")


@dataclass(frozen=True)
class Point:
    values: dict[str, str]  # of the swept keys, as typed
    plan: Plan
    folder: Folder

    def __str__(self) -> str:
        return label(self.values)


class Outcome(NamedTuple):
    point: Point
    evidence: Evidence | None
    failure: str = ""


def plan_points(planner: Planner, fixed: list[Override], swept: dict[str, list[str]], path: Path) -> list[Point]:
    for key, listed in swept.items():
        if key in _FIXED:
            raise InputError(f"{key} cannot be swept")
        if len(set(listed)) < len(listed):
            raise InputError(f"{key} lists a value twice; remove one")
    if (count := math.prod(map(len, swept.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} points and the limit is {MAX_POINTS:,}; sweep fewer values")
    planned = []
    with console.progress("points checked", count) as advance:
        for combination in itertools.product(*swept.values()):
            values = dict(zip(swept, combination, strict=True))
            try:
                planned.append((values, planner.plan([Override(key, values.get(key, value)) for key, value in fixed])))
            except EXPECTED as error:
                raise InputError(f"at {label(values)}: {explain(error)}") from error
            advance(1)
    claims = sum(len(plan.sources) * len(plan.specs) for _, plan in planned)
    return [
        Point(values, replace(plan, stop_shared=claims), plan.folder(path / "points" / f"{number:03d}"))
        for number, (values, plan) in enumerate(planned)
    ]


def check_points(points: Sequence[Point], launcher: Launcher, path: Path) -> None:
    """Refuse what would fail at a later point. Changes nothing."""
    if launcher.name != "basic" and any(point.plan.venue.carla for point in points):
        raise InputError(
            "a launcher would send several points to one CARLA server at once; list more sim.servers instead"
        )
    needed = 0
    for group in _groups(points):
        driven: set[str] = set()  # later points of a group link to these controllers' traces
        for point in sorted(group, key=lambda point: -point.plan.config.episodes):
            point.folder.check()
            digests = {source.digest for source in point.plan.sources}
            needed += bytes_at_least(point.plan, point.folder.path, traces=not digests <= driven)
            driven |= set() if point.plan.config.keep_traces else digests
    require_room(path, needed)


def preflight(points: Sequence[Point], resources: Resources) -> None:
    """Check each distinct set of servers and each cluster before the first point, unless nothing is left to drive."""
    unfinished = (point.plan for point in points if not point.folder.check().complete)
    distinct = {(plan.venue.carla, plan.config.workers, plan.config.cluster): plan for plan in unfinished}
    for plan in distinct.values():
        backend = Backend(plan.venue, plan.config, resources)
        with backend.session():
            backend.preflight()


def run_points(points: Sequence[Point], launcher: Launcher, resources: Resources) -> list[Outcome]:
    """Points that can share traces run one after another. A launcher may run such groups side by side."""
    groups = _groups(points)
    if launcher.name == "basic":
        outcomes = [outcome for group in groups for outcome in _run_group(group, resources)]
    else:
        outcomes = [outcome for part in launcher.launch(_run_alone, groups) for outcome in part]
    return sorted(outcomes, key=lambda outcome: outcome.point.folder.path)


def _groups(points: Sequence[Point]) -> list[list[Point]]:
    groups: dict[str, list[Point]] = {}
    for point in points:
        groups.setdefault(json.dumps(point.plan.episodes_identity, sort_keys=True), []).append(point)
    return list(groups.values())


def _run_alone(group: list[Point]) -> list[Outcome]:
    with Resources() as resources:
        return list(_run_group(group, resources))


def _run_group(group: list[Point], resources: Resources) -> Iterator[Outcome]:
    for point in group:
        console.say(f"\nPoint {point.folder.path.name}: {point}")
        siblings = [other.folder.path for other in group if other is not point]
        try:
            with point.folder.locked():
                outcome = Outcome(point, execute(point.plan, point.folder, resources, siblings, announce=False))
        except Exception as error:  # whatever it is, the other points go on
            cause = explain(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"
            console.note(f"point {point} FAILED: {cause}")
            outcome = Outcome(point, None, cause)
        yield outcome
