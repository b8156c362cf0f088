"""Explains why one trace satisfies or violates a formula."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ...arrays import Floats
from ..formula import Comparison, Formula, operands
from ..monitoring.monitor import Signals
from ..monitoring.program import UntilKind
from ..syntax.parser import as_formula
from ..syntax.printer import label, to_text
from .descent import Visit, descend
from .narration import Narration, find_obligation, find_trigger
from .timeline import evaluate_trace
from .vacuity import some_premise


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What decided a formula on one trace. Times are in seconds, on the clock of `t` if that was given.

    Attributes:
        robustness: the formula's robustness at the first sample.
        satisfied: whether the formula holds there, by the Boolean semantics.
        t: when `predicate` had that robustness, up to sign. None if a constant or an empty window decides.
        predicate: formula text that parses on its own. None where `t` is.
        trigger_t: the start of the stretch in which the premise of the deciding implication held, or None.
        deadline: the end of the bounded eventually or until in which something was due, or None.
        vacuous: it is satisfied, and no implication's premise ever held.
        sentence: all this in words.
    """

    robustness: float
    satisfied: bool
    t: float | None
    predicate: str | None
    trigger_t: float | None
    deadline: float | None
    vacuous: bool
    sentence: str


@dataclass(frozen=True)
class Subformula:
    label: str  # its name if it has one, or else its text
    depth: int  # 0 for the whole formula
    robustness: Floats  # (T,), at the samples; NaN where its arithmetic has no value
    is_decisive: bool  # it is on the path to the deciding predicate


def explain(
    formula: str | Formula,
    signals: Signals,
    dt: float | None = None,
    until: UntilKind | None = None,
    *,
    t: ArrayLike | None = None,
) -> Explanation:
    """Find when a formula was decided on one trace, by which predicate, and which premise triggered it.

    It takes the arguments of `robustness`, with each signal (T,) or (1, T). Given what `parse` returns, the sentence
    uses the names of its definitions.

    >>> why = explain("G(x > 1 -> F[0,2] x <= 1)", {"x": [0, 4, 3, 2, 2, 0]}, dt=1)
    >>> why.robustness, why.t, why.predicate, why.trigger_t, why.deadline
    (-1.0, 3.0, 'x <= 1', 1.0, 3.0)
    """
    tree = as_formula(formula)
    timeline, value = evaluate_trace(tree, signals, dt, until, t)
    is_satisfied = timeline.score(tree, 0) > 0
    premise = some_premise(tree, timeline.until)
    is_vacuous = is_satisfied and premise is not None and timeline.score(premise, 0) < 0
    path = descend(timeline, Visit(tree, 0))
    trigger = find_trigger(timeline, path)
    obligation = None if is_vacuous else find_obligation(timeline, path, trigger)
    leaf = path[-1]
    is_predicate = isinstance(leaf.node, Comparison)
    return Explanation(
        robustness=value,
        satisfied=is_satisfied,
        t=timeline.seconds(leaf.instant) if is_predicate else None,
        predicate=to_text(leaf.node) if is_predicate else None,
        trigger_t=timeline.seconds(trigger.since) if trigger else None,
        deadline=obligation.deadline if obligation else None,
        vacuous=is_vacuous,
        sentence=Narration(timeline, path, trigger, obligation).sentence(value, is_satisfied, is_vacuous),
    )


def subformula_signals(
    formula: Formula, signals: Signals, dt: float | None, until: UntilKind | None = None, t: ArrayLike | None = None
) -> list[Subformula]:
    """Every subformula's robustness along one trace, parents first, left to right. The arguments are `explain`'s."""
    timeline, _ = evaluate_trace(formula, signals, dt, until, t)
    path = descend(timeline, Visit(formula, 0))
    found = []
    stack = [(formula, 0, True)]
    while stack:
        node, depth, is_decisive = stack.pop()
        found.append(Subformula(label(node), depth, timeline.robustness(node), is_decisive))
        chosen = path[depth + 1].place if is_decisive and depth + 1 < len(path) else None
        below = [(operand, depth + 1, place == chosen) for place, operand in enumerate(operands(node))]
        stack += reversed(below)
    return found
