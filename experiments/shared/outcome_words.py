"""What a column's name and cells say about how an episode ended. Values alone cannot tell which end is the good one."""

import re
from collections.abc import Collection

from .flags import is_named_for_crashes, says_crash

_TRUTH = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
_GOOD = re.compile(
    r"\b(succe\w+|arriv\w+|complete\w*|completion|finish\w*|pass|passed|goal|reach\w*|solved|valid|ok|perfect|won|"
    r"safe|alive|surviv\w+|complian\w+)\b"
)
_BAD = re.compile(
    r"\b(fail\w*|error|abort\w*|time ?out|timed out|off ?(road|track|route)|out of|stuck|blocked|dnf|died|dead|"
    r"deviat\w+|invalid|incomplete|unfinished|unsuccessful|unsafe|violat\w+)\b"
)
_PROGRESS = re.compile(r"\b(complet\w+|progress|driven|travell?ed)\b")
_DENIAL = re.compile(r"\b(no(?! of\b)|not|non|none|never|without|free|avoid\w*)\b")


def as_number(cell: str) -> float | None:
    """Read a number or a truth value. None if it is neither."""
    try:
        return _TRUTH[cell.lower()] if cell.lower() in _TRUTH else float(cell.replace(",", "."))
    except ValueError:
        return None


def _spaced(text: str) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", text).lower()


def is_denied(text: str) -> bool:
    """Whether it is worded as `no_collisions` or `collision-free` is."""
    return bool(_DENIAL.search(_spaced(text)))


def _is_good_word(text: str) -> bool | None:
    words = _spaced(text)
    if _BAD.search(words):
        return is_denied(text)
    return not is_denied(text) if _GOOD.search(words) else None


def ended_well(header: str, cell: str) -> bool | None:
    """Read a cell such as `arrived`, or a truth value under a header such as `success`. None if neither says."""
    number = as_number(cell)
    if number is None:
        return _is_good_word(cell)
    is_good = _is_good_word(header)
    return None if is_good is None or number not in (0, 1) else is_good == bool(number)


def measures_progress(header: str) -> bool:
    """Whether a column of numbers is named for how far an episode got."""
    return bool(_PROGRESS.search(_spaced(header))) and not re.search(r"time|step|\bs\b", _spaced(header))


def is_outcome(header: str, cells: Collection[str]) -> bool:
    """Whether a column is a truth value, or most of its values tell of an end."""
    numbers = {as_number(cell) for cell in cells if cell}
    if numbers == {0, 1} and (not all(cell.isdigit() for cell in cells) or ended_well(header, "1") is not None):
        return True
    if None not in numbers:
        return is_named_for_crashes(header)
    return 2 * sum(says_crash(cell) or _is_good_word(cell) is not None for cell in cells) >= len(cells)
