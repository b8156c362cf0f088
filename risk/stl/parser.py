"""Formula text to a syntax tree, with errors that point at a column."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, cast

from lark import Token, Transformer_NonRecursive, UnexpectedInput, UnexpectedToken, v_args
from lark.exceptions import VisitError

from ..errors import FormulaError, suggestion
from . import ambiguity, regions
from .formula import (
    Call,
    Comparison,
    Connective,
    Formula,
    Interval,
    Number,
    Signal,
    Step,
    Term,
    Truth,
    Until,
    Window,
)
from .grammar import grammar

MAX_LENGTH = 100_000
MAX_DEPTH = 200

_TOO_DEEP = f"the formula is nested more than {MAX_DEPTH} levels deep; flatten it or split it into several specs"
_ARITY = {"abs": (1,), "sqrt": (1,), "exp": (1,), "ln": (1,), "log": (1, 2), "pow": (2,), "min": (), "max": ()}
_REGIONS = ("in_ball", "in_box", "in_halfspace")
_STEPS = {"X": "next", "Y": "prev", "sX": "s_next", "sY": "s_prev"}
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_BOUND = re.compile(r"\s*(?:([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*|\+?([^\W\d]\w*)\s*)(s|ms|us|ns)?\s*")
_COMMENT = re.compile(r"//[^\n]*|/\*.*?(\*/|\Z)", re.DOTALL)
_DECORATION = re.compile(r"\A\s*[^\W\d]\w*\s*=(?!=)|;(?=\s*\Z)")


def parse(text: str, params: Mapping[str, float] | None = None) -> Formula:
    """Read an STL formula, in RTAMT's syntax with the additions of docs/specs.md.

    Args:
        text: the formula. Its windows are in seconds.
        params: numbers for names, in predicates and in windows alike.

    Returns:
        A syntax tree, which every function that takes a formula's text accepts too.

    Raises:
        FormulaError: with the line and column, also for text that could be read two ways.

    >>> parse("G[0,settle](x < limit)", {"settle": 5, "limit": 2}) == parse("always[0,5] x < 2")
    True
    """
    if not isinstance(text, str):
        raise FormulaError(f"a formula must be text, not {type(text).__name__}")
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"the formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}; split it")
    return _parse(text, tuple(sorted((params or {}).items())))


def as_formula(formula: str | Formula) -> Formula:
    return formula if isinstance(formula, Formula) else parse(formula)


@lru_cache(maxsize=256)
def _parse(text: str, params: tuple[tuple[str, float], ...]) -> Formula:
    uncommented = _COMMENT.sub(_blank, text)
    bare = _DECORATION.sub(_blank, uncommented)
    depth = 0
    for bracket in re.finditer(r"[()\[\]]", bare):
        depth += 1 if bracket[0] in "([" else -1
        if depth > MAX_DEPTH:
            raise FormulaError.at(text, bracket.start(), _TOO_DEEP)

    def reads(other: str) -> bool:
        try:
            _build(other, _DECORATION.sub(_blank, other), dict(params))
        except FormulaError:
            return False
        return True

    ambiguity.check_name(text, uncommented, reads)
    ambiguity.check_comments(text, uncommented, _COMMENT.finditer(text), reads)
    ambiguity.check_signs(text, bare)
    return _build(text, bare, dict(params))


def _build(text: str, bare: str, params: dict[str, float]) -> Formula:
    builder = _Builder(text, bare, params)
    try:
        return builder.formula(builder.transform(grammar().parse(bare)))
    except VisitError as error:
        raise error.orig_exc from None
    except UnexpectedInput as error:
        raise _syntax_error(text, bare, error) from None


def _blank(match: re.Match[str]) -> str:
    """Spaces in place of what is ignored, so that columns stay true."""
    if match[0].startswith("/*") and not match[1]:
        raise FormulaError.at(match.string, match.start(), "this comment is never closed; add */")
    return re.sub(r"[^\n]", " ", match[0])


def _syntax_error(text: str, bare: str, error: UnexpectedInput) -> FormulaError:
    if isinstance(error, UnexpectedToken) and error.token.type == "$END":
        problem = "the formula ends too early; an operand or a closing bracket is missing"
        return FormulaError.at(text, len(bare.rstrip()), problem)
    position = error.pos_in_stream or 0
    found = str(error.token) if isinstance(error, UnexpectedToken) else bare[position]
    before = re.search(r"\b([GFHOXY])\s*\Z", bare[max(0, position - 40) : position])
    if before:
        hint = f"{before[1]} is a temporal operator, so a signal needs another name"
    else:
        hint = {"=": "write == to compare", "^": "write pow(x, y)"}.get(found, "check the operators and brackets here")
    return FormulaError.at(text, position, f"unexpected {found[:30]!r}; {hint}")


@dataclass(frozen=True)
class _Parsed:
    """A finished subtree, where it starts in the text and how deep it is."""

    node: Formula | Term | tuple[Term, ...]
    position: int
    depth: int = 0


def _start(token: Token) -> int:
    return token.start_pos or 0


@v_args(inline=True)
class _Builder(Transformer_NonRecursive[Token, _Parsed]):
    """One method per grammar rule."""

    def __init__(self, text: str, bare: str, params: dict[str, float]) -> None:
        super().__init__()
        self.text = text
        self.bare = bare  # without comments, at the same columns
        self.params = params

    def _error(self, position: int, problem: str) -> FormulaError:
        return FormulaError.at(self.text, position, problem)

    def _above(self, node: Formula | Term | tuple[Term, ...], position: int, *parts: _Parsed) -> _Parsed:
        depth = 1 + max(part.depth for part in parts)
        if depth > MAX_DEPTH:
            raise self._error(position, _TOO_DEEP)
        return _Parsed(node, position, depth)

    def formula(self, parsed: _Parsed) -> Formula:
        if not isinstance(parsed.node, Formula):
            raise self._error(parsed.position, "a condition is needed here, not a value; compare it, as in x > 0")
        return parsed.node

    def _term(self, parsed: _Parsed) -> Term:
        if not isinstance(parsed.node, Term):
            raise self._error(parsed.position, "a single number or signal is needed here")
        return parsed.node

    def _vector(self, parsed: _Parsed, size: int | None = None) -> tuple[Term, ...]:
        vector = parsed.node if isinstance(parsed.node, tuple) else (self._term(parsed),)
        if size not in (None, len(vector)):
            raise self._error(parsed.position, f"the point has {size} coordinates, so this needs {size} too")
        return vector

    def number(self, token: Token) -> _Parsed:
        return _Parsed(Number(float(token)), _start(token))

    def name(self, token: Token) -> _Parsed:
        node: Formula | Term
        if token.lower() in ("true", "false"):
            node = Truth(token.lower() == "true")
        elif token == "inf":
            node = Number(math.inf)
        else:
            node = Number(float(self.params[token])) if token in self.params else Signal(str(token))
        return _Parsed(node, _start(token))

    def vector(self, bracket: Token, *parts: _Parsed) -> _Parsed:
        return self._above(tuple(map(self._term, parts)), _start(bracket), *parts)

    def tuple_(self, *parts: _Parsed) -> _Parsed:
        return self._above(tuple(map(self._term, parts)), parts[0].position, *parts)

    def signed(self, sign: Token, operand: _Parsed) -> _Parsed:
        term = self._term(operand)
        if sign == "-":
            term = Number(-term.value) if isinstance(term, Number) else Call("neg", (term,))
        return self._above(term, _start(sign), operand)

    def sum(self, *items: Any) -> _Parsed:
        operands = items[::2]
        terms = [self._term(operand) for operand in operands]
        if len(terms) == 2:
            return self._above(Call(str(items[1]), tuple(terms)), items[0].position, *operands)
        rest = (t if sign == "+" else Call("neg", (t,)) for sign, t in zip(items[1::2], terms[1:], strict=True))
        return self._above(Call("+", (terms[0], *rest)), items[0].position, *operands)

    def product(self, first: _Parsed, *items: Any) -> _Parsed:
        run = [first]
        for i in range(0, len(items), 2):
            run.append(items[i + 1])
            if i + 2 == len(items) or items[i + 2] != items[i]:
                run = [self._above(Call(str(items[i]), tuple(map(self._term, run))), first.position, *run)]
        return run[0]

    def call(self, name: Token, *parts: _Parsed) -> _Parsed:
        start = _start(name)
        arity = {**_ARITY, "rise": (1,), "fall": (1,), **dict.fromkeys(_REGIONS, (3,))}
        if name not in arity:
            known = [*arity, "always", "eventually", "historically", "once", "G", "F", "not"]
            raise self._error(start, f"unknown function {str(name)!r}. {suggestion(name, known)}")
        if arity[name] and len(parts) not in arity[name]:
            raise self._error(start, f"{name} takes {' or '.join(map(str, arity[name]))} argument(s), not {len(parts)}")
        if name in ("rise", "fall"):
            return self._above(Step(cast(Any, str(name)), self.formula(parts[0])), start, *parts)
        if name in _REGIONS:
            return self._above(Comparison(">=", self._region(name, *parts), Number(0.0)), start, *parts)
        terms = tuple(map(self._term, parts))
        if name == "log" and len(terms) == 2:
            return self._above(Call("/", (Call("ln", terms[:1]), Call("ln", terms[1:]))), start, *parts)
        return self._above(Call("ln" if name == "log" else str(name), terms), start, *parts)

    def _region(self, name: str, first: _Parsed, second: _Parsed, size: _Parsed) -> Term:
        point = self._vector(first)
        other = self._vector(second, len(point))
        if name == "in_halfspace":
            return regions.halfspace(point, other, self._term(size))
        if any(isinstance(part, Number) and part.value < 0 for part in self._vector(size)):
            raise self._error(size.position, "a region's size cannot be negative")
        if name == "in_ball":
            return regions.ball(point, other, self._term(size))
        widths = self._vector(size, len(point)) if isinstance(size.node, tuple) else self._vector(size) * len(point)
        return regions.box(point, other, widths)

    def comparison(self, left: _Parsed, relation: Token, right: _Parsed) -> _Parsed:
        if relation in ("==", "!=", "!==") and isinstance(right.node, Truth):  # logs hold true as 1 and false as 0
            right = _Parsed(Number(float(right.node.value)), right.position)
        node = Comparison(cast(Any, relation.replace("!==", "!=")), self._term(left), self._term(right))
        return self._above(node, left.position, left, right)

    def negation(self, token: Token, operand: _Parsed) -> _Parsed:
        return self._above(Connective("not", (self.formula(operand),)), _start(token), operand)

    def connective(self, *items: Any) -> _Parsed:
        kind = items[1].type.lower()
        operands = items[::2]
        if kind == "implies" and len(operands) > 2:
            problem = "tools disagree on a chain of ->; add brackets: a -> (b -> c) or (a -> b) -> c"
            raise self._error(_start(items[3]), problem)
        return self._above(Connective(kind, tuple(map(self.formula, operands))), items[0].position, *operands)

    def step(self, token: Token, operand: _Parsed) -> _Parsed:
        node = Step(cast(Any, _STEPS.get(token, str(token))), self.formula(operand))
        ambiguity.check_step(self.text, self.bare, _start(token), str(token), node.operand)
        return self._above(node, _start(token), operand)

    def window(self, token: Token, interval: Token | None, operand: _Parsed) -> _Parsed:
        always = token in ("G", "always", "H", "historically")
        past = token in ("H", "historically", "O", "once")
        node = Window(always, past, self._interval(interval), self.formula(operand))
        return self._above(node, _start(token), operand)

    def until(self, left: _Parsed, token: Token, interval: Token | None, right: _Parsed) -> _Parsed:
        past = token.type == "SINCE"
        weak = token.type == "UNLESS"
        node = Until(past, weak, self._interval(interval), self.formula(left), self.formula(right))
        return self._above(node, left.position, left, right)

    def _interval(self, token: Token | None) -> Interval:
        if token is None:
            return Interval()
        start = _start(token)
        ends = [_BOUND.fullmatch(end) for end in re.split("[,:]", token[1:-1])]
        if len(ends) != 2 or ends[0] is None or ends[1] is None:
            raise self._error(start, "a window is two times in seconds, as in [0,5] or [10,inf)")
        # As in RTAMT, a unit on one end applies to both.
        low = self._seconds(ends[0], ends[0][3] or ends[1][3] or "s", start)
        high = self._seconds(ends[1], ends[1][3] or ends[0][3] or "s", start)
        interval = Interval(low, high, token[0] == "(", token[-1] == ")" and high < math.inf)
        if not 0 <= low < math.inf:
            raise self._error(start, "a window must start at a finite time of 0 or later; H, O and S look back")
        if not high >= low or (high == low and (interval.low_open or interval.high_open)):
            raise self._error(start, f"the window {token} is empty; it must end after it starts")
        return interval

    def _seconds(self, end: re.Match[str], unit: str, position: int) -> float:
        known = {"inf": math.inf, **self.params}
        if end[2] and end[2] not in known:
            raise self._error(position, f"unknown parameter {end[2]!r} in a window. {suggestion(end[2], known)}")
        return float(end[1] or known[end[2]]) / _PER_SECOND[unit]
