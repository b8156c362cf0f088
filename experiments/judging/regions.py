"""Each controller's certified region of starts under each spec, and the words that must stand beside it."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Floats
from stlrisk.risk.region.certify import Region, certify_region

from ..errors import InputError
from ..shared.doubts import Doubt, withhold_everything
from ..shared.scores import Scores
from ..shared.verdict import Certified, RegionVerdict
from . import verdicts
from .analysis import Analysis
from .evidence import Evidence
from .scorer import starts_of

_ONLY_ON_AVERAGE = (
    "The promise is about the average over the region, under the same distribution of starts, and not about each point."
)


def judge_regions(evidence: Evidence, over: Sequence[str], max_failure: float, seed: int = 0) -> RegionVerdict:
    """Certify the regions of starts in the signals `over`, and word what is proved of them."""
    analysis = evidence.analysis
    found = _find_regions(analysis, over, max_failure, seed)
    advice = {}
    warnings = {}
    for spec in analysis.specs:
        own = [each for each in found if each.spec is spec]
        advice[spec.name] = [text for each in own if (text := _advice(each))]
        lines = verdicts.warnings(analysis, spec, [each.controller for each in own if each.is_cut_down])
        lines += [f"Warning: {text}" for each in own for text in _weak_points(analysis, each, over)]
        warnings[spec.name] = list(dict.fromkeys(lines))
    about_var = analysis.notes()
    notes = [note for note in evidence.notes if note not in about_var]
    if analysis.stopping:
        notes.append("The run could stop early. The proof covers that with a part of delta, so it takes more episodes.")
    shares = pd.DataFrame([_share(each, max_failure, analysis.risk.delta) for each in found])
    return RegionVerdict(
        origin=evidence.origin,
        reading=evidence.reading,
        over=over,
        max_failure=max_failure,
        promise=_promise(max_failure, analysis.risk.delta, len(found)),
        controllers=list(analysis.scores),
        specs=analysis.specs,
        found=found,
        advice=advice,
        warnings=warnings,
        notes=notes,
        cells=pd.concat([_cells(each, over) for each in found], ignore_index=True),
        shares=shares.astype({"episodes_needed": "Int64", "provable_max_failure": float}),
    )


def _find_regions(analysis: Analysis, over: Sequence[str], max_failure: float, seed: int) -> list[Certified]:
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
        prove = partial(_prove, starts, max_failure, analysis.delta_at(len(scores)), seed)
        label = verdicts.named(analysis, name)
        for column, spec in enumerate(analysis.specs):
            region = prove(analysis.scores_of(name, spec, "worst"), column)
            is_cut_down = False
            if any(doubt.marks(name) for doubt in analysis.doubts_on(spec)):
                is_cut_down = _is_much_larger(prove(analysis.scores_of(name, spec, "best"), column), region)
            outcomes = scores.rho[:, column], scores.satisfied[:, column]
            found.append(Certified(name, label, spec, region, starts, *outcomes, region.contains(starts), is_cut_down))
    if any(each.is_cut_down for each in found) and all(each.region.shortfall for each in found):
        _refuse(analysis.doubts)
    return found


def _prove(starts: Floats, max_failure: float, delta: float, seed: int, scores: Scores, column: int) -> Region:
    return certify_region(starts, scores.rho[:, column], scores.satisfied[:, column], max_failure, delta, seed)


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


def _promise(max_failure: float, delta: float, count: int) -> list[str]:
    """Word what is proved, and how far each of `count` proofs and all of them together can be trusted."""
    lines = [
        f"An episode that starts in a region fails with chance at most {max_failure:g}.",
        _ONLY_ON_AVERAGE,
        f"Each region, and each interval for its share of the starts, holds with probability {1 - delta:.10g}.",
    ]
    if count > 1:
        lines.append(f"For all {count} regions to hold together at that level, divide risk.delta by {count}.")
    return lines


def _weak_points(analysis: Analysis, each: Certified, over: Sequence[str]) -> Iterator[str]:
    for signal, values in zip(over, each.starts.T, strict=True):
        if np.ptp(values) == 0:
            yield f"{each.controller} always starts with {signal} = {values[0]:g}, so any other value is outside."
    scores = analysis.scores[each.controller]
    passed = each.is_inside & each.satisfied
    if passed.any() and scores.vacuous[passed, analysis.specs.index(each.spec)].all():
        yield f"In the region of {each.controller}, spec {each.spec.name} held only because its premise never did."
    if crashes := int((passed & scores.crashed).sum()):
        yield (
            f"{each.controller} crashed in {crashes} episode(s) that start in its region and count as passes, "
            f"since spec {each.spec.name} does not look that far ahead."
        )


def _advice(each: Certified) -> str | None:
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


def _cells(each: Certified, over: Sequence[str]) -> pd.DataFrame:
    low, high = each.region.boxes()
    columns: dict[str, Any] = {"controller": each.controller, "spec": each.spec.name}
    for index, signal in enumerate(over):
        columns |= {f"{signal}_low": low[:, index], f"{signal}_high": high[:, index]}
    return pd.DataFrame(columns)


def _share(each: Certified, max_failure: float, delta: float) -> dict[str, Any]:
    episodes_needed, provable = each.region.shortfall or (None, None)
    return {
        "controller": each.controller,
        "spec": each.spec.name,
        **each.region.share._asdict(),
        "n": len(each.starts),
        "max_failure": max_failure,
        "delta": delta,
        "episodes_needed": episodes_needed,
        "provable_max_failure": provable,
    }
