"""Certifies the points of a sweep, with delta shared so that all the certificates hold together."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..shared.verdict import SweepVerdict, SweptSpec
from . import verdicts
from .analysis import RISK_COLUMNS, Analysis
from .evidence import Evidence

_POINTS_NAMED = 3
_COUNTS = ["crashes", "early ends", "n"]


class FinishedPoint(NamedTuple):
    values: dict[str, str]  # of the swept keys, as typed
    evidence: Evidence


def label(values: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items()) or "the only point"


def judge_sweep(
    swept: dict[str, list[str]],
    finished: Sequence[FinishedPoint],
    failures: dict[str, str],
    *,
    claims: int,
    delta: float,
    origin: str,
) -> SweepVerdict:
    """Certify the `finished` points, with delta shared among so many `claims`. `failures` has the others' causes."""
    judged = _certificates(finished, list(swept), claims)
    specs = []
    for spec, rows in judged.groupby("spec", sort=False):
        warnings = _merged(finished, [_warnings(point.evidence.analysis, str(spec), claims) for point in finished])
        specs.append(SweptSpec(rows=_safe_at(rows, list(swept), len(finished) + len(failures)), warnings=warnings))
    tables = [evidence.analysis.table.assign(**values) for values, evidence in finished]
    return SweepVerdict(
        origin=origin,
        readings=_merged(finished, [[point.evidence.reading] for point in finished]),
        swept=swept,
        failures=failures,
        claims=claims,
        delta=delta,
        meaning=verdicts.meaning(min(point.evidence.analysis.headline for point in finished)) if finished else "",
        specs=specs,
        table=pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=[*RISK_COLUMNS, *swept]),
        certified=judged.drop(columns=_COUNTS),
    )


def _certificates(finished: Sequence[FinishedPoint], keys: list[str], claims: int) -> pd.DataFrame:
    """Make a row for each point, spec and controller: that of certified.csv, and then its counts."""
    rows = []
    for values, evidence in finished:
        analysis = evidence.analysis
        for spec, (name, scores) in itertools.product(analysis.specs, analysis.scores.items()):
            bounds = analysis.bounds(name, spec, analysis.headline, shared=claims)
            verdict = verdicts.certificate(analysis, name, spec, analysis.headline, claims)
            counts = int(scores.crashed.sum()), analysis.early_ends.get(name, 0), len(scores)
            rows.append((name, spec.name, *analysis.headline, *bounds, verdict, *values.values(), *counts))
    columns = ["controller", "spec", "measure", "beta", "lower", "estimate", "upper", "verdict"]
    return pd.DataFrame(rows, columns=[*columns, *keys, *_COUNTS])


def _safe_at(judged: pd.DataFrame, keys: list[str], points: int) -> list[tuple[str, str, str, str]]:
    """Make a row for each controller: the spec, its name, where it is certified safe, and its crashes."""
    found = []
    for (spec, name), rows in judged.groupby(["spec", "controller"], sort=False):
        safe = rows[rows["verdict"] == "safe"]
        crashes = verdicts.mishaps(rows["crashes"].sum(), rows["early ends"].sum(), rows["n"].sum())
        if crashes and len(safe):
            crashes += f", {safe['crashes'].sum() + safe['early ends'].sum()} of them at these points"
        where = "every point" if len(safe) == points else _points_in_words(safe, keys)
        found.append((str(spec), str(name), where, crashes or "none"))
    return found


def _points_in_words(rows: pd.DataFrame, keys: list[str]) -> str:
    if rows.empty:
        return "no point"
    first, *others = keys
    if not others:
        return f"{first}={', '.join(rows[first])}"
    parts = []
    for values, part in rows.groupby(others, sort=False):
        fixed = label(dict(zip(others, np.atleast_1d(np.array(values)), strict=True)))
        parts.append(f"{fixed}: {first}={', '.join(part[first])}")
    return "; ".join(parts)


def _warnings(analysis: Analysis, name: str, claims: int) -> list[str]:
    """One point's warnings on the spec of this name, if it has that spec."""
    for spec in analysis.specs:
        if spec.name == name:
            return verdicts.warnings(analysis, spec, verdicts.without_a_certificate(analysis, spec, claims))
    return []


def _merged(finished: Sequence[FinishedPoint], sentences: list[list[str]]) -> list[str]:
    """Merge the points' sentences. One that is not about every point says which it is about."""
    places: dict[str, list[str]] = {}
    for point, own in zip(finished, sentences, strict=True):
        for sentence in own:
            places.setdefault(sentence, []).append(label(point.values))
    lines = []
    for sentence, labels in places.items():
        more = f" and {len(labels) - _POINTS_NAMED} more" if len(labels) > _POINTS_NAMED else ""
        where = f" At {'; '.join(labels[:_POINTS_NAMED])}{more}."
        lines.append(sentence if len(labels) == len(finished) else sentence + where)
    return lines
