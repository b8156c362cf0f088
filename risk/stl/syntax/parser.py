"""Parses formula text into a syntax tree, with errors that point at a column.

`text` is as the user wrote it, for error messages. `code` is the part to parse, with spaces in place of the rest.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from lark import UnexpectedInput, UnexpectedToken
from lark.exceptions import VisitError

from ...errors import FormulaError
from ..formula import Comparison, Formula, Number, Signal, signal_names
from . import ambiguity, hints, statements
from .builder import MAX_DEPTH, TOO_DEEP, Builder, Names, Parsed
from .grammar import SIGNS, grammar

MAX_LENGTH = 100_000
MAX_CHAIN = 40


def parse(
    text: str, params: Mapping[str, float] | None = None, definitions: Mapping[str, str] | None = None
) -> Formula:
    """Read an STL formula, in RTAMT's syntax with the additions of docs/specs.md.

    Args:
        text: the formula. Its windows are in seconds.
        params: numbers for names, in predicates and in windows alike.
        definitions: text for names, each a condition or an arithmetic term. They may use each other, in any order.

    Returns:
        A syntax tree, which every function that takes a formula's text accepts too.

    Raises:
        FormulaError: with the line and column, also for text that could be read two ways.

    >>> parse("G[0,settle](x < limit)", {"settle": 5, "limit": 2}) == parse("always[0,5] x < 2")
    True
    >>> parse("G near", definitions={"near": "error < 2", "error": "abs(x)"}) == parse("G abs(x) < 2")
    True
    """
    for each in (text, *(definitions or {}).values()):
        check_text(each)
    return _parse(text, tuple(sorted((params or {}).items())), tuple((definitions or {}).items()))


def as_formula(formula: str | Formula) -> Formula:
    return formula if isinstance(formula, Formula) else parse(formula)


@lru_cache(maxsize=256)
def _parse(text: str, params: tuple[tuple[str, float], ...], definitions: tuple[tuple[str, str], ...]) -> Formula:
    return Scope(dict(params), dict(definitions)).formula(text)


class _DefinitionError(FormulaError):
    """An error that already says which definition it is in."""


@dataclass(frozen=True)
class Part:
    """One parsed assertion. As in RTAMT, a text may hold several, each written `name = formula`."""

    name: str | None
    text: str  # without its name
    parsed: Parsed
    uses: list[str]  # the definitions and earlier assertions that it names
    builder: Builder

    def formula(self) -> Formula:
        """Return the assertion as a condition, or raise if it is an arithmetic value."""
        return self.builder.formula(self.parsed)

    @property
    def signals(self) -> tuple[str, ...]:
        return () if isinstance(self.parsed.node, tuple) else signal_names(self.parsed.node)


class Scope:
    """Reads formulas that share names. Each definition is read once, when it is first used.

    The names in `conditions` count only where a condition is needed, so that a spec may be called after its signal.
    """

    def __init__(
        self, params: Mapping[str, float], definitions: Mapping[str, str], conditions: Mapping[str, str] | None = None
    ) -> None:
        for name in definitions:
            _check_name(name, params)
        self._texts = {**(conditions or {}), **definitions}
        self._params = params
        self._defined = set(definitions)
        self._conditions = set(conditions or {})
        self._parsed: dict[str, Parsed] = {}
        self._uses: dict[str, list[str]] = {}  # the definitions that each definition names
        self._open: list[str] = []  # the definitions being parsed, outermost first

    def formula(self, text: str) -> Formula:
        return self._part(text).formula()

    def definitions_in(self, text: str) -> dict[str, str]:
        """Collect the text of each definition that a formula uses, directly or through another."""
        needed = self._part(text).uses
        for name in needed:
            needed += [other for other in self._uses[name] if other not in needed]
        return {name: self._texts[name] for name in needed}

    def look_up(self, name: str) -> Parsed:
        """Parse the definition called `name`, refusing one that depends on itself."""
        if name in self._open:
            cycle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise _DefinitionError(
                f"{name!r} is defined by itself ({cycle}); break the cycle, or rename it if it is also a signal"
            )
        if len(self._open) >= MAX_CHAIN:
            raise _DefinitionError(f"{self._open[0]!r} leads through more than {MAX_CHAIN} definitions; merge some")
        if name not in self._parsed:
            self._open.append(name)
            try:
                part = self._part(self._texts[name])
                self._uses[name] = part.uses
                self._parsed[name] = _named(part.parsed, name)
            except _DefinitionError:
                raise
            except FormulaError as error:
                raise _DefinitionError(f"in {name!r}: {error}") from None
            finally:
                self._open.pop()
        return self._parsed[name]

    def _part(self, text: str) -> Part:
        """Parse a text as one condition or value. That is its last assertion, which must use all the others."""
        *earlier, last = self.assertions(text)
        for index, part in enumerate(earlier):
            if not any(part.name in later.uses for later in (*earlier[index + 1 :], last)):
                problem = (
                    "only the last assertion is the formula, and it does not use this one; join them with `and`, or "
                    "judge each with spec_file=FILE.stl"
                )
                raise FormulaError.at(text, part.parsed.position, problem)
        own = {part.name for part in earlier}
        uses = [name for part in (*earlier, last) for name in part.uses if name not in own]
        return replace(last, uses=list(dict.fromkeys(uses)))

    def assertions(self, text: str) -> list[Part]:
        """Parse each assertion in the text. One may use the text's constants and the names of earlier assertions."""
        check_text(text)
        uncommented = statements.without_comments(text).translate(SIGNS)
        found = statements.split(text, uncommented)
        own: dict[str, Parsed] = {}
        defined = set(self._defined)
        names = Names(
            params=self._with_constants(found),
            defined=defined,
            conditions=self._conditions,
            look_up=lambda name: own[name] if name in own else self.look_up(name),
        )
        parts: list[Part] = []
        for assertion in found.assertions:
            name = assertion.name
            is_used_later = name in re.findall(r"[\w.]+", uncommented[assertion.end :])
            parts.append(_parse_part(text, uncommented, assertion, names, is_used_later))
            if name and name in [part.name for part in parts[:-1]]:
                raise FormulaError.at(text, assertion.start, f"two assertions are called {name}; rename one")
            if name and is_used_later:
                _check_name(name, names.params)
                signals = [signal for part in parts for signal in part.signals]
                if name in defined or name in found.inputs or name in signals:
                    problem = f"{name} already means something else; rename it, and define each name before its use"
                    raise FormulaError.at(text, assertion.start, problem)
                own[name] = _named(parts[-1].parsed, name)
                defined.add(name)
        return parts

    def _with_constants(self, found: statements.Statements) -> dict[str, float]:
        params = dict(self._params)
        for name, value in found.constants.items():
            if params.setdefault(name, value) != value or name in self._defined:
                raise FormulaError(f"the constant {name} is also given another meaning outside the text; remove one")
        for name in found.inputs:
            if name in params or name in self._defined:
                raise FormulaError(f"{name} is declared as an input signal, but is also given a value; rename one")
        return params


