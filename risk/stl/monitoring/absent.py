"""Evaluates a formula on signals that have no value at some samples, such as a reward before the first step.

A window holds the samples that exist. So where a predicate lacks a value, it is passed over by the nearest window round
it: it cannot break an *always*, and cannot fulfil an *eventually*. Outside any window, it counts against the formula.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...errors import FormulaError
from ..formula import Comparison, Connective, Formula, Number, Signal, Step, Term, Until, Window, children, signal_names

_MOST_DOUBLINGS = 12  # operators inside each other whose operands are written out twice


class Skipping(NamedTuple):
    formula: Formula
    unchecked: frozenset[str]  # the signals whose missing values can help the formula to hold


def skipping_absent(formula: Formula, absent: Collection[str]) -> Skipping:
    """Rewrite a formula to pass over the missing values of the `absent` signals. Evaluate it on `with_presence`."""
    _refuse_doublings(formula, absent)
    unchecked: set[str] = set()

    def rewritten(node: Formula, if_absent: bool, helps: bool) -> Formula:
        """`if_absent` is the truth value for a predicate that lacks a value. `helps` is whether true is favourable."""
        lacking = [name for name in signal_names(node) if name in absent]
        if not lacking:
            return node
        match node:
            case Comparison():
                unchecked.update(lacking if if_absent == helps else ())
                guards = (Comparison("<" if if_absent else ">", Signal(_presence(name)), Number(0)) for name in lacking)
                return Connective("or" if if_absent else "and", (node, *guards))
            case Connective("iff" | "xor"):
                return rewritten(_as_implications(node), if_absent, helps)
            case Connective("implies", (premise, response)):
                parts = rewritten(premise, not if_absent, not helps), rewritten(response, if_absent, helps)
                return replace(node, operands=parts)
            case Connective("not", (operand,)):
                return replace(node, operands=(rewritten(operand, not if_absent, not helps),))
            case Connective(operands=operands):
                return replace(node, operands=tuple(rewritten(each, if_absent, helps) for each in operands))
            case Window(always=always, operand=operand):
                return replace(node, operand=rewritten(operand, always, helps))
            case Until(left=left, right=right):
                return replace(node, left=rewritten(left, True, helps), right=rewritten(right, False, helps))
            case Step("rise" | "fall"):
                return rewritten(_with_prev(node), if_absent, helps)
            case Step(operand=operand):
                return replace(node, operand=rewritten(operand, if_absent, helps))
        return node

    return Skipping(rewritten(formula, if_absent=False, helps=True), frozenset(unchecked))


def _refuse_doublings(formula: Formula, absent: Collection[str]) -> None:
    stack: list[tuple[Formula | Term, int]] = [(formula, 0)] if absent else []
    while stack:
        node, doublings = stack.pop()
        if isinstance(node, Signal) and node.name in absent and doublings > _MOST_DOUBLINGS:
            raise FormulaError(
                f"{node.name} lacks a value at some samples, which cannot be passed over inside more than "
                f"{_MOST_DOUBLINGS} levels of iff, xor, rise and fall; simplify the formula, or fill in the values"
            )
        is_doubling = isinstance(node, Connective | Step) and node.kind in ("iff", "xor", "rise", "fall")
        stack += [(child, doublings + is_doubling) for child in children(node)]


def with_presence(signals: Mapping[str, Floats], absent: Collection[str]) -> dict[str, Floats]:
    """Add a signal for each of `absent` that is +inf where it has a value and -inf where it is NaN.

    Each NaN is replaced by one of the signal's real values, so that arithmetic stays defined. It affects no result.
    """
    completed = dict(signals)
    for name in absent:
        is_given = ~np.isnan(signals[name])
        completed[_presence(name)] = np.where(is_given, np.inf, -np.inf)
        completed[name] = np.where(is_given, signals[name], next(iter(signals[name][is_given]), 1.0))
    return completed


def _presence(name: str) -> str:
    return f"given({name})"


def _negated(node: Formula) -> Formula:
    return Connective("not", (node,))


def _as_implications(node: Connective) -> Formula:
    first, *middle, last = node.operands
    if middle:
        first = replace(node, operands=(first, *middle))
    both_ways = Connective("and", (Connective("implies", (first, last)), Connective("implies", (last, first))))
    return both_ways if node.kind == "iff" else _negated(both_ways)


def _with_prev(node: Step) -> Formula:
    now = node.operand if node.kind == "rise" else _negated(node.operand)
    return Connective("and", (now, Step("prev", _negated(now))))
