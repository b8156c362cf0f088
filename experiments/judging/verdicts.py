"""Decides who is certified and who wins, and words that with its warnings. Early stopping goes by the same rules."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import get_args

from stlrisk.risk import Bounds

from ..settings.specs import Spec
from ..shared.doubts import Caveat, doubt_lines, withhold_everything
from ..shared.scores import Scores
from ..shared.verdict import Certificate, Quantity, Risk, SpecVerdict
from .analysis import Analysis, Reading, Stopping

_EXTREMES: tuple[Reading, ...] = ("best", "worst")


def spec_verdict(analysis: Analysis, spec: Spec) -> SpecVerdict:
    """Gather all that is shown of one spec."""
    return SpecVerdict(
        spec=spec,
        risks=[_risk(analysis, spec, quantity) for quantity in analysis.quantities(spec)],
        certificates={name: certificate(analysis, name, spec, analysis.headline) for name in analysis.scores},
        certified={kind: certified(analysis, spec, kind) for kind in get_args(Certificate)},
        answer=answer(analysis, spec),
        warnings=warnings(analysis, spec),
        warnings_on_every_measure=_warnings_on_every_measure(analysis, spec),
    )


def _risk(analysis: Analysis, spec: Spec, quantity: Quantity) -> Risk:
    return Risk(
        quantity=quantity,
        bounds={name: analysis.bounds(name, spec, quantity) for name in analysis.scores},
        papers_bounds={name: analysis.bounds(name, spec, quantity, "paper") for name in analysis.scores},
        winner=winner(analysis, spec, quantity),
        comparison=comparison(analysis, spec, quantity),
    )


def certificate(analysis: Analysis, name: str, spec: Spec, quantity: Quantity, shared: int = 1) -> Certificate:
    """Say whether a controller's cost is shown to be below zero or above it, however the doubts are read."""
    at_best, at_worst = _certificates(analysis, name, spec, quantity, shared)
    return at_best if at_best == at_worst and not withhold_everything(analysis.doubts) else "undecided"


def _certificates(analysis: Analysis, name: str, spec: Spec, quantity: Quantity, shared: int) -> list[Certificate]:
    """The certificate if no doubted episode failed, and that if all did."""
    found = (analysis.bounds(name, spec, quantity, shared=shared, reading=reading) for reading in _EXTREMES)
    return [_side_of_zero(bounds) for bounds in found]


def _side_of_zero(cost: Bounds) -> Certificate:
    if cost.upper < 0:
        return "safe"
    return "unsafe" if cost.lower > 0 else "undecided"


def without_a_certificate(
    analysis: Analysis, spec: Spec, shared: int = 1, quantity: Quantity | None = None
) -> set[str]:
    """The controllers whose certificate depends on how a doubt is read. `quantity` is by default the headline."""
    watched = quantity or analysis.headline
    found = {name: _certificates(analysis, name, spec, watched, shared) for name in analysis.scores}
    return {name for name, (at_best, at_worst) in found.items() if at_best != at_worst}


def _without_a_win(analysis: Analysis, spec: Spec, quantity: Quantity) -> set[str]:
    """The controllers that have a win which depends on how a doubt is read."""
    if not analysis.doubts or len(analysis.scores) == 1:
        return set()
    return {winner for winner, _ in analysis.ranking_if(spec, quantity).wins - analysis.ranking(spec, quantity).wins}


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


def mishaps(crashed: int, ended_early: int, episodes: int) -> str:
    """Word the crashes and the other early ends among some episodes. Empty if there are none."""
    if crashed and ended_early:
        return f"{crashes(crashed, episodes)}, and ended early in {ended_early} more"
    if ended_early:
        return f"ended early in {ended_early} of {episodes} episodes"
    return crashes(crashed, episodes) if crashed else ""


