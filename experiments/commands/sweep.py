"""`stlrisk run -m`: every point of a sweep, and one answer."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..driving.cluster import Clusters
from ..driving.launcher import launch
from ..driving.plan import Found, Plan, make_plan
from ..errors import EXPECTED, InputError, explain
from ..judging.analysis import RISK_COLUMNS, Analysis, certificate
from ..report import terminal, tracking
from ..report.sweep_page import SweepSummary, write_sweep_report
from ..report.tables import Result
from ..settings import overrides
from ..settings.compose import named_sweep
from ..settings.overrides import Override
from ..storage.folder import Folder, new_path, write_csv
from .run import execute, make_backend

MAX_POINTS = 1000
_FIXED = ("out", "tracking", "experiment")


@dataclass(frozen=True)
class Point:
    values: dict[str, str]  # of the swept keys, as typed
    plan: Plan
    folder: Folder

    def __str__(self) -> str:
        return _label(self.values)


Outcome = tuple[Point, Analysis | str]
"""A point with its analysis, or why it failed."""


def _label(values: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items()) or "the only point"


def sweep(*arguments: str) -> Result:
    """Do what `stlrisk run -m` does. If a point fails, the others finish and are reported before this raises."""
    given = overrides.parse(arguments)
    merged = {o.key: o for o in (*named_sweep(given), *given) if o.key != "sweep"}
    choices = {key: override.choices() for key, override in merged.items()}
    swept = {key: values for key, values in choices.items() if len(values) > 1}
    path = new_path(str(merged["out"].text()) if "out" in merged and merged["out"].text() else None)
    points = _plan_points([Override(key, values[0]) for key, values in choices.items()], swept, path)
    config = points[0].plan.config
    folder = Folder(path, "sweep", {"swept": swept, "keys": list(swept)}, max(p.plan.config.episodes for p in points))
    for item in (folder, *(point.folder for point in points)):
        item.check()
    tracker = tracking.connect(config)
    with folder.locked():
        with Clusters() as clusters:
            _preflight(points, clusters)
            folder.begin({key: override.value for key, override in merged.items()})
            terminal.say(f"Saving {len(points)} point(s) to {path}; to resume, repeat the command with out={path}")
            outcomes = _run_all(points, [o for o in given if o.is_launcher], path, clusters)
        summary = _summarise(outcomes, swept, path)
        write_csv(path / "sweep.csv", summary.table)
        write_csv(path / "certified.csv", summary.certified)
        write_sweep_report(path, summary)
        folder.update(complete=not summary.failures, failures=summary.failures, points=summary.links)
        terminal.say(f"\nCertified safe on {summary.origin}, all together at {1 - summary.delta:.10g}:")
        terminal.table(["spec", "controller", "safe at"], summary.safe_values())
        if tracker:
            tracker.log(_entry(folder, outcomes, swept))
    terminal.where(path, tracker)
    if summary.failures:
        raise InputError(
            f"{len(summary.failures)} of {len(points)} points failed ({'; '.join(summary.failures)[:300]}). "
            "The same command runs them again"
        )
    return Result(path, summary.table)


def _plan_points(fixed: list[Override], swept: dict[str, list[str]], path: Path) -> list[Point]:
    for key, listed in swept.items():
        if key in _FIXED or len(set(listed)) < len(listed):
            raise InputError(f"{key} cannot be swept" if key in _FIXED else f"{key} lists a value twice; remove one")
    if (count := math.prod(map(len, swept.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} points and the limit is {MAX_POINTS:,}; sweep fewer values")
    found: Found = {}
    points = []
    for number, combination in enumerate(itertools.product(*swept.values())):
        values = dict(zip(swept, combination, strict=True))
        try:
            plan = make_plan([Override(key, values.get(key, value)) for key, value in fixed], found)
        except EXPECTED as error:
            raise InputError(f"at {_label(values)}: {explain(error)}") from error
        points.append(Point(values, plan, plan.folder(path / "points" / f"{number:03d}")))
    return points


def _preflight(points: Sequence[Point], clusters: Clusters) -> None:
    """Check each distinct set of servers and each cluster before the first point, unless nothing is left to drive."""
    unfinished = (p.plan for p in points if not (p.folder.check() or {}).get("complete"))
    for plan in {(p.setting.carla, p.config.workers, p.config.cluster): p for p in unfinished}.values():
        backend = make_backend(plan, clusters)
        with backend.session():
            backend.preflight()


def _run_all(points: list[Point], hydra: list[Override], path: Path, clusters: Clusters) -> list[Outcome]:
    """Points that can share traces run one after another. A launcher may run such groups side by side."""
    groups: dict[str, list[Point]] = {}
    for point in points:
        groups.setdefault(json.dumps(point.plan.episodes_identity, sort_keys=True), []).append(point)
    if not any(override.key == "hydra/launcher" and override.value != "basic" for override in hydra):
        outcomes = [outcome for group in groups.values() for outcome in _run_group(group, clusters)]
    elif any(point.plan.setting.carla for point in points):
        raise InputError(
            "a launcher would send several points to one CARLA server at once; list more sim.servers instead"
        )
    else:
        outcomes = [outcome for part in launch(_run_alone, list(groups.values()), hydra, path) for outcome in part]
    return sorted(outcomes, key=lambda outcome: outcome[0].folder.path)


def _run_alone(group: list[Point]) -> list[Outcome]:
    with Clusters() as clusters:
        return list(_run_group(group, clusters))


def _run_group(group: list[Point], clusters: Clusters) -> Iterator[Outcome]:
    for point in group:
        terminal.say(f"\nPoint {point.folder.path.name}: {point}")
        try:
            with point.folder.locked():
                donors = [(other.plan, other.folder.path) for other in group if other is not point]
                result: Analysis | str = execute(point.plan, point.folder, clusters, donors, announce=False)
        except Exception as error:  # whatever it is, the other points go on
            result = explain(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"
            terminal.note(f"point {point} FAILED: {result}")
        yield point, result


def _summarise(outcomes: list[Outcome], swept: dict[str, list[str]], path: Path) -> SweepSummary:
    plans = [point.plan for point, _ in outcomes]
    claims = sum(len(plan.sources) * len(plan.specs) for plan in plans)
    tables, rows = [], []
    for point, analysis in outcomes:
        if isinstance(analysis, Analysis):
            tables.append(analysis.table.assign(**point.values))
            for spec, name in itertools.product(analysis.specs, analysis.scores):
                bounds = analysis.bounds(name, spec, analysis.headline, shared=claims)
                rows.append((name, spec.name, *analysis.headline, *bounds, certificate(bounds), *point.values.values()))
    columns = ["controller", "spec", "measure", "beta", "lower", "estimate", "upper", "verdict", *swept]
    notes = (f"{point}: {note}" for point, _ in outcomes for note in point.plan.notes)
    return SweepSummary(
        swept=swept,
        table=pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=[*RISK_COLUMNS, *swept]),
        certified=pd.DataFrame(rows, columns=columns),
        links={str(p): p.folder.path.relative_to(path).as_posix() for p, a in outcomes if isinstance(a, Analysis)},
        failures={str(point): cause for point, cause in outcomes if isinstance(cause, str)},
        delta=max(plan.config.risk.delta for plan in plans),
        claims=claims,
        origin=" and ".join(sorted({"CARLA" if plan.setting.carla else "the stub simulator" for plan in plans})),
        notes=list(notes),
    )


def _entry(folder: Folder, outcomes: list[Outcome], swept: dict[str, list[str]]) -> tracking.Entry:
    children = []
    for point, analysis in outcomes:
        key = f"{folder.manifest['id']}-{point.folder.path.name}"  # the same whether or not the point got a manifest
        if isinstance(analysis, Analysis):
            children.append(tracking.comparison(point.folder, analysis, str(point), point.values, key))
        else:
            children.append(tracking.Entry(key, str(point), point.values, failed=True))
    params = {f"sweep.{key}": ",".join(values) for key, values in swept.items()}
    files = [folder.path / name for name in ("report.html", "sweep.csv", "certified.csv")]
    name, failed = f"sweep {folder.path.resolve().name}", any(child.failed for child in children)
    return tracking.Entry(folder.manifest["id"], name, params, [], files, children, failed)
