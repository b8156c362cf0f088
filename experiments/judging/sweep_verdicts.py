"""Certifies the points of a sweep, with delta shared so that all the certificates hold together."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import verdicts
from .analysis import RISK_COLUMNS
from .evidence import Evidence

_POINTS_NAMED = 3


class FinishedPoint(NamedTuple):
    values: dict[str, str]  # of the swept keys, as typed
    evidence: Evidence


def label(values: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items()) or "the only point"


@dataclass(frozen=True, kw_only=True)
class SweepVerdicts:
    swept: dict[str, list[str]]
    finished: Sequence[FinishedPoint]
    failures: dict[str, str]  # the cause, by point
    claims: int  # the statements over which delta is shared
    delta: float

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table of sweep.csv, which joins the points' risk.csv."""
        tables = [evidence.analysis.table.assign(**values) for values, evidence in self.finished]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=[*RISK_COLUMNS, *self.swept])

    @cached_property
    def _judged(self) -> pd.DataFrame:
        rows = []
        for values, evidence in self.finished:
            analysis = evidence.analysis
            for spec, (name, scores) in itertools.product(analysis.specs, analysis.scores.items()):
                bounds = analysis.bounds(name, spec, analysis.headline, shared=self.claims)
                verdict = verdicts.certificate(analysis, name, spec, analysis.headline, self.claims)
                row = (name, spec.name, *analysis.headline, *bounds, verdict, *values.values())
                rows.append((*row, int(scores.crashed.sum()), analysis.early_ends.get(name, 0), len(scores)))
        columns = ["controller", "spec", "measure", "beta", "lower", "estimate", "upper", "verdict", *self.swept]
        return pd.DataFrame(rows, columns=[*columns, "crashes", "early ends", "n"])

    @property
    def certified(self) -> pd.DataFrame:
        """The table of certified.csv, with a verdict for each point, controller and spec."""
        return self._judged.drop(columns=["crashes", "early ends", "n"])

    @property
    def meaning(self) -> str:
        headlines = [point.evidence.analysis.headline for point in self.finished]
        return verdicts.meaning(min(headlines)) if headlines else ""

    @property
    def readings(self) -> list[str]:
        return self._merged([[point.evidence.reading] for point in self.finished])

    def safe_at(self, spec: str) -> list[tuple[str, str, str, str]]:
        """Make a row for each controller: the spec, its name, where it is certified safe, and its crashes."""
        found = []
        for name, rows in self._judged[self._judged["spec"] == spec].groupby("controller", sort=False):
            safe = rows[rows["verdict"] == "safe"]
            crashes = verdicts.mishaps(rows["crashes"].sum(), rows["early ends"].sum(), rows["n"].sum()) or "none"
            if crashes != "none" and len(safe):
                crashes += f", {safe['crashes'].sum() + safe['early ends'].sum()} of them at these points"
            found.append((spec, str(name), self._points(safe), crashes))
        return found

    def warnings(self, spec: str) -> list[str]:
        by_point = []
        for analysis in (point.evidence.analysis for point in self.finished):
            lines = []
            for own in (each for each in analysis.specs if each.name == spec):
                lines += verdicts.warnings(analysis, own, verdicts.without_a_certificate(analysis, own, self.claims))
            by_point.append(lines)
        return self._merged(by_point)

    @property
    def specs(self) -> list[str]:
        return list(self._judged["spec"].unique())

    def _points(self, safe: pd.DataFrame) -> str:
        if safe.empty:
            return "no point"
        if len(safe) == len(self.finished) + len(self.failures):
            return "every point"
        first, *others = self.swept
        if not others:
            return f"{first}={', '.join(safe[first])}"
        parts = []
        for values, part in safe.groupby(others, sort=False):
            fixed = label(dict(zip(others, np.atleast_1d(np.array(values)), strict=True)))
            parts.append(f"{fixed}: {first}={', '.join(part[first])}")
        return "; ".join(parts)

    def _merged(self, sentences: list[list[str]]) -> list[str]:
        """Merge the points' sentences. One that is not about every point says which it is about."""
        places: dict[str, list[str]] = {}
        for point, own in zip(self.finished, sentences, strict=True):
            for sentence in own:
                places.setdefault(sentence, []).append(label(point.values))
        lines = []
        for sentence, labels in places.items():
            more = f" and {len(labels) - _POINTS_NAMED} more" if len(labels) > _POINTS_NAMED else ""
            where = f" At {'; '.join(labels[:_POINTS_NAMED])}{more}."
            lines.append(sentence if len(labels) == len(self.finished) else sentence + where)
        return lines
