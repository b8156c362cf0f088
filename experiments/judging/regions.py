"""Each controller's certified region of starts under each spec, and the words that must stand beside it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from stlrisk.risk.arrays import Bools, Floats
from stlrisk.risk.region.certify import Region, certify_region

from ..errors import InputError
from ..settings.specs import Spec
from ..shared.doubts import Doubt, withhold_everything
from . import verdicts
from .analysis import Analysis
from .starts import starts_of

ONLY_ON_AVERAGE = (
    "The promise is about the average over the region, under the same distribution of starts, and not about each point."
)


@dataclass(frozen=True, eq=False)
class Certified:
    """One controller's region under one spec, with the episodes that it came from."""

    controller: str
    spec: Spec
    region: Region
    starts: Floats  # (n, signals)
    robustness: Floats
    satisfied: Bools
    is_inside: Bools
    is_cut_down: bool = False  # it would be clearly larger if no doubted episode had failed

    @property
    def failures_inside(self) -> int:
        return int((self.is_inside & ~self.satisfied).sum())


@dataclass(frozen=True)
class Regions:
    analysis: Analysis
    over: Sequence[str]
    max_failure: float
    found: list[Certified]  # of every controller but those without a verdict

    def of(self, spec: Spec) -> list[Certified]:
        return [each for each in self.found if each.spec is spec]

    def promise(self) -> list[str]:
        """Word what is proved, and how far each proof and all of them together can be trusted."""
        delta = self.analysis.risk.delta
        lines = [
            f"An episode that starts in a region fails with chance at most {self.max_failure:g}.",
            ONLY_ON_AVERAGE,
            f"Each region, and each interval for its share of the starts, holds with probability {1 - delta:.10g}.",
        ]
        if (count := len(self.found)) > 1:
            lines.append(f"For all {count} regions to hold together at that level, divide risk.delta by {count}.")
        return lines

    def warnings(self, spec: Spec) -> list[str]:
        """The sentences that must stand beside this spec's regions."""
        lines = verdicts.warnings(self.analysis, spec, [each.controller for each in self.of(spec) if each.is_cut_down])
        for each in self.of(spec):
            lines += [f"Warning: {text}" for text in self._weak_points(each)]
        return list(dict.fromkeys(lines))

    def notes(self) -> list[str]:
        if not self.analysis.stopping:
            return []
        return ["The run could stop early. The proof covers that with a part of delta, so it takes more episodes."]

    def _weak_points(self, each: Certified) -> Iterator[str]:
        for signal, values in zip(self.over, each.starts.T, strict=True):
            if np.ptp(values) == 0:
                yield f"{each.controller} always starts with {signal} = {values[0]:g}, so any other value is outside."
        scores = self.analysis.scores[each.controller]
        passed = each.is_inside & each.satisfied
        if passed.any() and scores.vacuous[passed, self.analysis.specs.index(each.spec)].all():
            yield f"In the region of {each.controller}, spec {each.spec.name} held only because its premise never did."
        if crashes := int((passed & scores.crashed).sum()):
            yield (
                f"{each.controller} crashed in {crashes} episode(s) that start in its region and count as passes, "
                f"since spec {each.spec.name} does not look that far ahead."
            )


def find_regions(analysis: Analysis, over: Sequence[str], max_failure: float, seed: int = 0) -> Regions:
    """Certify a region for each controller and spec, from scores that carry their starts.

    Doubted episodes count as failures in the proof, so that it holds either way. If that leaves no region at all, where
    there would have been one, the sample is refused.

    If the run could stop early, each proof gets the delta of its episode count. Those sum to at most delta over all
    counts, so by Boole's inequality the proof holds wherever the run stopped.
    """
    if withhold_everything(analysis.doubts):
        _refuse(doubt for doubt in analysis.doubts if doubt.episodes is None)
    names = [name for name in analysis.scores if name not in analysis.withheld]
    if not names:
        reasons = " ".join(f"No verdict for {name}: {reason}" for name, reason in analysis.withheld.items())
        raise InputError(f"no region can be proved for a controller without a verdict. {reasons}")
    everyones_starts = {name: _checked_starts(analysis, name, over) for name in names}
    found = []
    for name, starts in everyones_starts.items():
        scores = analysis.scores[name]
        delta = analysis.delta_at(len(scores))
        for column, spec in enumerate(analysis.specs):
            is_doubted = any(doubt.marks(name) for doubt in analysis.doubts_on(spec))
            readings = [analysis.scores_of(name, spec, "worst")]
            readings += [analysis.scores_of(name, spec, "best")] if is_doubted else []
            region, *at_best = (
                certify_region(starts, each.rho[:, column], each.satisfied[:, column], max_failure, delta, seed)
                for each in readings
            )
            is_cut_down = any(_is_much_larger(hoped, region) for hoped in at_best)
            outcomes = scores.rho[:, column], scores.satisfied[:, column]
            found.append(Certified(name, spec, region, starts, *outcomes, region.contains(starts), is_cut_down))
    if any(each.is_cut_down for each in found) and all(each.region.shortfall for each in found):
        _refuse(analysis.doubts)
    return Regions(analysis, over, max_failure, found)


def _is_much_larger(hoped: Region, proved: Region) -> bool:
    return not hoped.shortfall and (bool(proved.shortfall) or hoped.share.lower > proved.share.upper)


def _refuse(doubts: Iterable[Doubt]) -> NoReturn:
    reasons = dict.fromkeys(f"{doubt.cause} {doubt.remedy}" for doubt in doubts)
    raise InputError(f"no region can be proved while the episodes are in doubt. {' '.join(reasons)}")


def _checked_starts(analysis: Analysis, name: str, over: Sequence[str]) -> Floats:
    scores = analysis.scores[name]
    starts = starts_of(scores, over)
    for signal, values in zip(over, starts.T, strict=True):
        if (lacking := np.flatnonzero(~np.isfinite(values))).size:
            raise InputError(
                f"{signal} has no finite value at the first sample of {len(lacking)} of {len(scores)} episodes of "
                f"{name}, such as episode {scores.episodes[lacking[0]]}. Leaving those out could hide failures; put "
                "only signals in `over` that every episode has from its start"
            )
    if len(starts) > 1 and not np.ptp(starts, axis=0).any():
        raise InputError(
            f"every episode of {name} starts with the same {' and '.join(over)}, so there is no region to find. Put "
            "signals in `over` that differ at the start, or use `stlrisk score` for the chance of failure from there"
        )
    return starts


def share_text(each: Certified) -> str:
    """Word a region's share of the starts. The interval is rounded outwards."""
    if each.region.shortfall:
        return "none proved"
    lower, estimate, upper = each.region.share
    return f"{estimate:.1%} [{math.floor(1000 * lower) / 10:.1f}%, {math.ceil(1000 * upper) / 10:.1f}%]"


def advice(each: Certified) -> str | None:
    """Say what it would take, if nothing was proved."""
    shortfall = each.region.shortfall
    if each.is_cut_down:
        return f"The region of {each.controller} counts its doubted episodes as failures, and would be larger without."
    if shortfall is None:
        return None
    more = "Even its safest starts seem to fail too often for more episodes to help."
    if shortfall.episodes:
        more = f"It would take about {shortfall.episodes} new episodes, if its safest starts fail as rarely as here."
    looser = f" These episodes can show max_failure={shortfall.max_failure:g}." if shortfall.max_failure else ""
    return f"Nothing is proved for {each.controller}. {more}{looser}"
