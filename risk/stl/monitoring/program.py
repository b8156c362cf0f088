"""Compiles a formula to a few primitive instructions, which the discrete and the continuous monitor both run.

Equal instructions are emitted once, so a repeated subformula is evaluated once.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple

from .. import formula as nodes
from ..formula import Formula, Interval, Term, signal_names

Offsets = Callable[[Interval], tuple[int, int]]
"""Gives the first and last offset inside a window, in whole steps."""
UntilKind = Literal["strict", "half_open", "closed"]
Semantics = Literal["robust", "boolean", "blind"]
"""`boolean` scores every predicate +1 or -1. `blind` scores it 0, so an infinite result does not depend on the data."""


class Op(IntEnum):
    LOAD = 0  # signal number `first`
    CONSTANT = 1
    NEG = 2
    ABS = 3
    SQRT = 4
    EXP = 5
    LN = 6
    ADD = 7
    SUB = 8
    MUL = 9
    DIV = 10
    POW = 11
    LEAST = 12  # arithmetic min and max, which pass NaN on
    GREATEST = 13
    MARGIN = 14  # a - b, where NaN is an error
    AT_LEAST = 15  # +1 if a >= 0, else -1
    AND = 16
    OR = 17
    ALL = 18  # min of a over the offsets first..last
    ANY = 19  # max of a over the offsets first..last
    UNTIL = 20  # half-open a until b, up to the offset `last`; unbounded in continuous time
    SINCE = 21  # the mirror image, back to the offset `first`
    SIN = 22
    COS = 23


TEMPORAL = (Op.ALL, Op.ANY, Op.UNTIL, Op.SINCE)
_UNARY = (Op.NEG, Op.ABS, Op.SQRT, Op.EXP, Op.LN, Op.SIN, Op.COS)


class Instruction(NamedTuple):
    op: Op
    a: int = -1
    b: int = -1
    first: int = 0
    last: int = 0
    value: float = 0.0


class Program(NamedTuple):
    """Instructions in an order that can be run; `a` and `b` index earlier ones."""

    instructions: tuple[Instruction, ...]
    root: int
    signals: tuple[str, ...]


_ARITHMETIC = {
    "neg": Op.NEG, "abs": Op.ABS, "sqrt": Op.SQRT, "exp": Op.EXP, "ln": Op.LN, "sin": Op.SIN, "cos": Op.COS,
    "+": Op.ADD, "-": Op.SUB, "*": Op.MUL, "/": Op.DIV, "pow": Op.POW, "min": Op.LEAST, "max": Op.GREATEST,
}  # fmt: skip


def compile_formula(
    formula: Formula | Term, offsets: Offsets, until: UntilKind, semantics: Semantics, continuous: bool = False
) -> Program:
    """Compile `formula`. Arithmetic alone is NaN where undefined."""
    names = signal_names(formula)
    compiler = _Compiler({name: i for i, name in enumerate(names)}, offsets, until, semantics, continuous)
    root = compiler.term(formula) if isinstance(formula, Term) else compiler.formula(formula)
    return Program(tuple(compiler.emitted), root, names)


@dataclass
class _Compiler:
    """Emits instructions. Each method returns the index of the instruction that holds its result."""

    signals: dict[str, int]
    offsets: Offsets
    until_kind: UntilKind
    semantics: Semantics
    continuous: bool
    emitted: dict[Instruction, int] = field(default_factory=dict)

    def emit(self, op: Op, a: int = -1, b: int = -1, first: int = 0, last: int = 0, value: float = 0.0) -> int:
        return self.emitted.setdefault(Instruction(op, a, b, first, last, value), len(self.emitted))

    def negate(self, a: int) -> int:
        return self.emit(Op.NEG, a)

    def fold(self, op: Op, operands: Iterator[int]) -> int:
        """Combine the operands from the left, each as soon as it is emitted, so that few registers are in use."""
        result = next(operands)
        for operand in operands:
            result = self.emit(op, result, operand)
        return result

    def window(self, op: Op, a: int, first: int, last: int, past: bool) -> int:
        if first > last:
            return self.emit(Op.CONSTANT, value=math.inf if op == Op.ALL else -math.inf)
        if first == last == 0:
            return a
        return self.emit(op, a, first=-last, last=-first) if past else self.emit(op, a, first=first, last=last)

    def term(self, node: Term) -> int:
        match node:
            case nodes.Number(value):
                return self.emit(Op.CONSTANT, value=value)
            case nodes.Signal(name):
                return self.emit(Op.LOAD, first=self.signals[name])
            case nodes.Call(function, arguments):
                op = _ARITHMETIC[function]
                operands = map(self.term, arguments)
                return self.emit(op, next(operands)) if op in _UNARY else self.fold(op, operands)

    def formula(self, node: Formula) -> int:
        match node:
            case nodes.Truth(value):
                return self.emit(Op.CONSTANT, value=math.inf if value else -math.inf)
            case nodes.Comparison():
                return self.emit(Op.CONSTANT) if self.semantics == "blind" else self.comparison(node)
            case nodes.Connective(kind, operands):
                return self.connective(kind, map(self.formula, operands))
            case nodes.Window(always, past, interval, operand):
                return self.window(Op.ALL if always else Op.ANY, self.formula(operand), *self.offsets(interval), past)
            case nodes.Until(past, weak, interval, left, right):
                first, last = self.offsets(interval)
                held = self.formula(left)
                result = self.until(held, self.formula(right), first, last, past)
                return self.emit(Op.OR, result, self.window(Op.ALL, held, 0, last, past)) if weak else result
            case nodes.Step(kind, operand):
                return self.step(kind, self.formula(operand))

    def comparison(self, node: nodes.Comparison) -> int:
        a, b = self.term(node.left), self.term(node.right)
        if node.relation in ("==", "!="):
            equal = self.emit(Op.AND, self.at_least(a, b), self.at_least(b, a))
            return equal if node.relation == "==" else self.negate(equal)
        if node.relation in ("<", "<="):
            a, b = b, a
        if self.semantics == "boolean" and node.relation in ("<", ">"):
            return self.negate(self.at_least(b, a))
        return self.at_least(a, b)

    def at_least(self, a: int, b: int) -> int:
        margin = self.emit(Op.MARGIN, a, b)
        return self.emit(Op.AT_LEAST, margin) if self.semantics == "boolean" else margin

    def connective(self, kind: str, operands: Iterator[int]) -> int:
        if kind == "not":
            return self.negate(next(operands))
        if kind in ("and", "or"):
            return self.fold(Op.AND if kind == "and" else Op.OR, operands)
        a, b = operands
        forward = self.emit(Op.OR, self.negate(a), b)
        if kind == "implies":
            return forward
        both = self.emit(Op.AND, forward, self.emit(Op.OR, self.negate(b), a))
        return both if kind == "iff" else self.negate(both)

    def step(self, kind: str, a: int) -> int:
        if kind == "rise":
            return self.emit(Op.AND, a, self.negate(self.step("s_prev", a)))
        if kind == "fall":
            return self.emit(Op.AND, self.negate(a), self.step("prev", a))
        return self.window(Op.ANY if kind.startswith("s_") else Op.ALL, a, 1, 1, past=kind.endswith("prev"))

    def until(self, left: int, right: int, first: int, last: int, past: bool) -> int:
        """Compile until or since: left holds up to the window, and a half-open until holds from where it opens.

        In continuous time that until is unbounded, and right must also hold somewhere in the window. This is the same:
        if that until is met only after the window, left holds throughout it, so right's time in the window serves too.
        """
        if first > last:
            return self.emit(Op.CONSTANT, value=-math.inf)
        strict = self.until_kind == "strict"
        if strict and first == 0:
            return self.emit(Op.OR, right, self.until(left, right, 1, last, past))
        if self.until_kind == "closed":
            right = self.emit(Op.AND, left, right)
        reach = 0 if self.continuous else last - first
        inner = self.emit(Op.SINCE, left, right, first=-reach) if past else self.emit(Op.UNTIL, left, right, last=reach)
        parts = [self.window(Op.ANY, inner, first, first, past)]
        if self.continuous:
            parts.append(self.window(Op.ANY, right, first, last, past))
        held_from = 1 if strict else 0
        if first > held_from:
            parts.append(self.window(Op.ALL, left, held_from, first - 1, past))
        return self.fold(Op.AND, iter(parts))
