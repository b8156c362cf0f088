"""Plans every point of a sweep, and checks them all before the first is driven."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from .. import console
from ..errors import EXPECTED, InputError, explain
from ..judging.sweep_verdicts import label
from ..settings.overrides import Override
from ..storage.run_folder import RunFolder
from .disk import bytes_at_least, require_room
from .plan import Plan, Planner

MAX_POINTS = 1000
_FIXED = ("out", "tracking", "experiment")


@dataclass(frozen=True)
class Point:
    values: dict[str, str]  # of the swept keys, as typed
    plan: Plan
    folder: RunFolder

    def __str__(self) -> str:
        return label(self.values)


def plan_points(planner: Planner, fixed: list[Override], swept: dict[str, list[str]], path: Path) -> list[Point]:
    for key, listed in swept.items():
        if key in _FIXED:
            raise InputError(f"{key} cannot be swept")
        if len(set(listed)) < len(listed):
            raise InputError(f"{key} lists a value twice; remove one")
    if (count := math.prod(map(len, swept.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} points and the limit is {MAX_POINTS:,}; sweep fewer values")
    planned: list[Point] = []
    with console.progress("points checked", count) as advance:
        for combination in itertools.product(*swept.values()):
            values = dict(zip(swept, combination, strict=True))
            place = path / "points" / f"{len(planned):03d}"
            try:
                plan = planner.plan([Override(key, values.get(key, value)) for key, value in fixed], folder=place)
            except EXPECTED as error:
                raise InputError(f"at {label(values)}: {explain(error)}") from error
            planned.append(Point(values, plan, plan.folder(place)))
            advance(1)
    claims = sum(len(point.plan.controllers) * len(point.plan.specs) for point in planned)
    return [replace(point, plan=replace(point.plan, stop_shared=claims)) for point in planned]


def check_points(points: Sequence[Point], path: Path) -> None:
    """Refuse folders that hold something else, and a sweep that will not fit the disk. Changes nothing."""
    needed = 0
    for group in sharing_episodes(points):
        driven: set[str] = set()  # later points of a group link to these controllers' traces
        for point in sorted(group, key=lambda point: -point.plan.config.episodes):
            point.folder.check()
            digests = {controller.digest for controller in point.plan.controllers}
            needed += bytes_at_least(point.plan, point.folder.path, traces=not digests <= driven)
            if not point.plan.config.keep_traces:
                driven |= digests
    require_room(path, needed)


def sharing_episodes(points: Sequence[Point]) -> list[list[Point]]:
    """Group the points that have the same simulator and seed, and so the same traces for any one controller."""
    groups: dict[str, list[Point]] = {}
    for point in points:
        key = json.dumps([point.plan.simulator.identity, point.plan.config.seed], sort_keys=True)
        groups.setdefault(key, []).append(point)
    return list(groups.values())
