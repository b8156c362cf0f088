"""Every verdict, in words. The terminal, the reports, sweeps and early stopping all take theirs from here."""

from collections.abc import Iterable
from functools import partial
from typing import Literal

from stlrisk.risk import Bounds

from ..settings.specs import Spec
from .analysis import Analysis, Quantity, Stopping
from .caveats import lack_of_margin, vacuity

Certificate = Literal["safe", "unsafe", "undecided"]


def certificate(analysis: Analysis, bounds: Bounds) -> Certificate:
    """Say whether an interval on the cost shows safety or its opposite. Under a doubt it shows neither."""
    if analysis.doubts:
        return "undecided"
    if bounds.upper < 0:
        return "safe"
    return "unsafe" if bounds.lower > 0 else "undecided"


def meaning(headline: Quantity) -> str:
    share = _percent(headline.beta)
    return f"Certified safe means that at least {share} of episodes satisfy the spec, not that all do."


def pairing(analysis: Analysis) -> str:
    """Explain why a winner's interval may overlap another's. Empty where it cannot."""
    if not analysis.paired or len(analysis.scores) == 1:
        return ""
    return "The episodes are paired, which can decide a comparison although the intervals overlap."


def crashes(count: int, episodes: int) -> str:
    return f"crashed in {count} of {episodes} episodes"


def named(analysis: Analysis, name: str) -> str:
    """Name a controller, with its crashes if it had any. A verdict never leaves them out."""
    scores = analysis.scores[name]
    count = int(scores.crashed.sum())
    return f"{name} ({crashes(count, len(scores))})" if count else name


def _listed(analysis: Analysis, names: Iterable[str]) -> str:
    return ", ".join(named(analysis, name) for name in names) or "none"


def winner(analysis: Analysis, spec: Spec, quantity: Quantity) -> str | None:
    return analysis.ranking(spec, quantity).best if len(analysis.scores) > 1 else None


def comparison(analysis: Analysis, spec: Spec, quantity: Quantity) -> str:
    if len(analysis.scores) == 1:
        return "one controller, so nothing to compare"
    if analysis.doubts:
        return "no verdict"
    if best := winner(analysis, spec, quantity):
        return f"{named(analysis, best)} is least risky"
    ranking = analysis.ranking(spec, quantity)
    return f"undecided among {_listed(analysis, ranking.unbeaten)}" if ranking.wins else "undecided"


def certified(analysis: Analysis, spec: Spec, kind: Certificate) -> str:
    """List the controllers that have this certificate, by the headline VaR."""
    found = {name: certificate(analysis, analysis.bounds(name, spec, analysis.headline)) for name in analysis.scores}
    return _listed(analysis, (name for name in found if found[name] == kind))


def answer(analysis: Analysis, spec: Spec) -> str:
    """Put one spec's verdicts on a line."""
    headline = analysis.headline
    safe = certified(analysis, spec, "safe")
    line = f"By {headline}: {comparison(analysis, spec, headline)}. Certified safe: {safe}."
    crashed = (name for name, scores in analysis.scores.items() if scores.crashed.any())
    others = [name for name in crashed if certificate(analysis, analysis.bounds(name, spec, headline)) != "safe"]
    return f"{line} Not certified: {_listed(analysis, others)}." if others else line


def warnings(analysis: Analysis, spec: Spec) -> list[str]:
    """The sentences that must stand beside this spec's verdicts."""
    caveats = [caveat for caveat in analysis.caveats if caveat.spec in (None, spec.name)]
    caveats += vacuity(spec.name, analysis.specs.index(spec), analysis.scores)
    caveats += lack_of_margin(spec.name, analysis.specs.index(spec), analysis.scores)
    lines = [f"No verdict: {doubt.cause} {doubt.remedy}" for doubt in analysis.doubts]
    lines += [f"No verdict for {name}: {reason}" for name, reason in analysis.withheld.items()]
    return list(dict.fromkeys([*lines, *(f"Warning: {caveat.text}" for caveat in caveats)]))


def all_warnings(analysis: Analysis) -> list[str]:
    return list(dict.fromkeys(warning for spec in analysis.specs for warning in warnings(analysis, spec)))


def settled(analysis: Analysis) -> set[str]:
    """The controllers that need no more episodes under the run's stopping rule."""
    stopping = analysis.stopping
    if stopping is None:
        return set()
    if analysis.doubts:  # more episodes cannot settle a doubt
        return set(analysis.scores)
    spec = _watched(analysis, stopping)
    if stopping.rule == "safe":
        bound = partial(analysis.bounds, spec=spec, quantity=stopping.quantity, shared=stopping.shared)
        decided = {name for name in analysis.scores if certificate(analysis, bound(name)) != "undecided"}
        return decided | (analysis.scores.keys() & analysis.withheld.keys())
    contenders = set(analysis.ranking(spec, stopping.quantity).unbeaten) - set(analysis.withheld)
    return set(analysis.scores) - (contenders if len(contenders) > 1 else set())


def endings(analysis: Analysis) -> list[str]:
    """How early stopping ended for each controller, from the same bounds and ranking as the tables."""
    stopping = analysis.stopping
    if stopping is None:
        return []
    lead = f"stop={stopping.rule} on {stopping.spec}, {stopping.quantity}:"
    return [f"{lead} {named(analysis, name)} {_ending(analysis, stopping, name)}." for name in analysis.scores]


def _ending(analysis: Analysis, stopping: Stopping, name: str) -> str:
    spec = _watched(analysis, stopping)
    episodes = f"{len(analysis.scores[name])} episodes"
    if analysis.doubts or name in analysis.withheld:
        return f"has no verdict, and was stopped after {episodes}"
    if stopping.rule == "safe":
        found = certificate(analysis, analysis.bounds(name, spec, stopping.quantity))
        if found != "undecided":
            return _shown(analysis, stopping.quantity, found == "safe", f"after {episodes}")
    elif winner(analysis, spec, stopping.quantity) == name:
        return f"is the last one left after {episodes}"
    elif name not in analysis.ranking(spec, stopping.quantity).unbeaten:
        return f"is beaten after {episodes}"
    return f"is undecided after {episodes}" if name in settled(analysis) else f"is undecided at the cap of {episodes}"


def _shown(analysis: Analysis, quantity: Quantity, is_below_zero: bool, when: str) -> str:
    """Say which side of zero the risk is shown to be on. Only the headline VaR can make it "certified safe"."""
    if quantity == analysis.headline:
        return f"is certified {'safe' if is_below_zero else 'unsafe'} {when}"
    cost = "mean cost" if quantity.measure == "mean" else str(quantity)
    if not is_below_zero:
        return f"is shown to have a {cost} above zero {when}"
    if quantity.measure == "mean":
        return f"is shown to have a {cost} below zero {when}, which does not say how often it satisfies the spec"
    return f"is shown to have a {cost} below zero {when}, so at least {_percent(quantity.beta)} satisfy the spec"


def _watched(analysis: Analysis, stopping: Stopping) -> Spec:
    return next(spec for spec in analysis.specs if spec.name == stopping.spec)


def _percent(share: float | None) -> str:
    return f"{100 * (share or 0):.10g}%"
