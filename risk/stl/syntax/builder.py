"""Turns Lark's parse tree into a formula, checking that conditions and values each stand where they belong."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

from lark import Token, Transformer_NonRecursive, v_args

from ...errors import FormulaError, suggestion
from ..formula import Call, Comparison, Connective, Formula, Interval, Number, Signal, Step, Term, Truth, Until, Window
from . import ambiguity, hints, regions
from .grammar import ALWAYS, PAST, RELATIONS

MAX_DEPTH = 200
MAX_SIZE = 200_000

TOO_DEEP = f"the formula is nested more than {MAX_DEPTH} levels deep; flatten it or split it into several specs"
_UNARY = ("abs", "sqrt", "exp", "ln", "sin", "cos")
_REGIONS = ("in_ball", "in_box", "in_halfspace")
_ARITY = {  # the numbers of arguments that each function takes; () is any number
    **dict.fromkeys(_UNARY, (1,)), "log": (1, 2), "pow": (2,), "min": (), "max": (), "rise": (1,), "fall": (1,),
    **dict.fromkeys(_REGIONS, (3,)),
}  # fmt: skip
_STEPS = {"X": "next", "Y": "prev", "sX": "s_next", "sY": "s_prev"}
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_BOUND = re.compile(r"\s*(?:([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*|\+?([^\W\d]\w*)\s*)(s|ms|us|ns)?\s*")


@dataclass(frozen=True)
class Parsed:
    """A finished subtree, where it starts in the text, how deep it is and how many nodes it has."""

    node: Formula | Term | tuple[Term, ...]
    position: int
    depth: int = 0
    size: int = 1
    param: str = ""  # its name, if it is a parameter
    unbracketed: Literal["or", "chain"] | None = None  # set for an `or` or `a < x < b` with no brackets round it


@dataclass(frozen=True)
class Names:
    """What the names in a formula stand for. Any other is a signal."""

    params: Mapping[str, float]
    defined: Collection[str]
    conditions: Collection[str]  # defined only where a condition is needed, and signals elsewhere
    look_up: Callable[[str], Parsed]


def _start(token: Token) -> int:
    return token.start_pos or 0


@v_args(inline=True)
class Builder(Transformer_NonRecursive[Token, Parsed]):
    """Builds a formula from the leaves up. Lark calls the method that has the name of each grammar rule."""

    def __init__(self, text: str, code: str, names: Names) -> None:
        super().__init__()
        self.text = text
        self.code = code  # without comments, at the same columns
        self.names = names
        self.used: dict[str, None] = {}  # the definitions that the text itself names

    def _error(self, position: int, problem: str) -> FormulaError:
        return FormulaError.at(self.text, position, problem)

    def _parent(self, node: Formula | Term | tuple[Term, ...], position: int, *parts: Parsed) -> Parsed:
        """Wrap a new node over its `parts`, refusing a formula that grows too deep or too large."""
        depth = 1 + max(part.depth for part in parts)
        if depth > MAX_DEPTH:
            raise self._error(position, TOO_DEEP)
        size = 1 + sum(part.size for part in parts)
        if size > MAX_SIZE:
            problem = f"with its names written out, the formula has more than {MAX_SIZE:,} parts; split it"
            raise self._error(position, problem)
        return Parsed(node, position, depth, size)

    def _defined(self, name: str, position: int) -> Parsed:
        self.used[name] = None
        return replace(self.names.look_up(name), position=position, unbracketed=None)

    def condition(self, parsed: Parsed) -> Parsed:
        """Replace a name by the condition of that name, if there is one. Call it wherever a condition is needed."""
        node = parsed.node
        if isinstance(node, Signal) and not node.alias and node.name in self.names.conditions:
            return self._defined(node.name, parsed.position)
        return parsed

    def formula(self, parsed: Parsed) -> Formula:
        if isinstance(parsed.node, Signal) and not parsed.node.alias:
            name = parsed.node.name
            known = sorted([*self.names.defined, *self.names.conditions])
            problem = (
                f"a condition is needed here, and none is called {name!r}; if it is a signal, compare it, as in "
                f"{name} > 0.5; if it is a formula, name it in the same spec file, under `define:` or `specs:`"
            )
            raise self._error(parsed.position, f"{problem}. {suggestion(name, known)}" if known else problem)
        if isinstance(parsed.node, Number) and parsed.param in self.names.conditions:
            raise self._error(parsed.position, f"{parsed.param!r} is both a parameter and a spec; rename one of them")
        if not isinstance(parsed.node, Formula):
            raise self._error(parsed.position, "a condition is needed here, not a value; compare it, as in x > 0")
        return parsed.node

    def _term(self, parsed: Parsed) -> Term:
        if isinstance(parsed.node, Formula) and parsed.node.alias:
            problem = f"{parsed.node.alias} names a condition, which has no value to compare; use it on its own"
            raise self._error(parsed.position, problem)
        if not isinstance(parsed.node, Term):
            raise self._error(parsed.position, "a single number or signal is needed here")
        return parsed.node

    def _vector(self, parsed: Parsed, size: int | None = None) -> tuple[Term, ...]:
        vector = parsed.node if isinstance(parsed.node, tuple) else (self._term(parsed),)
        if size not in (None, len(vector)):
            raise self._error(parsed.position, f"the point has {size} coordinates, so this needs {size} too")
        return vector

    def number(self, token: Token) -> Parsed:
        return Parsed(Number(float(token.replace("∞", "inf"))), _start(token))

    def name(self, token: Token) -> Parsed:
        start = _start(token)
        if token.lower() in ("true", "false"):
            return Parsed(Truth(token.lower() == "true"), start)
        if token == "inf":
            return Parsed(Number(math.inf), start)
        if token in self.names.params:
            return Parsed(Number(float(self.names.params[token])), start, param=str(token))
        if token in self.names.defined:
            return self._defined(str(token), start)
        return Parsed(Signal(str(token)), start)

    def indexed(self, name: Token, index: Token) -> Parsed:
        if index[1:-1].strip() != "t":
            raise self._error(_start(name), hints.for_index(name, index))
        return self._at_present(name)

    def _at_present(self, name: Token) -> Parsed:
        """Read `x[t]` or `x(t)` as x. Refuse it if t is not the time, or if x is a constant."""
        if "t" in self.names.params or "t" in self.names.defined:
            raise self._error(_start(name), f"t is given a value here, so it is not the time; write {name} alone")
        parsed = self.name(name)
        if isinstance(parsed.node, Number):
            raise self._error(_start(name), f"{name} is a number; write it alone, or {name} * t to multiply")
        return parsed

    def magnitude(self, opening: Token, operand: Parsed, _closing: Token) -> Parsed:
        return self._parent(Call("abs", (self._term(operand),)), _start(opening), operand)

    def group(self, inner: Parsed) -> Parsed:
        return replace(inner, unbracketed=None)

    def vector(self, bracket: Token, *parts: Parsed) -> Parsed:
        return self._parent(tuple(map(self._term, parts)), _start(bracket), *parts)

    def tuple_(self, *parts: Parsed) -> Parsed:
        if any(isinstance(part.node, Formula) for part in parts):
            raise self._error(parts[1].position, hints.COMMA)
        return self._parent(tuple(map(self._term, parts)), parts[0].position, *parts)

    def signed(self, sign: Token, operand: Parsed) -> Parsed:
        term = self._term(operand)
        if sign == "-":
            term = Number(-term.value) if isinstance(term, Number) else Call("neg", (term,))
        return self._parent(term, _start(sign), operand)

    def sum(self, *items: Any) -> Parsed:
        operands = items[::2]
        terms = [self._term(operand) for operand in operands]
        if len(terms) == 2:
            return self._parent(Call(str(items[1]), tuple(terms)), items[0].position, *operands)
        rest = (t if sign == "+" else Call("neg", (t,)) for sign, t in zip(items[1::2], terms[1:], strict=True))
        return self._parent(Call("+", (terms[0], *rest)), items[0].position, *operands)

    def product(self, first: Parsed, *items: Any) -> Parsed:
        """Group each run of one operator, from the left: `a * b * c / d` is `(a * b * c) / d`."""
        run = [first]
        for i in range(0, len(items), 2):
            run.append(items[i + 1])
            if i + 2 == len(items) or items[i + 2] != items[i]:
                run = [self._parent(Call(str(items[i]), tuple(map(self._term, run))), first.position, *run)]
        return run[0]

    def call(self, name: Token, *parts: Parsed) -> Parsed:
        start = _start(name)
        if name not in _ARITY:
            argument = parts[0].node
            is_time = len(parts) == 1 and argument == Signal("t")
            if is_time and name not in hints.UNSUPPORTED_FUNCTIONS:
                return self._at_present(name)
            is_shifted = isinstance(argument, Call) and argument.arguments[0] == Signal("t")
            raise self._error(start, hints.for_call(str(name), _ARITY, is_shifted))
        arity = _ARITY[name]
        if arity and len(parts) not in arity:
            raise self._error(start, f"{name} takes {' or '.join(map(str, arity))} argument(s), not {len(parts)}")
        if name in ("rise", "fall"):
            operand = self.condition(parts[0])
            return self._parent(Step(cast(Any, str(name)), self.formula(operand)), start, operand)
        if name in _REGIONS:
            inside = regions.predicate(str(name), [part.node for part in parts], self._region(name, *parts))
            return self._parent(inside, start, *parts, *parts)  # a distance uses each coordinate twice
        terms = tuple(map(self._term, parts))
        if name == "log" and len(terms) == 2:
            return self._parent(Call("/", (Call("ln", terms[:1]), Call("ln", terms[1:]))), start, *parts)
        return self._parent(Call("ln" if name == "log" else str(name), terms), start, *parts)

    def _region(self, name: str, first: Parsed, second: Parsed, size: Parsed) -> Term:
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

    def comparison(self, left: Parsed, relation: Token, right: Parsed) -> Parsed:
        plain = RELATIONS.get(relation, str(relation))
        if plain in ("==", "!=") and isinstance(right.node, Truth):  # logs hold true as 1 and false as 0
            right = Parsed(Number(float(right.node.value)), right.position)
        node = Comparison(cast(Any, plain), self._term(left), self._term(right))
        return self._parent(node, left.position, left, right)

    def chain(self, *items: Any) -> Parsed:
        """`a < x < b` is `a < x and x < b`."""
        directions = [RELATIONS.get(relation, relation)[0] for relation in items[1::2]]
        if directions not in (["<", "<"], [">", ">"]):
            problem = "a chain is two comparisons that point the same way, as in a < x <= b; join others with `and`"
            raise self._error(_start(items[3]), problem)
        halves = (self.comparison(*items[:3]), self.comparison(*items[2:]))
        both = Connective("and", tuple(map(self.formula, halves)))
        return replace(self._parent(both, items[0].position, *halves), unbracketed="chain")

    def negation(self, token: Token, operand: Parsed) -> Parsed:
        operand = self.condition(operand)
        return self._parent(Connective("not", (self.formula(operand),)), _start(token), operand)

    def connective(self, *items: Any) -> Parsed:
        kind = items[1].type.lower()
        operands = [self.condition(item) for item in items[::2]]
        if items[1] == "=>":
            self._check_double_arrow(items[1], operands)
        if kind == "implies" and len(operands) > 2:
            problem = "tools disagree on a chain of ->; add brackets: a -> (b -> c) or (a -> b) -> c"
            raise self._error(_start(items[3]), problem)
        parsed = self._parent(Connective(kind, tuple(map(self.formula, operands))), items[0].position, *operands)
        return replace(parsed, unbracketed="or") if kind == "or" else parsed

    def _check_double_arrow(self, arrow: Token, sides: list[Parsed]) -> None:
        if not all(isinstance(side.node, Formula) for side in sides):
            problem = "=> means implies, like ->, so it needs a condition on each side; write >= to compare"
            raise self._error(_start(arrow), problem)
        if any(side.unbracketed == "or" for side in sides):
            problem = "tools disagree on `or` beside =>; add brackets: (a or b) => c, or a or (b => c) as in Breach"
            raise self._error(_start(arrow), problem)

    def step(self, token: Token, operand: Parsed) -> Parsed:
        operand = self.condition(operand)
        node = Step(cast(Any, _STEPS.get(token, str(token))), self.formula(operand))
        for predicate in cast(Connective, node.operand).operands if operand.unbracketed == "chain" else [node.operand]:
            ambiguity.check_step(self.text, self.code, _start(token), str(token), predicate)
        return self._parent(node, _start(token), operand)

    def window(self, token: Token, interval: Token | None, operand: Parsed) -> Parsed:
        operator = token.removesuffix("_")
        operand = self.condition(operand)
        node = Window(operator in ALWAYS, operator in PAST, self._interval(interval), self.formula(operand))
        return self._parent(node, _start(token), operand)

    def until(self, left: Parsed, token: Token, interval: Token | None, right: Parsed) -> Parsed:
        past = token.type == "SINCE"
        weak = token.type == "UNLESS"
        left = self.condition(left)
        right = self.condition(right)
        node = Until(past, weak, self._interval(interval), self.formula(left), self.formula(right))
        return self._parent(node, left.position, left, right)

    def _interval(self, token: Token | None) -> Interval:
        if token is None:
            return Interval()
        start = _start(token)
        written = token.strip("{}").strip().replace("∞", "inf")
        ends = [_BOUND.fullmatch(end) for end in re.split("[,:]", written[1:-1])]
        if len(ends) != 2 or ends[0] is None or ends[1] is None:
            problem = "a window is two times in seconds from now, as in [0,5] or [10,inf), with no arithmetic in it"
            raise self._error(start, problem)
        # As in RTAMT, a unit on one end applies to both.
        low = self._seconds(ends[0], ends[0][3] or ends[1][3] or "s", start)
        high = self._seconds(ends[1], ends[1][3] or ends[0][3] or "s", start)
        interval = Interval(low, high, written[0] == "(", written[-1] == ")" and high < math.inf)
        if not 0 <= low < math.inf:
            raise self._error(start, "a window must start at a finite time of 0 or later; H, O and S look back")
        if not high >= low or (high == low and (interval.low_open or interval.high_open)):
            raise self._error(start, f"the window {token} is empty; it must end after it starts")
        return interval

    def _seconds(self, end: re.Match[str], unit: str, position: int) -> float:
        known = {"inf": math.inf, **self.names.params}
        if end[2] in self.names.defined:
            number = self._defined(end[2], position).node
            if not isinstance(number, Number):
                raise self._error(position, f"{end[2]} stands in a window, so it must be defined as a plain number")
            known[end[2]] = number.value
        if end[2] and end[2] not in known:
            raise self._error(position, f"unknown parameter {end[2]!r} in a window. {suggestion(end[2], known)}")
        return float(end[1] or known[end[2]]) / _PER_SECOND[unit]
