"""Lays out verdicts as MLflow runs, each with a child for every controller."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .tracker import LONGEST_VALUE, Entry, safe_key

if TYPE_CHECKING:  # MLflow's process imports this package, and starts sooner without the pandas that these need
    from ...shared.manifest import Manifest
    from ...shared.verdict import RegionVerdict, SearchVerdict, Verdict

Metrics = Mapping[str, Mapping[str, float]]
"""By controller and the metric's name."""


def run_entry(
    folder: Path,
    manifest: "Manifest",
    verdict: "Verdict",
    name: str,
    swept: dict[str, str] | None = None,
    key: str = "",
) -> Entry:
    """Build the entry for a run or a scoring. `swept` is a sweep point's values."""
    params = _params(manifest) | (swept or {})
    if manifest.episodes:
        params["episodes"] = manifest.episodes
    answers = [f"{each.spec.name}: {each.answer}" for each in verdict.specs]
    tags = {"read": verdict.reading} | _tags(verdicts=answers, warnings=verdict.warnings)
    metrics = {
        each.name: {"episodes": float(each.episodes), "crash_rate": each.crashes / each.episodes}
        for each in verdict.controllers
    }
    for row in verdict.tables.risk.to_dict("records"):
        level = "" if math.isnan(row["beta"]) else f"_{row['beta']}"
        stem = f"{safe_key(row['spec'])}/{row['measure']}{level}/{row['method']}"
        metrics[row["controller"]] |= {f"{stem}/{side}": row[side] for side in ("lower", "estimate", "upper")}
    files = [folder / file for file in ("report.html", "risk.csv", "decisions.csv", "config.yaml", "manifest.json")]
    artifacts = [file for file in files if file.exists()]
    return _with_children(
        Entry(key=key or manifest.id, name=name, params=params, tags=tags, artifacts=artifacts), metrics
    )


def search_entry(folder: Path, manifest: "Manifest", verdict: "SearchVerdict") -> Entry:
    metrics: dict[str, dict[str, float]] = {each.controller: {} for each in verdict.chances}
    for each in verdict.chances:
        values = {"closest": each.closest, "episodes": float(each.episodes), "proven_upper": each.proven}
        if each.estimate:
            values |= each.estimate._asdict()
        metrics[each.controller] |= _under(f"{safe_key(each.spec.name)}/failure", values)
    entry = Entry(
        key=manifest.id,
        name=f"stress {folder.resolve().name}",
        params=_params(manifest),
        tags=_tags(warnings=[verdict.caution, *verdict.warnings]),
        artifacts=[folder / file for file in ("report.html", "stress.csv", "failures.csv")],
    )
    return _with_children(entry, metrics)


def region_entry(folder: Path, manifest: "Manifest", verdict: "RegionVerdict") -> Entry:
    metrics: dict[str, dict[str, float]] = {name: {} for name in verdict.controllers}
    for each in verdict.found:
        metrics[each.controller] |= _under(f"{safe_key(each.spec.name)}/region_share", each.region.share._asdict())
    files = ("report.html", "region.csv", "shares.csv", "config.yaml", "manifest.json")
    entry = Entry(
        key=manifest.id,
        name=f"region {folder.resolve().name}",
        params=_params(manifest),
        tags={"read": verdict.reading, "promise": " ".join(verdict.promise)} | _tags(warnings=verdict.all_warnings),
        artifacts=[folder / file for file in files],
    )
    return _with_children(entry, metrics)


def _params(manifest: "Manifest") -> dict[str, Any]:
    return manifest.identity.flattened() | {"simulator": manifest.simulator.name}


def _tags(**texts: Sequence[str]) -> dict[str, str]:
    """Make a tag of each text that has any lines."""
    return {name: "\n".join(lines)[:LONGEST_VALUE] for name, lines in texts.items() if lines}


def _under(stem: str, values: Mapping[str, float]) -> dict[str, float]:
    return {f"{stem}/{name}": value for name, value in values.items()}


def _with_children(parent: Entry, metrics: Metrics) -> Entry:
    """Add a child for each controller, with its metrics and the parent's params and tags."""
    children = [
        Entry(
            key=f"{parent.key}-{index}",
            name=controller,
            params=parent.params | {"controller": controller},
            metrics=[(name, value, 0) for name, value in own.items()],
            tags=parent.tags,
        )
        for index, (controller, own) in enumerate(metrics.items())
    ]
    return replace(parent, children=children)
