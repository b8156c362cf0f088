"""A syntax tree to text that parses back to it."""

from dataclasses import dataclass

from .formula import Call, Comparison, Connective, Formula, Interval, Number, Signal, Step, Term, Truth, Until, Window

_WINDOWS = {(True, False): "G", (False, False): "F", (True, True): "H", (False, True): "O"}
_SUMS = ("+", "-")
_PRODUCTS = ("*", "/")


def to_text(node: Formula | Term) -> str:
    """Text that parses on its own: names are written out, and parameters are numbers."""
    return _Printer(uses_names=False).text(node)


def with_names(node: Formula | Term) -> str:
    """Its text, with the names of those of its parts that have one."""
    return _Printer(uses_names=True).spelled(node)


def label(node: Formula | Term) -> str:
    """Its name if it has one, or else its text."""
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

    def is_named(self, node: Formula | Term) -> bool:
        return self.uses_names and node.alias is not None

    def text(self, node: Formula | Term) -> str:
        return node.alias if self.uses_names and node.alias else self.spelled(node)

    def spelled(self, node: Formula | Term) -> str:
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
                return f"not {self.text(operand)}" if self.is_named(operand) else f"not ({self.text(operand)})"
            case Connective(kind, operands):
                return f" {'->' if kind == 'implies' else kind} ".join(map(self.operand, operands))
            case Window(always, past, interval, operand):
                operator = _WINDOWS[always, past] + _window(interval)
                if isinstance(operand, Window) and not self.is_named(operand):
                    return f"{operator} {self.text(operand)}"
                return f"{operator}({self.text(operand)})"
            case Until(past, weak, interval, left, right):
                operator = "S" if past else "W" if weak else "U"
                return f"{self.side(left)} {operator}{_window(interval)} {self.side(right)}"
            case Step(kind, operand):
                return f"{kind}({self.text(operand)})"

    def operand(self, node: Formula) -> str:
        is_infix = isinstance(node, Until) or (isinstance(node, Connective) and node.kind != "not")
        return self.side(node) if is_infix else self.text(node)

    def side(self, node: Formula) -> str:
        return self.text(node) if self.is_named(node) else f"({self.text(node)})"

    def point(self, argument: Term | tuple[Term, ...]) -> str:
        if not isinstance(argument, tuple):
            return self.text(argument)
        return f"({', '.join(map(self.text, argument))})"

    def call(self, node: Call) -> str:
        first, *rest = node.arguments
        if node.function == "neg":
            return "-" + self.bracketed(first, (*_SUMS, *_PRODUCTS, "neg"))
        if node.function in _PRODUCTS:
            factors = [self.bracketed(factor, (*_SUMS, *_PRODUCTS)) for factor in node.arguments]
            return f" {node.function} ".join(factors)
        if node.function not in _SUMS:
            return f"{node.function}({', '.join(map(self.text, node.arguments))})"
        parts = [self.bracketed(first, _SUMS)]
        for term in rest:
            # In a sum of three or more, the parser keeps what is subtracted as a negated term.
            if len(rest) > 1 and isinstance(term, Call) and term.function == "neg" and not self.is_named(term):
                parts += ["-", self.bracketed(term.arguments[0], _SUMS)]
            else:
                parts += [node.function, self.bracketed(term, _SUMS)]
        return " ".join(parts)

    def bracketed(self, term: Term, looser: tuple[str, ...]) -> str:
        if isinstance(term, Call) and term.function in looser and not self.is_named(term):
            return f"({self.spelled(term)})"
        return self.text(term)
