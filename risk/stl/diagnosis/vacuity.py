"""Detects vacuous satisfaction: a formula that holds although no premise of its implications ever did."""

from dataclasses import replace

from ..formula import Connective, Formula, Interval, Step, Until, Window
from ..monitoring.program import UntilKind


def some_premise(node: Formula, until: UntilKind, helps: bool = True, hurts: bool = False) -> Formula | None:
    """Build a formula that holds if some implication's premise does, at some time at which `node` evaluates it.

    An implication inside another is tested only through the outer one, and a negated one gains nothing from a false
    premise, so neither counts. Returns None if no implication is left. `helps` and `hurts` say whether the truth of
    `node` can make the whole formula true, and false.
    """
    match node:
        case Connective("implies", (premise, _)) if helps:
            return premise
        case Connective("implies", (premise, response)):
            return _any(some_premise(premise, until, hurts, helps), some_premise(response, until, helps, hurts))
        case Connective("not", (operand,)):
            return some_premise(operand, until, hurts, helps)
        case Connective("and" | "or", operands):
            return _any(*[some_premise(operand, until, helps, hurts) for operand in operands])
        case Connective(_, operands):
            return _any(*[some_premise(operand, until, True, True) for operand in operands])
        case Window(_, past, interval, operand):
            return _sometime(some_premise(operand, until, helps, hurts), interval, past)
        case Until(past, weak, interval, left, right):
            before = replace(interval, low=0.0, low_open=until == "strict" and not weak)
            return _any(
                _sometime(some_premise(left, until, helps, hurts), before, past),
                _sometime(some_premise(right, until, helps, hurts), interval, past),
            )
        case Step("rise" | "fall", operand):
            inner = some_premise(operand, until, True, True)
            return inner and _any(inner, Step("s_prev", inner))
        case Step(kind, operand):
            inner = some_premise(operand, until, helps, hurts)
            return inner and Step("s_prev" if kind.endswith("prev") else "s_next", inner)
    return None


def _any(*premises: Formula | None) -> Formula | None:
    found = tuple(premise for premise in premises if premise is not None)
    if len(found) > 1:
        return Connective("or", found)
    return found[0] if found else None


def _sometime(premise: Formula | None, interval: Interval, past: bool) -> Formula | None:
    return premise and Window(False, past, interval, premise)
