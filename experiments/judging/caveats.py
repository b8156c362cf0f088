"""What weakens a verdict, and so must stand beside it."""

from collections.abc import Iterator, Mapping

from ..shared.doubts import Caveat
from ..shared.scores import Scores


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


def lack_of_margin(spec: str, column: int, everyone: Mapping[str, Scores]) -> Iterator[Caveat]:
    """Warn of a spec whose robustness was exactly zero wherever it held, since that certifies no controller."""
    margins = [scores.rho[scores.satisfied[:, column], column] for scores in everyone.values()]
    has_held = any(len(each) for each in margins)
    if has_held and not any(each.any() for each in margins):
        yield Caveat(
            f"Spec {spec} held only with a margin of zero, and a certificate needs more. For a flag, write "
            "G(hit < 0.5), and not G(hit == 0).",
            spec,
        )
