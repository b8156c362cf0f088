"""Advice for syntax errors: how to write what the user probably meant. `code` is formula text without its comments."""

import re
from collections.abc import Iterable

from ...errors import suggestion

_STACKED = "[GFHOXY]{2,}"
_SHIFTED = (
    "a formula reads signals only at the present time, as x or x[t]; shift a whole condition, as in prev(x > 0) or "
    "O[1,1](x > 0), or log the shifted value as a signal of its own"
)
_OPERATOR_WORD = re.compile(r"(and|or|xor|iff|implies|until|unless|since)\b", re.IGNORECASE)
_UNIT = re.compile(r"([ckm]?m|m?s|kmh|kph|mph|deg|rad)\b|°")
COMMA = "a comma cannot follow a condition; write decimals with a point, and join conditions with `and`"
UNSUPPORTED_FUNCTIONS = {
    "tan": "write sin(x) / cos(x)",
    "log10": "write log(x, 10)",
    "log2": "write log(x, 2)",
    "norm": "write sqrt(x * x + y * y), or use in_ball",
    **dict.fromkeys(
        ("asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "floor", "ceil", "round", "sign", "diff", "der"),
        "compute it beforehand, and log it as a signal of its own",
    ),
}
_LATEX = {
    "square": "G", "Box": "G", "lozenge": "F", "Diamond": "F", "diamond": "F", "land": "and", "wedge": "and",
    "lor": "or", "vee": "or", "neg": "not", "lnot": "not", "to": "->", "rightarrow": "->", "Rightarrow": "->",
    "implies": "->", "le": "<=", "leq": "<=", "ge": ">=", "geq": ">=", "neq": "!=", "infty": "inf", "cdot": "*",
}  # fmt: skip
_BY_FIRST_CHARACTERS = {
    "=<": "write <= to compare",
    "=": "write == to compare",
    "^": "write pow(x, y) for a power, and `and` for a conjunction",
    "#": "a comment starts with //",
    "%": "a comment starts with //, and there is no remainder",
    "{": "write a window as G[0,5], and group with round brackets",
    "∈": "write a <= x <= b",
    "|": "bars hold arithmetic, as in |x - 1| < 2, and elsewhere | means or",
}


def for_latex(code: str) -> tuple[int, str] | None:
    """Find where the text first looks like LaTeX, and return that position with advice."""
    found = re.search(r"(?<!/)\\([a-zA-Z]+)|\$", code)
    if not found:
        return None
    own = f"{_LATEX[found[1]]} for {found[0]}, " if found[1] in _LATEX else ""
    return found.start(), f"LaTeX is not read; write {own}as in G[0,5](abs(x) <= 1 -> F y > 0), or paste the symbols"


def for_comma(code: str) -> tuple[int, str] | None:
    """Find the comma in `G(x < 1,5)`, which makes the brackets look like a window. Return its position with advice."""
    found = re.search(r"\((?=[^()\[\],]*[<>=≤≥])[^()\[\],]*,", code)
    return (found.end() - 1, COMMA) if found else None


def for_unexpected(code: str, position: int) -> str:
    before = code[max(0, position - 40) : position]
    after = code[position:]
    if stacked := re.search(rf"\b({_STACKED})_?\s*(\[[^\[\]]*\]\s*)?\Z", before):
        return _write_apart(stacked[1])
    if operator := re.search(r"\b([GFHOXY])\s*\Z", before):
        return f"{operator[1]} is a temporal operator, so a signal needs another name"
    if before.endswith("*") and after.startswith("*"):
        return "write pow(x, y)"
    if after.startswith("<>") or (before.endswith("<") and after.startswith(">")):
        return "<> means eventually; write != for unequal"
    if re.match(r"(R|release)_?\b", after):
        return "write a R b as not ((not a) U (not b))"
    if (word := _OPERATOR_WORD.match(after)) and not word[0].islower():
        return f"write {word[0].lower()} in lower case"
    if re.search(r"(?<![\w.])[\d.]+\s*\Z", before) and _UNIT.match(after):
        return "a number takes no unit; give it in the signal's own unit, as in v <= 30 / 3.6 for 30 km/h"
    starts = (hint for start, hint in _BY_FIRST_CHARACTERS.items() if after.startswith(start))
    return next(starts, "check the operators and brackets here")


def for_index(name: str, index: str) -> str:
    if re.fullmatch(f"{_STACKED}_?", name):
        return _write_apart(name.removesuffix("_"))
    if re.search("[,:]", index):
        return f"{name} is not a temporal operator, so it takes no window; write G, F, H, O, U, W or S"
    if re.search(r"\bt\b", index):
        return _SHIFTED
    return f"a signal is one number at each time, and takes no index but [t]; give each its own name, as in {name}_0"


def for_call(name: str, functions: Iterable[str], is_shifted: bool) -> str:
    """Advise on a call of an unknown function. `is_shifted` says that its argument is arithmetic on t, as in x(t-1)."""
    if re.fullmatch(f"{_STACKED}_?", name):
        return _write_apart(name.removesuffix("_"))
    if name in UNSUPPORTED_FUNCTIONS:
        return f"unknown function {name!r}; {UNSUPPORTED_FUNCTIONS[name]}"
    if is_shifted:
        return f"unknown function {name!r}; if it is a signal, {_SHIFTED}"
    known = [*functions, "always", "eventually", "historically", "once", "G", "F", "not"]
    return f"unknown function {name!r}. {suggestion(name, known)}"


def _write_apart(operators: str) -> str:
    return f"write temporal operators apart, as in {' '.join(operators)}(x > 0)"
