"""Refuses formula text that has a second ordinary reading, and says how to write each reading.

`text` is as the user wrote it, for error messages. `code` is the same with spaces in place of its comments.
"""

import re
from collections.abc import Callable, Iterable
from itertools import islice

from ...errors import FormulaError
from ..formula import Comparison, Formula, Signal, signal_names, walk

IsFormula = Callable[[str], bool]

_NAME = re.compile(r"\s*([^\W\d][\w.]*)\s*=(?![=>])")
_LIKE_A_SIGNAL = r"([GFHOXY]|s[XY]|(?:s_)?(?:next|prev)|once)"  # operators that could be taken for a signal's name
_BEFORE_SIGN = re.compile(rf"(?<![\w.]){_LIKE_A_SIGNAL}\s*[-+](?!>)")
_BEFORE_TIME = re.compile(rf"(?<![\w.])(?:{_LIKE_A_SIGNAL}\s*(?:\(\s*t\s*\)|\[\s*t\s*\])|(alw|ev)\s*\(\s*t\s*\))")
_NEGATED_FROM_THE_START = re.compile(r"\s*[GF]\s+-\S")
_DIVISOR = re.compile(r"//\s*(?:[-(]|[\w.]+\s*(?:$|[-+*/()<>=!&|;]|(?:and|or|implies|until|U)\b))")
_MOST_COMMENTS_TRIED = 100


def check_name(text: str, code: str, is_formula: IsFormula) -> None:
    """Refuse `ok = true and ...`, which may be a comparison with one `=` too few, and not a formula called ok."""
    name = _NAME.match(code)
    if name and is_formula(f"{name[0]}={code[name.end() :]}"):
        problem = f"write == to compare {name[1]}; if it is only the formula's name, remove it"
        raise FormulaError.at(text, name.end() - 1, problem)


def check_comments(text: str, code: str, comments: Iterable[re.Match[str]], is_formula: IsFormula) -> None:
    """Refuse `n // 2`, which may be Python's division, and not a comment."""

    def follows_a_value(position: int) -> bool:
        line = code[code.rfind("\n", 0, position) + 1 : position]
        return bool(re.fullmatch(r"[\w.)]", line.rstrip()[-1:]))

    suspects = (comment for comment in comments if _DIVISOR.match(comment[0]) and follows_a_value(comment.start()))
    for comment in islice(suspects, _MOST_COMMENTS_TRIED):
        rest = re.split(r"//|/\*", comment[0][2:])[0]
        if is_formula(f"{code[: comment.start()]}/{rest}{code[comment.end() :]}"):
            problem = "// starts a comment here, but could be a division; write / to divide, or /* ... */ to comment"
            raise FormulaError.at(text, comment.start(), problem)


def check_signs(text: str, code: str) -> None:
    """Refuse `Y - y_ref < 0.5`, which may be about a signal called Y, and not `prev(-y_ref < 0.5)`."""
    plain = _NEGATED_FROM_THE_START.match(code)  # in a formula that starts `G -x`, G is the operator
    if found := _BEFORE_SIGN.search(code, plain.end() if plain else 0):
        word = found[1]
        problem = (
            f"{word} is a temporal operator, so a signal needs another name (for a log, 'columns.NAME={word}' gives "
            f"one); if you mean the operator, bracket what follows it, as in {word}(-x < 1)"
        )
        raise FormulaError.at(text, found.start(), problem)


def check_times(text: str, code: str) -> None:
    """Refuse `Y(t) < 3`, which may be about a signal called Y, and not `prev(t < 3)`."""
    if found := _BEFORE_TIME.search(code):
        word = found[1] or found[2]
        fix = "needs another name" if found[1] else f"is written {word} or {word}[t]"
        problem = (
            f"{word} is a temporal operator here, so a signal {fix}; if you mean the operator, bracket the whole "
            f"condition, as in {word}(t < 1)"
        )
        raise FormulaError.at(text, found.start(), problem)


def check_step(text: str, code: str, position: int, word: str, operand: Formula) -> None:
    """Refuse `prev(x) - x < 1`, which may be about the previous value of x, and not `prev((x) - x < 1)`."""
    if not isinstance(operand, Comparison) or operand.alias:
        return
    uses = sum(isinstance(node, Signal) for node in walk(operand))
    after = code[position + len(word) :].lstrip()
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
