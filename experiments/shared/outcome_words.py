"""What a column's name and cells say about how an episode ended. Values alone cannot tell which end is the good one.

In samples over time a success excuses an early end, so `says_success` takes only words that plainly mean the goal. In a
table of episodes a word can only raise a doubt, so `ended_well` knows many more.
"""

import re
from collections.abc import Collection

import numpy as np

from stlrisk.risk.arrays import Bools, Floats

from .columns import Value

_CRASH = re.compile(r"crash|colli[ds]", re.IGNORECASE)
_NO_CRASH = re.compile(
    r"(?<![a-z])(no[nt]?|without)[\W_]*(crash|colli)|(crash|collision)[\W_]*free|^ok$", re.IGNORECASE
)
_MARGIN = re.compile(r"(time|dist|distance)[\W_]*to[\W_]*(crash|colli)", re.IGNORECASE)
_ARRIVAL = r"success(ful)?|succeeded|arrived?([\W_]*dest\w*)?|arrival|(goal|target|destination)[\W_]*reached"
_SUCCESS = re.compile(rf"{_ARRIVAL}|(reached|at)[\W_]*(goal|target|destination)|^goal$|completed$", re.IGNORECASE)
_OF_THE_EPISODE = re.compile(rf"((is|has|episode|task|route)[\W_]*)?({_SUCCESS.pattern})", re.IGNORECASE)
_NO_SUCCESS = re.compile(r"(?<![a-z])(no[nt]?(?![a-z])|never|un(?=s))|fail|miss|wrong|error", re.IGNORECASE)
_OUTCOME = re.compile(r"status|outcome|result|reason|cause|terminat|end", re.IGNORECASE)
_JUST_OVER = re.compile(
    r"time[\W_]*(out|limit|up)|timed[\W_]*out|truncat|max[\W_]*(episode[\W_]*)?(steps?|time)"
    r"|^(is[\W_]*)?(done|last|finished|ok)$",
    re.IGNORECASE,
)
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


def is_named_for_crashes(header: str) -> bool:
    """Whether a header says crash or collision, other than as a margin such as `time_to_collision`."""
    return bool(_CRASH.search(_MARGIN.sub("", header)))


def says_crash(value: Value) -> bool:
    """Whether a cell says crash or collision, and does not deny it."""
    return isinstance(value, str) and bool(_CRASH.search(value)) and not denies_crash(value)


def says_success(text: str) -> bool:
    """Whether a header or a cell says that the goal was reached."""
    return bool(_SUCCESS.search(text)) and not _NO_SUCCESS.search(text) and not _CRASH.search(text)


def denies_crash(text: str) -> bool:
    """Whether it says that there was no crash, as `no_collision` and `ok` do."""
    return bool(_NO_CRASH.search(text))


def says_only_over(text: str) -> bool:
    """Whether it says that an episode is over and no more, as `done` and `timeout` do."""
    return bool(_JUST_OVER.search(text))


def is_named_for_outcomes(header: str) -> bool:
    return bool(_OUTCOME.search(header))


def is_named_for_success(header: str) -> bool:
    """Whether a header plainly means the episode's success, and not a solver's or a lane change's."""
    return bool(_OF_THE_EPISODE.fullmatch(header))


def crash_numbers(numbers: Floats) -> Bools:
    """Mark the values that report a crash, in a column named for them. Among ids, -1 stands for "no actor"."""
    known = np.nan_to_num(numbers)
    has_ids = known.min(initial=0) == -1 and known.max(initial=0) > 1
    return np.asarray((known != 0) & ~(has_ids & (known == -1)))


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
