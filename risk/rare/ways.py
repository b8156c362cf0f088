"""Splits a formula into the ways in which it can fail, so that a search can follow each by its own margin.

A way is a formula, and the whole fails if one of its ways does. Each comparison is divided by a scale of its own, so
that the margins are the same whatever units the formula was written in.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Literal, TypeVar

from ..errors import UndefinedValueError
from ..stl.formula import (
    Call,
    Comparison,
    Connective,
    Formula,
    Number,
    Step,
    Term,
    Truth,
    Until,
    Window,
    depth,
    is_larger_than,
    signal_names,
)
from ..stl.monitoring.monitor import robustness

_MOST_COMBINATIONS = 8
_MOST_LEVELS = 50  # of a formula that is split; its ways are deeper still
_MOST_NODES = 100_000  # of all the ways together, which can double with each level
_ZERO = Number(0.0)
_TINY = Number(1e-300)
T = TypeVar("T")
Node = TypeVar("Node", bound=Formula | Term)


class _TooLargeError(Exception):
    """The ways would cost more to follow than the episodes that they save."""


def ways_to_fail(formula: Formula) -> list[Formula]:
    """Split a formula into parts whose conjunction it is: each conjunct, each side of an `abs`, at any depth.

    One split is a guess: a factor that is not constant is taken to be positive. If it is not, a part may fail
    although the formula holds, which wastes some of a search but does not bias it.

    A formula that is very deep, or whose parts would be very large, is its own one way.
    """
    if depth(formula) > _MOST_LEVELS:
        return [formula]
    try:
        return list(dict.fromkeys(_parts(formula, holds=True)))
    except _TooLargeError:
        return [formula]


def _if_small(nodes: list[Node]) -> list[Node]:
    if is_larger_than(nodes, _MOST_NODES):
        raise _TooLargeError
    return nodes


def _parts(node: Formula, holds: bool) -> list[Formula]:
    """Conjuncts of the formula, or of its negation if not `holds`."""
    return _if_small(_split(node, holds))


def _split(node: Formula, holds: bool) -> list[Formula]:
    match node:
        case Truth(value):
            return [Truth(value == holds)]
        case Comparison():
            return _comparison_parts(node, holds)
        case Connective():
            return _connective_parts(node, holds)
        case Window(always=always, operand=operand):
            parts = _parts(operand, holds)
            if always != holds:  # each part may come true at some time, and yet never all at once
                parts = _with_whole(parts)
            return [replace(node, always=always == holds, operand=part, alias=None) for part in parts]
        case Until():
            return _until_parts(node, holds)
        case Step("rise", operand):
            return _parts(Connective("and", (operand, _not(Step("s_prev", operand)))), holds)
        case Step("fall", operand):
            return _parts(Connective("and", (_not(operand), Step("prev", operand))), holds)
        case Step(kind, operand):
            return [_signed(Step(kind, _signed(part, holds)), holds) for part in _parts(operand, holds)]


def _not(formula: Formula) -> Formula:
    return Connective("not", (formula,))


def _signed(formula: Formula, holds: bool) -> Formula:
    return formula if holds else _not(formula)


def _whole(parts: Sequence[Formula]) -> Formula:
    return parts[0] if len(parts) == 1 else Connective("and", tuple(parts))


def _with_whole(parts: list[Formula]) -> list[Formula]:
    return parts if len(parts) == 1 else [*parts, _whole(parts)]


def _combinations(choices: Sequence[list[T]], whole: Callable[[int], T]) -> list[tuple[T, ...]]:
    """Every way to pick one of each list. If those are too many, only the longest list is picked from."""
    if math.prod(map(len, choices)) <= _MOST_COMBINATIONS:
        return list(product(*choices))
    longest = max(reversed(range(len(choices))), key=lambda index: len(choices[index]))
    return list(product(*(own if index == longest else [whole(index)] for index, own in enumerate(choices))))


def _connective_parts(node: Connective, holds: bool) -> list[Formula]:
    first, last = node.operands[0], node.operands[-1]
    match node.kind:
        case "not":
            return _parts(first, not holds)
        case "implies":
            return _parts(Connective("or", (_not(first), last)), holds)
        case "iff" | "xor":
            if (node.kind == "iff") != holds:
                last = _not(last)
            both = Connective("implies", (first, last)), Connective("implies", (last, first))
            return _parts(Connective("and", both), holds=True)
    choices = [_parts(operand, holds) for operand in node.operands]
    if (node.kind == "and") == holds:
        return [part for parts in choices for part in parts]
    return [Connective("or", picked) for picked in _combinations(choices, lambda index: _whole(choices[index]))]


def _until_parts(node: Until, holds: bool) -> list[Formula]:
    """An until splits exactly over a conjunction on its left, and over a disjunction on its right."""
    left, right = _parts(node.left, holds), _parts(node.right, holds)
    choices = [left, _with_whole(right)] if holds else [_with_whole(left), right]
    if node.weak and not holds:  # its left may also hold for ever, which is the same in every part
        choices[0] = [_whole(left)]
    return [
        _signed(replace(node, left=_signed(a, holds), right=_signed(b, holds), alias=None), holds)
        for a, b in _combinations(choices, lambda index: _whole((left, right)[index]))
    ]


def _comparison_parts(node: Comparison, holds: bool) -> list[Formula]:
    if node.relation in ("==", "!="):
        sides = Comparison("<=", node.left, node.right), Comparison(">=", node.left, node.right)
        return _parts(Connective("and", sides), holds == (node.relation == "=="))
    is_left_smaller = node.relation.startswith("<") == holds
    excess = _call("-", node.left, node.right) if is_left_smaller else _call("-", node.right, node.left)
    relation: Literal["<", "<="] = "<=" if node.relation.endswith("=") == holds else "<"
    return [Comparison(relation, _call("/", each, _scale(each)), _ZERO) for each in _branches(excess, greatest=True)]


def _call(function: str, *arguments: Term) -> Term:
    return Call(function, arguments)


def _value(term: Term, signals: dict[str, float]) -> float:
    """The term's value, or NaN if it has none."""
    samples = {name: [value] for name, value in signals.items()} or {"any": [0.0]}
    try:
        return float(robustness(Comparison(">=", term, _ZERO), samples))
    except UndefinedValueError:
        return math.nan


