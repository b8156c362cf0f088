"""What `stlrisk reproduce` found, and its tables."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from stlrisk.sim import Traces

from ..judging.analysis import Analysis
from ..judging.evidence import Evidence
from . import published
from .design import PAPERS_CONTROLLERS, SetUp, Variant


class Overlay(NamedTuple):
    label: str
    runs: list[Traces]  # one for each of `carla_runs`


@cache
def carla_runs() -> pd.DataFrame:
    """c_e in three runs of the authors' CBF full on CARLA, read by program off their plots in arobey1/RO-CBF."""
    return pd.read_csv(Path(__file__).with_name("published_runs.csv"))


@dataclass(frozen=True, kw_only=True)
class Study:
    set_ups: list[SetUp]  # the most faithful first
    evidence: dict[Variant, Evidence]
    training_seeds: pd.DataFrame
    overlays: list[Overlay]
    _analyses: dict[SetUp, Analysis] = field(default_factory=dict, init=False)

    def analysis(self, set_up: SetUp) -> Analysis:
        """Its four variants under the paper's names. They share a seed, and so their episodes."""
        if set_up not in self._analyses:
            parts = [self.evidence[variant].analysis for variant in set_up.variants]
            scores = {
                name: own for name, part in zip(PAPERS_CONTROLLERS, parts, strict=True) for own in part.scores.values()
            }
            caveats = [caveat for part in parts for caveat in part.caveats]
            self._analyses[set_up] = Analysis(parts[0].specs, scores, parts[0].risk, paired=True, caveats=caveats)
        return self._analyses[set_up]

    @cached_property
    def judged(self) -> dict[SetUp, list[published.Finding]]:
        return {set_up: published.findings(self.analysis(set_up), PAPERS_CONTROLLERS) for set_up in self.set_ups}

    def tally(self, set_up: SetUp) -> str:
        counts = Counter(finding.verdict for finding in self.judged[set_up])
        return f"{counts['holds']} hold, {counts['undecided']} undecided, {counts['contradicted']} contradicted"

    @property
    def findings(self) -> pd.DataFrame:
        """findings.csv."""
        best = self.set_ups[0]
        return pd.DataFrame(each._replace(evidence=f"{each.evidence}; with {best.label}") for each in self.judged[best])

    @property
    def table(self) -> pd.DataFrame:
        """variants.csv: every variant's risk.csv."""
        return pd.concat(own.analysis.table.assign(variant=variant.label) for variant, own in self.evidence.items())
