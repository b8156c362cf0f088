"""The syntax tree of a formula, and what can be read from it without any data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Literal

FOREVER = 2**60
"""The offset that stands for an unbounded window."""


@dataclass(frozen=True)
class Interval:
    """A window in seconds."""

    low: float = 0.0
    high: float = math.inf
    low_open: bool = False
    high_open: bool = False

    def samples(self, dt: float) -> tuple[int, int]:
        """Find the first and last sample offset in the window. A sample within rounding of an end is on that end."""
        low, high = _snap(self.low / dt), _snap(self.high / dt)
        first = math.floor(low) + 1 if self.low_open else math.ceil(low)
        last = math.ceil(high) - 1 if self.high_open and high < FOREVER else math.floor(high)
        return first, last


def _snap(ratio: float) -> float:
    """Round a number of samples to the nearest whole number, if only floating-point error keeps it from that."""
    if ratio >= FOREVER:
        return FOREVER
    nearest = round(ratio)
    # Wide enough for a time step that has been through float32.
    return nearest if abs(ratio - nearest) <= min(1e-7 * ratio, 1e-2) else ratio


@dataclass(frozen=True)
class _Node:
    alias: str | None = field(default=None, compare=False, repr=False, kw_only=True)
    """The name that the user gave it. It is only for showing, so it has no part in equality."""


@dataclass(frozen=True)
class Number(_Node):
    value: float


@dataclass(frozen=True)
class Signal(_Node):
    name: str


@dataclass(frozen=True)
class Call(_Node):
    """An arithmetic operator or function. With more than two arguments it folds from the left."""

    function: str
    arguments: tuple[Term, ...]


Term = Number | Signal | Call


@dataclass(frozen=True)
class Truth(_Node):
    value: bool


@dataclass(frozen=True)
class Region:
    """A region predicate as it was written."""

    function: str
    arguments: tuple[Term | tuple[Term, ...], ...]


@dataclass(frozen=True)
class Comparison(_Node):
    """A predicate. For one such as `in_ball(...)`, `left` is the signed distance and `region` is how it was written."""

    relation: Literal["<", "<=", ">", ">=", "==", "!="]
    left: Term
    right: Term
    region: Region | None = field(default=None, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Connective(_Node):
    kind: Literal["not", "and", "or", "implies", "iff", "xor"]
    operands: tuple[Formula, ...]


@dataclass(frozen=True)
class Window(_Node):
    """Always or eventually; with `past`, historically or once."""

    always: bool
    past: bool
    interval: Interval
    operand: Formula


@dataclass(frozen=True)
class Until(_Node):
    """Until; with `past`, since; with `weak`, unless."""

    past: bool
    weak: bool
    interval: Interval
    left: Formula
    right: Formula


@dataclass(frozen=True)
class Step(_Node):
    """An operator that looks exactly one sample away. The strong forms, with s_, are false where there is none."""

    kind: Literal["next", "s_next", "prev", "s_prev", "rise", "fall"]
    operand: Formula


Formula = Truth | Comparison | Connective | Window | Until | Step


def children(node: Formula | Term) -> tuple[Formula | Term, ...]:
    match node:
        case Call(_, parts) | Connective(_, parts):
            return parts
        case Comparison(_, left, right) | Until(_, _, _, left, right):
            return left, right
        case Window(operand=operand) | Step(operand=operand):
            return (operand,)
    return ()


def operands(node: Formula) -> tuple[Formula, ...]:
    """The children that are conditions. A predicate has none."""
    return tuple(child for child in children(node) if isinstance(child, Formula))


def with_operands(node: Formula, parts: tuple[Formula, ...]) -> Formula:
    """The same operator, on other operands."""
    match node:
        case Connective():
            return replace(node, operands=parts)
        case Window() | Step():
            return replace(node, operand=parts[0])
        case Until():
            return replace(node, left=parts[0], right=parts[1])
    return node


def walk(formula: Formula | Term) -> Iterator[Formula | Term]:
    """Every node, parents first, left to right."""
    stack: list[Formula | Term] = [formula]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(reversed(children(node)))


def depth(formula: Formula | Term) -> int:
    """Count the levels below a node."""
    levels = 0
    nodes = children(formula)
    while nodes:
        levels += 1
        nodes = tuple(child for node in nodes for child in children(node))
    return levels


def is_larger_than(formulas: Iterable[Formula | Term], nodes: int) -> bool:
    """Whether they have more than so many nodes in all. It stops counting there, since sharing can hide billions."""
    every_node = (node for formula in formulas for node in walk(formula))
    return next(islice(every_node, nodes, None), None) is not None


def signal_names(formula: Formula | Term) -> tuple[str, ...]:
    """The signals that a formula reads, in order of appearance."""
    return tuple(dict.fromkeys(node.name for node in walk(formula) if isinstance(node, Signal)))
