"""Splits text into RTAMT's declarations and assertions. Removed text becomes spaces, so errors keep their columns."""

import re
from dataclasses import dataclass
from itertools import pairwise

from ...errors import FormulaError

MAX_ASSERTIONS = 200
COMMENT = re.compile(r"//[^\n]*|/\*.*?(\*/|\Z)", re.DOTALL)

_WORD = r"[^\W\d][\w.]*"
_TYPE = r"(?:float|int|long|real|complex|bool)"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_DECLARATION = re.compile(
    rf"""\s*(?:
        specification [ \t]+ (?P<title>{_WORD})
        | from [ \t]+ {_WORD} [ \t]+ import [ \t]+ {_WORD}
        | @ [ \t]* topic [ \t]* \( [^()\n]* \)
        | const [ \t]+ {_TYPE} [ \t]+ (?P<constant>{_WORD}) [ \t]* = [ \t]* (?P<value>{_NUMBER})
        | input [ \t]+ {_WORD} [ \t]+ (?P<input>{_WORD})
        | (?: output [ \t]+ {_WORD} | (?:internal [ \t]+)? {_TYPE} ) [ \t]+ {_WORD}
    )[ \t\r]*(?:;|\n|\Z)""",
    re.VERBOSE,
)
_LIKE_A_DECLARATION = re.compile(rf"\s*((?:const|input|output)[ \t]+{_TYPE}[ \t]+\w)")
_NAME = re.compile(rf"\s*({_WORD})\s*:?=(?![=><])")
_NAME_ON_A_NEW_LINE = re.compile(rf"\n(?=[ \t]*{_WORD}[ \t]*:?=(?![=><]))")
_OPERATOR = (
    r"\b(?:and|or|xor|iff|implies|not|until|unless|since|always|eventually|historically|once|(?:s_)?(?:next|prev)"
    r"|[GFHOXYUWS])"
)
_UNFINISHED = re.compile(rf"(?:[^\w.)\]|]|\|\||\s\||{_OPERATOR}(?:_?\[[^\[\]]*)?[\])]?)\Z")


@dataclass(frozen=True)
class Assertion:
    name: str | None
    start: int
    body: int  # where its formula starts, after any name
    end: int


@dataclass(frozen=True)
class Statements:
    title: str | None
    constants: dict[str, float]
    inputs: list[str]
    assertions: list[Assertion]  # at least one, which may be empty


def without_comments(text: str) -> str:
    """Put plain spaces in place of comments, and of the no-break spaces that text from a web page has."""

    def spaces(comment: re.Match[str]) -> str:
        if comment[0].startswith("/*") and not comment[1]:
            raise FormulaError.at(text, comment.start(), "this comment is never closed; add */")
        return re.sub(r"[^\n]", " ", comment[0])

    return COMMENT.sub(spaces, text).replace("\xa0", " ")


def blank_outside(text: str, start: int, end: int) -> str:
    """Replace all but text[start:end] with spaces."""
    return " " * start + text[start:end] + " " * (len(text) - end)


def split(text: str, uncommented: str) -> Statements:
    title = None
    constants: dict[str, float] = {}
    inputs = []
    position = 0
    while found := _DECLARATION.match(uncommented, position):
        position = found.end()
        title = found["title"] or title
        if found["input"]:
            inputs.append(found["input"])
        if found["constant"] in constants:
            raise FormulaError.at(text, found.start("constant"), f"{found['constant']} is declared twice; remove one")
        if found["constant"]:
            constants[found["constant"]] = float(found["value"])
    return Statements(title, constants, inputs, _assertions(text, uncommented, position))


def _assertions(text: str, uncommented: str, start: int) -> list[Assertion]:
    """Find the assertions. Each ends at a semicolon, or where it is complete and the next line starts `name =`."""
    cuts = [found.start() for found in re.finditer(";", uncommented) if found.start() >= start]
    for line in _NAME_ON_A_NEW_LINE.finditer(uncommented, start):
        before = uncommented[start : line.start()].rstrip()
        if not _UNFINISHED.search(before[-80:]):
            cuts.append(line.start())
    assertions = []
    for cut, end in pairwise([start - 1, *sorted(cuts), len(text)]):
        if not uncommented[cut + 1 : end].strip():
            continue
        if stray := _LIKE_A_DECLARATION.match(uncommented, cut + 1, end):
            problem = "declarations come first, one to a line, as in `input float x` or `const float k = 3`"
            raise FormulaError.at(text, stray.start(1), problem)
        if name := _NAME.match(uncommented, cut + 1, end):
            assertions.append(Assertion(name[1], name.start(1), name.end(), end))
        else:
            assertions.append(Assertion(None, cut + 1, cut + 1, end))
    if len(assertions) > MAX_ASSERTIONS:
        problem = f"there are more than {MAX_ASSERTIONS} assertions; split them"
        raise FormulaError.at(text, assertions[-1].start, problem)
    return assertions or [Assertion(None, start, start, start)]
