"""Refuses formula text that has a second ordinary reading, and says how to write each."""

import re
from collections.abc import Callable, Iterable
from itertools import islice

from ..errors import FormulaError
from .formula import Comparison, Formula, Signal, Term, signal_names, walk

Reads = Callable[[str], bool]
"""Whether some text is a formula."""

_NAME = re.compile(r"\s*([^\W\d][\w.]*)\s*=(?![=>])")
_BEFORE_SIGN = re.compile(r"(?<![\w.])([GFHOXY]|s[XY]|(?:s_)?(?:next|prev)|once)\s*[-+](?!>)")
_BEFORE_TIME = re.compile(
    r"(?<![\w.])(?:([GFHOXY]|s[XY]|(?:s_)?(?:next|prev)|once)\s*(?:\(\s*t\s*\)|\[\s*t\s*\])|(alw|ev)\s*\(\s*t\s*\))"
)
_NEGATED_FROM_THE_START = re.compile(r"\s*[GF]\s+-\S")
_DIVISOR = re.compile(r"//\s*(?:[-(]|[\w.]+\s*(?:$|[-+*/()<>=!&|;]|(?:and|or|implies|until|U)\b))")
_MOST_COMMENTS_TRIED = 100


def check_name(text: str, uncommented: str, reads: Reads) -> None:
    """`ok = true and ...` is a comparison with one `=` too few, and not a formula called ok."""
    name = _NAME.match(uncommented)
    if name and reads(f"{name[0]}={uncommented[name.end() :]}"):
        problem = f"write == to compare {name[1]}; if it is only the formula's name, remove it"
        raise FormulaError.at(text, name.end() - 1, problem)


def check_comments(text: str, uncommented: str, comments: Iterable[re.Match[str]], reads: Reads) -> None:
    """`n // 2` is Python's division, and not a comment."""

    def follows_a_value(position: int) -> bool:
        line = uncommented[uncommented.rfind("\n", 0, position) + 1 : position]
        return bool(re.fullmatch(r"[\w.)]", line.rstrip()[-1:]))

    suspects = (comment for comment in comments if _DIVISOR.match(comment[0]) and follows_a_value(comment.start()))
    for comment in islice(suspects, _MOST_COMMENTS_TRIED):
        rest = re.split(r"//|/\*", comment[0][2:])[0]
        if reads(f"{uncommented[: comment.start()]}/{rest}{uncommented[comment.end() :]}"):
            problem = "// starts a comment here, but could be a division; write / to divide, or /* ... */ to comment"
            raise FormulaError.at(text, comment.start(), problem)


def check_signs(text: str, bare: str) -> None:
    """`Y - y_ref < 0.5` is about a signal called Y, and not `prev(-y_ref < 0.5)`."""
    for found in _BEFORE_SIGN.finditer(bare):
        plain = _NEGATED_FROM_THE_START.match(bare)
        if plain and found.start() < plain.end():
            continue
        word = found[1]
        problem = (
            f"{word} is a temporal operator, so a signal needs another name (for a log, 'columns.NAME={word}' gives "
            f"one); if you mean the operator, bracket what follows it, as in {word}(-x < 1)"
        )
        raise FormulaError.at(text, found.start(), problem)


def check_times(text: str, bare: str) -> None:
    """`Y(t) < 3` is about a signal called Y, and not `prev(t < 3)`."""
    if found := _BEFORE_TIME.search(bare):
        word = found[1] or found[2]
        fix = "needs another name" if found[1] else f"is written {word} or {word}[t]"
        problem = (
            f"{word} is a temporal operator here, so a signal {fix}; if you mean the operator, bracket the whole "
            f"condition, as in {word}(t < 1)"
        )
        raise FormulaError.at(text, found.start(), problem)


def check_step(text: str, bare: str, position: int, word: str, operand: Formula | Term) -> None:
    """`prev(x) - x < 1` is about the previous value of x, and not `prev((x) - x < 1)`."""
    if not isinstance(operand, Comparison) or operand.alias:
        return
    uses = sum(isinstance(node, Signal) for node in walk(operand))
    after = bare[position + len(word) :].lstrip()
    if after.startswith("("):
        is_doubtful = uses > 1 and not re.search("[<>=≤≥≠⩽⩾]|in_", _bracketed(after))
    else:
        is_doubtful = uses > len(signal_names(operand))
    if is_doubtful:
        problem = (
            f"{word} shifts a whole condition, not one value in it; bracket the condition, as in {word}(x < y), or "
            "log the shifted value as a signal of its own"
        )
        raise FormulaError.at(text, position, problem)


def _bracketed(text: str) -> str:
    """The text up to where its opening bracket closes."""
    depth = 0
    for index, character in enumerate(text):
        depth += {"(": 1, ")": -1}.get(character, 0)
        if depth == 0:
            return text[:index]
    return text
