"""Euclidean signed distances to regions, positive inside, written as ordinary terms."""

from collections.abc import Sequence
from typing import Any

from ..formula import Call, Comparison, Number, Region, Term

_ZERO = Number(0.0)


def predicate(function: str, arguments: Sequence[Any], distance: Term) -> Comparison:
    """The predicate that `distance` is at least zero. It remembers how it was written."""
    return Comparison(">=", distance, _ZERO, region=Region(function, tuple(arguments)))


def _call(function: str, *arguments: Term) -> Term:
    return Call(function, arguments)


def _norm(vector: Sequence[Term]) -> Term:
    return _call("sqrt", _call("+", *(_call("*", part, part) for part in vector)))


def ball(point: Sequence[Term], centre: Sequence[Term], radius: Term) -> Term:
    """Signed distance to {p : |p - centre| <= radius}."""
    return _call("-", radius, _norm([_call("-", p, c) for p, c in zip(point, centre, strict=True)]))


def box(point: Sequence[Term], centre: Sequence[Term], half_widths: Sequence[Term]) -> Term:
    """Signed distance to {p : |p_i - centre_i| <= half_widths_i for every i}."""
    excess = [_call("-", _call("abs", _call("-", p, c)), h) for p, c, h in zip(point, centre, half_widths, strict=True)]
    outside = _norm([_call("max", e, _ZERO) for e in excess])
    inside = _call("min", _call("max", *excess), _ZERO)
    return _call("neg", _call("+", outside, inside))


def halfspace(point: Sequence[Term], normal: Sequence[Term], offset: Term) -> Term:
    """Signed distance to {p : normal . p <= offset}."""
    product = _call("+", *(_call("*", n, p) for n, p in zip(normal, point, strict=True)))
    return _call("/", _call("-", offset, product), _norm(normal))
