"""Whether a formula's implications were ever put to the test."""

from dataclasses import replace

from .formula import Connective, Formula, Interval, Step, Until, Window
from .program import UntilKind


def some_premise(formula: Formula, until: UntilKind) -> Formula | None:
    """A formula that holds if some implication's premise does, at some time at which `formula` evaluates it.

    An implication inside another is tested only through the outer one, and a negated one gains nothing from a false
    premise, so neither counts. None if no implication is left.
    """
    return _premise(formula, until, helps=True, hurts=False)


def _premise(node: Formula, until: UntilKind, helps: bool, hurts: bool) -> Formula | None:
    """`helps` and `hurts` say what the truth of `node` can do to the whole formula."""
    match node:
        case Connective("implies", (premise, _)) if helps:
            return premise
        case Connective("implies", (premise, response)):
            return _any(_premise(premise, until, hurts, helps), _premise(response, until, helps, hurts))
        case Connective("not", (operand,)):
            return _premise(operand, until, hurts, helps)
        case Connective("and" | "or", operands):
            return _any(*[_premise(operand, until, helps, hurts) for operand in operands])
        case Connective(_, operands):
            return _any(*[_premise(operand, until, True, True) for operand in operands])
        case Window(_, past, interval, operand):
            return _sometime(_premise(operand, until, helps, hurts), interval, past)
        case Until(past, weak, interval, left, right):
            before = replace(interval, low=0.0, low_open=until == "strict" and not weak)
            return _any(
                _sometime(_premise(left, until, helps, hurts), before, past),
                _sometime(_premise(right, until, helps, hurts), interval, past),
            )
        case Step("rise" | "fall", operand):
            inner = _premise(operand, until, True, True)
            return inner and _any(inner, Step("s_prev", inner))
        case Step(kind, operand):
            inner = _premise(operand, until, helps, hurts)
            return inner and Step("s_prev" if kind.endswith("prev") else "s_next", inner)
    return None


def _any(*premises: Formula | None) -> Formula | None:
    found = tuple(premise for premise in premises if premise is not None)
    if len(found) > 1:
        return Connective("or", found)
    return found[0] if found else None


def _sometime(premise: Formula | None, interval: Interval, past: bool) -> Formula | None:
    return premise and Window(False, past, interval, premise)
