"""Formula text to a syntax tree, with errors that point at a column."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

from lark import UnexpectedInput, UnexpectedToken
from lark.exceptions import VisitError

from ..errors import FormulaError
from . import ambiguity
from .builder import MAX_DEPTH, TOO_DEEP, Builder, Names, Parsed
from .formula import Comparison, Formula, Number, Signal
from .grammar import grammar

MAX_LENGTH = 100_000
MAX_CHAIN = 40

_COMMENT = re.compile(r"//[^\n]*|/\*.*?(\*/|\Z)", re.DOTALL)
_DECORATION = re.compile(r"\A\s*[^\W\d]\w*\s*=(?!=)|;(?=\s*\Z)")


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
        _check_text(each)
    return _parse(text, tuple(sorted((params or {}).items())), tuple((definitions or {}).items()))


def as_formula(formula: str | Formula) -> Formula:
    return formula if isinstance(formula, Formula) else parse(formula)


@lru_cache(maxsize=256)
def _parse(text: str, params: tuple[tuple[str, float], ...], definitions: tuple[tuple[str, str], ...]) -> Formula:
    return Scope(dict(params), dict(definitions)).formula(text)


class _DefinitionError(FormulaError):
    """An error that already says which definition it is in."""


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
        self._names = Names(params, definitions, conditions or {}, self.look_up)
        self._read: dict[str, Parsed] = {}
        self._uses: dict[str, list[str]] = {}
        self._open: list[str] = []

    def formula(self, text: str) -> Formula:
        builder, parsed = self._part(text)
        return builder.formula(parsed)

    def definitions_in(self, text: str) -> dict[str, str]:
        """The definitions that a formula needs, those that they need included."""
        builder, parsed = self._part(text)
        builder.formula(parsed)
        needed = list(builder.used)
        for name in needed:
            needed += [other for other in self._uses[name] if other not in needed]
        return {name: self._texts[name] for name in needed}

    def look_up(self, name: str) -> Parsed:
        if name in self._open:
            cycle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise _DefinitionError(
                f"{name!r} is defined by itself ({cycle}); break the cycle, or rename it if it is also a signal"
            )
        if len(self._open) >= MAX_CHAIN:
            raise _DefinitionError(f"{self._open[0]!r} leads through more than {MAX_CHAIN} definitions; merge some")
        if name not in self._read:
            self._open.append(name)
            try:
                self._read[name] = self._definition(name)
            except _DefinitionError:
                raise
            except FormulaError as error:
                raise _DefinitionError(f"in {name!r}: {error}") from None
            finally:
                self._open.pop()
        return self._read[name]

    def _definition(self, name: str) -> Parsed:
        builder, parsed = self._part(self._texts[name])
        self._uses[name] = list(builder.used)
        if isinstance(parsed.node, tuple):
            raise FormulaError("a name stands for one condition or one value; name each coordinate on its own")
        return replace(parsed, node=replace(parsed.node, alias=name))

    def _part(self, text: str) -> tuple[Builder, Parsed]:
        """A condition or a value."""
        _check_text(text)
        uncommented = _COMMENT.sub(_blank, text)
        bare = _DECORATION.sub(_blank, uncommented)
        _check_depth(text, bare)
        ambiguity.check_name(text, uncommented, self._reads)
        ambiguity.check_comments(text, uncommented, _COMMENT.finditer(text), self._reads)
        ambiguity.check_signs(text, bare)
        return self._build(text, bare)

    def _reads(self, text: str) -> bool:
        try:
            self._build(text, _DECORATION.sub(_blank, text))
        except _DefinitionError:
            raise
        except FormulaError:
            return False
        return True

    def _build(self, text: str, bare: str) -> tuple[Builder, Parsed]:
        builder = Builder(text, bare, self._names)
        try:
            return builder, builder.condition(builder.transform(grammar().parse(bare)))
        except VisitError as error:
            raise error.orig_exc from None
        except UnexpectedInput as error:
            raise _syntax_error(text, bare, error) from None


def _check_text(text: object) -> None:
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


def _check_depth(text: str, bare: str) -> None:
    depth = 0
    for bracket in re.finditer(r"[()\[\]]", bare):
        depth += 1 if bracket[0] in "([" else -1
        if depth > MAX_DEPTH:
            raise FormulaError.at(text, bracket.start(), TOO_DEEP)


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
