"""Describes a comparison of controllers as MLflow runs."""

import math

from ..judging import verdicts
from ..judging.analysis import Analysis
from ..judging.evidence import Evidence
from ..storage.folder import Folder
from .tracker import LONGEST_VALUE, Entry, safe_key

_ARTIFACTS = ("report.html", "risk.csv", "decisions.csv", "config.yaml", "manifest.json")


def comparison(
    folder: Folder, evidence: Evidence, name: str, swept: dict[str, str] | None = None, key: str = ""
) -> Entry:
    """Build the entry for a run or a scoring, with a child for each controller. `swept` is a sweep point's values."""
    manifest = folder.manifest
    analysis = evidence.analysis
    key = key or manifest.id
    params = manifest.identity.flattened() | {"simulator": manifest.simulator.name} | (swept or {})
    if manifest.episodes:
        params["episodes"] = manifest.episodes
    answers = [f"{spec.name}: {verdicts.answer(analysis, spec)}" for spec in analysis.specs]
    tags = {"read": evidence.reading, "verdicts": "\n".join(answers)[:LONGEST_VALUE]}
    if warnings := verdicts.all_warnings(analysis):
        tags["warnings"] = "\n".join(warnings)[:LONGEST_VALUE]
    children = [
        Entry(
            key=f"{key}-{index}",
            name=controller,
            params=params | {"controller": controller},
            metrics=_metrics(analysis, controller),
            tags=tags,
        )
        for index, controller in enumerate(analysis.scores)
    ]
    artifacts = [folder.path / file for file in _ARTIFACTS if (folder.path / file).exists()]
    return Entry(key=key, name=name, params=params, tags=tags, artifacts=artifacts, children=children)


def _metrics(analysis: Analysis, controller: str) -> list[tuple[str, float, int]]:
    scores = analysis.scores[controller]
    metrics = [("episodes", float(len(scores)), 0), ("crash_rate", float(scores.crashed.mean()), 0)]
    for row in analysis.table[analysis.table["controller"] == controller].to_dict("records"):
        level = "" if math.isnan(row["beta"]) else f"_{row['beta']}"
        stem = f"{safe_key(row['spec'])}/{row['measure']}{level}/{row['method']}"
        metrics += [(f"{stem}/{side}", row[side], 0) for side in ("lower", "estimate", "upper")]
    return metrics
