"""What `stlrisk reproduce` found, and its tables."""

from collections import Counter
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import pandas as pd

from stlrisk.sim import Traces

from ..judging.analysis import Analysis
from ..judging.evidence import Evidence
from . import published
from .design import PAPERS_CONTROLLERS, SetUp, Variant


@cache
def carla_runs() -> pd.DataFrame:
    """c_e in three runs of the authors' CBF full on CARLA, read by program off their plots in arobey1/RO-CBF."""
    return pd.read_csv(Path(__file__).with_name("published_runs.csv"))


@dataclass(frozen=True, kw_only=True)
class Study:
    set_ups: list[SetUp]  # the most faithful first
    evidence: dict[Variant, Evidence]
    training_seeds: pd.DataFrame
    overlays: dict[str, list[Traces]]  # by a variant's label, its drive from the start of each of `carla_runs`

    @cached_property
    def analyses(self) -> dict[SetUp, Analysis]:
        """Compare each set-up's four variants under the paper's names. They share a seed, and so their episodes."""
        analyses = {}
        for set_up in self.set_ups:
            parts = [self.evidence[variant].analysis for variant in set_up.variants]
            scores = dict(zip(PAPERS_CONTROLLERS, (own for part in parts for own in part.scores.values()), strict=True))
            caveats = [caveat for part in parts for caveat in part.caveats]
            analyses[set_up] = Analysis(parts[0].specs, scores, parts[0].risk, paired=True, caveats=caveats)
        return analyses

    @cached_property
    def judged(self) -> dict[SetUp, list[published.Finding]]:
        return {set_up: published.findings(own, PAPERS_CONTROLLERS) for set_up, own in self.analyses.items()}

    def tally(self, set_up: SetUp) -> str:
        counts = Counter(finding.verdict for finding in self.judged[set_up])
        return f"{counts['holds']} hold, {counts['undecided']} undecided, {counts['contradicted']} contradicted"

    @property
    def findings(self) -> pd.DataFrame:
        """The table of findings.csv: each of the paper's conclusions, judged in the most faithful set-up."""
        best = self.set_ups[0]
        return pd.DataFrame(each._replace(evidence=f"{each.evidence}; with {best.label}") for each in self.judged[best])

    @property
    def table(self) -> pd.DataFrame:
        """The table of variants.csv, which joins every variant's risk.csv."""
        return pd.concat(own.analysis.table.assign(variant=variant.label) for variant, own in self.evidence.items())