def _named(parsed: Parsed, name: str) -> Parsed:
    if isinstance(parsed.node, tuple):
        raise FormulaError(f"{name} must stand for one condition or one value; name each coordinate on its own")
    return replace(parsed, node=replace(parsed.node, alias=name))


def _parse_part(
    text: str, uncommented: str, assertion: statements.Assertion, names: Names, is_used_later: bool
) -> Part:
    whole = statements.blank_outside(uncommented, assertion.start, assertion.end)
    code = statements.blank_outside(uncommented, assertion.body, assertion.end)
    _check_depth(text, code)

    def is_formula(other: str) -> bool:
        try:
            _build(other, other, names)
        except _DefinitionError:
            raise
        except FormulaError:
            return False
        return True

    if not is_used_later:
        ambiguity.check_name(text, whole, is_formula)
    comments = statements.COMMENT.finditer(text)
    own_comments = (comment for comment in comments if assertion.body <= comment.start() < assertion.end)
    ambiguity.check_comments(text, code, own_comments, is_formula)
    ambiguity.check_signs(text, code)
    ambiguity.check_times(text, code)
    builder, parsed = _build(text, code, names)
    body = text[assertion.body : assertion.end].strip()
    return Part(assertion.name, body, parsed, list(builder.used), builder)


def _build(text: str, code: str, names: Names) -> tuple[Builder, Parsed]:
    builder = Builder(text, code, names)
    try:
        return builder, builder.condition(builder.transform(grammar().parse(code)))
    except VisitError as error:
        raise error.orig_exc from None
    except UnexpectedInput as error:
        raise _syntax_error(text, code, error) from None


def check_text(text: object) -> None:
    if not isinstance(text, str):
        raise FormulaError(f"a formula must be text, not {type(text).__name__}")
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"the formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}; split it")


def _check_name(name: str, params: Mapping[str, float]) -> None:
    if name in params:
        raise FormulaError(f"{name!r} is both a parameter and a definition; rename one of them")
    try:
        is_free = parse(f"{name} > 0") == Comparison(">", Signal(name), Number(0.0))
    except FormulaError:
        is_free = False
    if not is_free:
        raise FormulaError(
            f"{name!r} cannot name a definition; use letters, digits and _, and no word that formulas use themselves"
        )


def _check_depth(text: str, code: str) -> None:
    depth = 0
    for bracket in re.finditer(r"[()\[\]]", code):
        depth += 1 if bracket[0] in "([" else -1
        if depth > MAX_DEPTH:
            raise FormulaError.at(text, bracket.start(), TOO_DEEP)


def _syntax_error(text: str, code: str, error: UnexpectedInput) -> FormulaError:
    if advice := hints.for_latex(code) or hints.for_comma(code):
        return FormulaError.at(text, *advice)
    if isinstance(error, UnexpectedToken) and error.token.type == "$END":
        problem = "the formula ends too early; an operand or a closing bracket is missing"
        return FormulaError.at(text, len(code.rstrip()), problem)
    position = error.pos_in_stream or 0
    found = str(error.token) if isinstance(error, UnexpectedToken) else code[position]
    return FormulaError.at(text, position, f"unexpected {found[:30]!r}; {hints.for_unexpected(code, position)}")