def named(analysis: Analysis, name: str) -> str:
    """Name a controller, with its crashes and early ends if it had any. A verdict never leaves them out."""
    scores = analysis.scores[name]
    counts = mishaps(int(scores.crashed.sum()), analysis.early_ends.get(name, 0), len(scores))
    return f"{name} ({counts})" if counts else name


def _listed(analysis: Analysis, names: Iterable[str]) -> str:
    return ", ".join(named(analysis, name) for name in names) or "none"


def winner(analysis: Analysis, spec: Spec, quantity: Quantity) -> str | None:
    return analysis.ranking(spec, quantity).best if len(analysis.scores) > 1 else None


def comparison(analysis: Analysis, spec: Spec, quantity: Quantity) -> str:
    if len(analysis.scores) == 1:
        return "one controller, so nothing to compare"
    if best := winner(analysis, spec, quantity):
        return f"{named(analysis, best)} is least risky"
    if withhold_everything(analysis.doubts) or _without_a_win(analysis, spec, quantity):
        return "no verdict"
    ranking = analysis.ranking(spec, quantity)
    return f"undecided among {_listed(analysis, ranking.unbeaten)}" if ranking.wins else "undecided"


def certified(analysis: Analysis, spec: Spec, kind: Certificate) -> str:
    """List the controllers that have this certificate, by the headline VaR."""
    found = {name: certificate(analysis, name, spec, analysis.headline) for name in analysis.scores}
    return _listed(analysis, (name for name in found if found[name] == kind))


def answer(analysis: Analysis, spec: Spec) -> str:
    """Put one spec's verdicts on a line."""
    headline = analysis.headline
    safe = certified(analysis, spec, "safe")
    line = f"By {headline}: {comparison(analysis, spec, headline)}. Certified safe: {safe}."
    with_mishaps = (name for name in analysis.scores if named(analysis, name) != name)
    others = [name for name in with_mishaps if certificate(analysis, name, spec, headline) != "safe"]
    return f"{line} Not certified: {_listed(analysis, others)}." if others else line


def warnings(analysis: Analysis, spec: Spec, lost_a_verdict: Collection[str] | None = None) -> list[str]:
    """The sentences that must stand beside this spec's verdicts.

    A doubt asks for its key if it bears on a controller that has `lost_a_verdict` to doubts. By default, those are the
    ones that lose a certificate or a win by the headline VaR.
    """
    if lost_a_verdict is None:
        lost_a_verdict = _without_a_verdict(analysis, spec) if analysis.doubts else ()
    caveats = [caveat for caveat in analysis.caveats if caveat.spec in (None, spec.name)]
    caveats += vacuity(spec.name, analysis.specs.index(spec), analysis.scores)
    caveats += _lack_of_margin(spec.name, analysis.specs.index(spec), analysis.scores)
    lines = []
    if doubts := analysis.doubts_on(spec):
        lines += doubt_lines(doubts, lost_a_verdict, _has_verdicts(analysis, spec))
    lines += [f"No verdict for {name}: {reason}" for name, reason in analysis.withheld.items()]
    return list(dict.fromkeys([*lines, *(f"Warning: {caveat.text}" for caveat in caveats)]))


def _has_verdicts(analysis: Analysis, spec: Spec) -> bool:
    """Whether any controller has a certificate, of either kind, or a win by the headline VaR."""
    headline = analysis.headline
    certificates = {certificate(analysis, name, spec, headline) for name in analysis.scores}
    return certificates != {"undecided"} or (len(analysis.scores) > 1 and bool(analysis.ranking(spec, headline).wins))


def _without_a_verdict(analysis: Analysis, spec: Spec) -> set[str]:
    lost = without_a_certificate(analysis, spec) | _without_a_win(analysis, spec, analysis.headline)
    stopping = analysis.stopping
    if stopping is None or stopping.spec != spec.name:
        return lost
    if stopping.rule == "best":
        return lost | _without_a_win(analysis, spec, stopping.quantity)
    return lost | without_a_certificate(analysis, spec, quantity=stopping.quantity)