def _scale(excess: Term) -> Number:
    """A size in the term's own units: its value with every signal at zero, which is usually its limit."""
    names = signal_names(excess)
    for values in ([0.0] * len(names), [math.sqrt(index + 1) for index in range(len(names))]):
        size = abs(_value(excess, dict(zip(names, values, strict=True))))
        if 1e-100 < size < 1e100:
            return Number(size)
    return Number(1.0)


def _branches(term: Term, greatest: bool) -> list[Term]:
    """Split a term into branches of which it is always the maximum, or without `greatest` the minimum."""
    return _if_small(_branched(term, greatest))


def _branched(term: Term, greatest: bool) -> list[Term]:
    if not isinstance(term, Call) or not signal_names(term):
        return [term]
    first, *others = term.arguments
    match term.function, others:
        case "abs", _ if greatest:
            return [*_branches(first, greatest), *_branches(_call("neg", first), greatest)]
        case "max" | "min", _ if (term.function == "max") == greatest:
            constants = [each for each in term.arguments if not signal_names(each)]
            branches = [branch for each in term.arguments if signal_names(each) for branch in _branches(each, greatest)]
            return [_call(term.function, branch, *constants) if constants else branch for branch in branches]
        case "max" | "min" | "+" | "exp", _:
            return _through(term, [greatest] * len(term.arguments))
        case "neg", _:
            return _through(term, [not greatest])
        case "-", _:
            return _through(term, [greatest, *[not greatest] * len(others)])
        case "*", [second] if second == first:
            return _branches(_call("pow", first, Number(2.0)), greatest)
        case "*" | "/", _:
            return _product_branches(term, greatest)
        case "sqrt" | "ln", _:
            return _through_positive(term, first, greatest)
        case "pow", [exponent] if not signal_names(exponent) and (power := _value(exponent, {})) > 0:
            if power % 2 == 1:
                return _through(term, [greatest, greatest])
            return _through_positive(term, _call("abs", first) if power % 2 == 0 else first, greatest)
    return [term]


def _through(term: Call, greatest: Sequence[bool | None]) -> list[Term]:
    """Branches of a function that is monotone in each argument. One whose direction is None stays whole."""
    choices = [
        [argument] if direction is None else _branches(argument, direction)
        for argument, direction in zip(term.arguments, greatest, strict=True)
    ]
    return [Call(term.function, picked) for picked in _combinations(choices, term.arguments.__getitem__)]


def _through_positive(term: Call, base: Term, greatest: bool) -> list[Term]:
    """Branches of a function that rises with its first argument, `base`, and has no use for a negative one."""
    branches = _branches(base, greatest)
    if len(branches) == 1:
        return [term]
    floor = _TINY if term.function == "ln" else _ZERO
    return [_call(term.function, _call("max", branch, floor), *term.arguments[1:]) for branch in branches]


def _product_branches(term: Call, greatest: bool) -> list[Term]:
    """Branches of each factor in turn. A divisor stays whole, since a branch of it could be zero."""
    signs = [1.0 if signal_names(each) else math.copysign(1, _value(each, {})) for each in term.arguments]
    direction = greatest == (math.prod(signs) > 0)
    varying = [index for index, each in enumerate(term.arguments) if signal_names(each)]
    branches: list[Term] = []
    for index in varying:
        if term.function == "*" or index == 0:
            branches += _through(term, [direction if place == index else None for place in range(len(signs))])
    is_a_guess = len(varying) > 1
    return list(dict.fromkeys([*branches, term] if is_a_guess or not branches else branches))
