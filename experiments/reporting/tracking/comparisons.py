"""Describes a comparison of controllers as MLflow runs."""

import math
from typing import TYPE_CHECKING

from .tracker import LONGEST_VALUE, Entry, safe_key

if TYPE_CHECKING:  # MLflow's process imports this package, and starts sooner without the pandas that these need
    from ...judging.evidence import Evidence
    from ...storage.folder import Folder

_ARTIFACTS = ("report.html", "risk.csv", "decisions.csv", "config.yaml", "manifest.json")


def comparison(
    folder: "Folder", evidence: "Evidence", name: str, swept: dict[str, str] | None = None, key: str = ""
) -> Entry:
    """Build the entry for a run or a scoring, with a child for each controller. `swept` is a sweep point's values."""
    from ...judging import verdicts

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
    children = []
    for index, (controller, scores) in enumerate(analysis.scores.items()):
        metrics = [("episodes", float(len(scores)), 0), ("crash_rate", float(scores.crashed.mean()), 0)]
        for row in analysis.table[analysis.table["controller"] == controller].to_dict("records"):
            level = "" if math.isnan(row["beta"]) else f"_{row['beta']}"
            stem = f"{safe_key(row['spec'])}/{row['measure']}{level}/{row['method']}"
            metrics += [(f"{stem}/{side}", row[side], 0) for side in ("lower", "estimate", "upper")]
        own_params = params | {"controller": controller}
        children.append(Entry(key=f"{key}-{index}", name=controller, params=own_params, metrics=metrics, tags=tags))
    artifacts = [folder.path / file for file in _ARTIFACTS if (folder.path / file).exists()]
    return Entry(key=key, name=name, params=params, tags=tags, artifacts=artifacts, children=children)