def _warnings_on_every_measure(analysis: Analysis, spec: Spec) -> list[str]:
    """The warnings for a table that compares by every measure, and not only by the headline."""
    lost = [name for quantity in analysis.quantities(spec) for name in _without_a_win(analysis, spec, quantity)]
    return warnings(analysis, spec, {*lost, *without_a_certificate(analysis, spec)})


def all_warnings(analysis: Analysis) -> list[str]:
    return list(dict.fromkeys(warning for spec in analysis.specs for warning in warnings(analysis, spec)))


def settled(analysis: Analysis) -> set[str]:
    """The controllers that need no more episodes under the run's stopping rule."""
    stopping = analysis.stopping
    if stopping is None:
        return set()
    if withhold_everything(analysis.doubts):
        return set(analysis.scores)
    spec = _watched(analysis, stopping)
    if stopping.rule == "safe":
        found = {
            name: _certificates(analysis, name, spec, stopping.quantity, stopping.shared) for name in analysis.scores
        }
        decided = {name for name in found if "undecided" not in found[name]}  # if the two differ, only a key can help
        return decided | (analysis.scores.keys() & analysis.withheld.keys())
    contenders = set(analysis.ranking(spec, stopping.quantity).unbeaten) - set(analysis.withheld)
    goes_on = len(contenders) > 1 and not _only_a_key_can_decide(analysis, spec, stopping.quantity)
    return set(analysis.scores) - (contenders if goes_on else set())


def _only_a_key_can_decide(analysis: Analysis, spec: Spec, quantity: Quantity) -> bool:
    """Whether one controller is best if its doubted episodes did not fail, and is beaten if they did."""
    best = analysis.ranking_if(spec, quantity).best if analysis.doubts else None
    return best is not None and best not in analysis.ranking_if(spec, quantity, at_its_worst=best).unbeaten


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
    if stopping.rule == "safe":
        is_in_doubt = name in without_a_certificate(analysis, spec, quantity=stopping.quantity)
    else:
        is_unbeaten = name in analysis.ranking(spec, stopping.quantity).unbeaten
        is_in_doubt = is_unbeaten and comparison(analysis, spec, stopping.quantity) == "no verdict"
    if is_in_doubt or withhold_everything(analysis.doubts) or name in analysis.withheld:
        return f"has no verdict, and was stopped after {episodes}"
    if stopping.rule == "safe":
        found = certificate(analysis, name, spec, stopping.quantity)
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


def vacuity(spec: str, column: int, everyone: Mapping[str, Scores]) -> Iterator[Caveat]:
    """Warn, in one line, of the controllers that satisfied a spec only in episodes where no premise of it held."""
    names_by_count: dict[str, list[str]] = {}
    for name, scores in everyone.items():
        satisfied = int(scores.satisfied[:, column].sum())
        if satisfied and scores.vacuous[:, column].sum() == satisfied:
            names_by_count.setdefault(f"{satisfied} of {len(scores)} episodes", []).append(name)
    if names_by_count:
        found = "; ".join(f"{', '.join(names)} ({count})" for count, names in names_by_count.items())
        yield Caveat(
            f"Spec {spec} held only where its premise never did, so what follows the -> was never shown to hold: "
            f"{found}.",
            spec,
        )


def _lack_of_margin(spec: str, column: int, everyone: Mapping[str, Scores]) -> Iterator[Caveat]:
    """Warn of a spec whose robustness was exactly zero wherever it held, since that certifies no controller."""
    margins = [scores.rho[scores.satisfied[:, column], column] for scores in everyone.values()]
    has_held = any(len(each) for each in margins)
    if has_held and not any(each.any() for each in margins):
        yield Caveat(
            f"Spec {spec} held only with a margin of zero, and a certificate needs more. For a flag, write "
            "G(hit < 0.5), and not G(hit == 0).",
            spec,
        )
