"""Writes a syntax tree as text that parses back to the same tree."""

from dataclasses import dataclass, field

from ..formula import (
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
    children,
)

_WINDOWS = {(True, False): "G", (False, False): "F", (True, True): "H", (False, True): "O"}
_SUMS = ("+", "-")
_PRODUCTS = ("*", "/")


def to_text(node: Formula | Term) -> str:
    """Write text that parses on its own: definitions are written out, and parameters are numbers."""
    return _Printer(uses_names=False).whole(node)


def with_names(node: Formula | Term) -> str:
    """Write a node out, but use the user's names for those of its parts that have one."""
    return _Printer(uses_names=True).whole(node)


def label(node: Formula | Term) -> str:
    """Give the user's name for a node if it has one, or else write it out."""
    return node.alias or with_names(node)


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _window(interval: Interval) -> str:
    if interval == Interval():
        return ""
    opening = "(" if interval.low_open else "["
    closing = ")" if interval.high_open or interval.high == Interval().high else "]"
    return f"{opening}{_number(interval.low)},{_number(interval.high)}{closing}"


@dataclass(frozen=True)
class _Printer:
    uses_names: bool
    written: dict[int, str] = field(default_factory=dict)  # by the node's identity

    def whole(self, root: Formula | Term) -> str:
        """Write the nodes from the leaves up, since a deep formula would overflow Python's stack from the top."""
        nodes = [root]
        for node in nodes:
            nodes += [child for child in children(node) if not self.is_named(child)]
        for node in reversed(nodes):
            self.written[id(node)] = self.written_out(node)
        return self.written[id(root)]

    def is_named(self, node: Formula | Term) -> bool:
        return self.uses_names and node.alias is not None

    def text(self, node: Formula | Term) -> str:
        if self.uses_names and node.alias:
            return node.alias
        return self.written.get(id(node)) or self.written_out(node)

    def written_out(self, node: Formula | Term) -> str:
        match node:
            case Number(value):
                return _number(value)
            case Signal(name):
                return name
            case Call():
                return self.call(node)
            case Truth(value):
                return "true" if value else "false"
            case Comparison(relation, left, right):
                if node.region:
                    return f"{node.region.function}({', '.join(map(self.point, node.region.arguments))})"
                return f"{self.text(left)} {relation} {self.text(right)}"
            case Connective("not", (operand,)):
                return f"not {self.in_brackets(operand)}"
            case Connective(kind, operands):
                return f" {'->' if kind == 'implies' else kind} ".join(map(self.operand, operands))
            case Window(always, past, interval, operand):
                operator = _WINDOWS[always, past] + _window(interval)
                if isinstance(operand, Window) and not self.is_named(operand):
                    return f"{operator} {self.text(operand)}"
                return f"{operator}({self.text(operand)})"
            case Until(past, weak, interval, left, right):
                operator = "S" if past else "W" if weak else "U"
                return f"{self.in_brackets(left)} {operator}{_window(interval)} {self.in_brackets(right)}"
            case Step(kind, operand):
                return f"{kind}({self.text(operand)})"

    def operand(self, node: Formula) -> str:
        is_infix = isinstance(node, Until) or (isinstance(node, Connective) and node.kind != "not")
        return self.in_brackets(node) if is_infix else self.text(node)

    def in_brackets(self, node: Formula | Term) -> str:
        return self.text(node) if self.is_named(node) else f"({self.text(node)})"

    def point(self, argument: Term | tuple[Term, ...]) -> str:
        if not isinstance(argument, tuple):
            return self.text(argument)
        return f"({', '.join(map(self.text, argument))})"

    def call(self, node: Call) -> str:
        first, *rest = node.arguments
        if node.function == "neg":
            return "-" + self.term_operand(first, (*_SUMS, *_PRODUCTS, "neg"))
        if node.function in _PRODUCTS:
            factors = [self.term_operand(factor, (*_SUMS, *_PRODUCTS)) for factor in node.arguments]
            return f" {node.function} ".join(factors)
        if node.function not in _SUMS:
            return f"{node.function}({', '.join(map(self.text, node.arguments))})"
        parts = [self.term_operand(first, _SUMS)]
        for term in rest:
            # In a sum of three or more, the parser keeps what is subtracted as a negated term.
            if len(rest) > 1 and isinstance(term, Call) and term.function == "neg" and not self.is_named(term):
                parts += ["-", self.term_operand(term.arguments[0], _SUMS)]
            else:
                parts += [node.function, self.term_operand(term, _SUMS)]
        return " ".join(parts)

    def term_operand(self, term: Term, looser: tuple[str, ...]) -> str:
        """Write an operand of arithmetic, in brackets if its own operator is one of `looser`."""
        return self.in_brackets(term) if isinstance(term, Call) and term.function in looser else self.text(term)
