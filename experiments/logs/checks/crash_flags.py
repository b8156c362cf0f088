"""Finds unused columns that may mark crashes: by how they behave, and by what their names and cells say."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from stlrisk.risk.arrays import Bools, Floats, Ints

from ..rows.coded import Column, Value, as_text
from ..rows.episodes import Flag

_MOSTLY = 0.75
_NEARLY_ALL = 0.85
_RARE_EPISODES = 1 / 3
_RARE_ROWS = 0.05
_MOST_NAMED = 5
_MOST_STATES = 12
_CRASH = re.compile(r"crash|colli[ds]", re.IGNORECASE)
_NO_CRASH = re.compile(
    r"(?<![a-z])(no[nt]?|without)[\W_]*(crash|colli)|(crash|collision)[\W_]*free|^ok$", re.IGNORECASE
)
_MARGIN = re.compile(r"(time|dist|distance)[\W_]*to[\W_]*(crash|colli)", re.IGNORECASE)


def find_flags(columns: Sequence[Column], edges: Ints) -> Iterator[Flag]:
    """Find the flags among columns in time order, in which episode i is the rows `edges[i]:edges[i + 1]`."""
    for column in columns:
        by_words = flag_by_words(column, edges)
        if by_words:
            yield by_words
        if by_words and is_named_for_crashes(column.header):
            continue
        flag = flag_by_behaviour(column, edges) or _flag_by_last_value(column, edges)
        if flag and (not by_words or (flag.episodes & ~by_words.episodes).any()):
            yield flag


def is_named_for_crashes(header: str) -> bool:
    """Whether a header says crash or collision, other than as a margin such as `time_to_collision`."""
    return bool(_CRASH.search(_MARGIN.sub("", header)))


def says_crash(value: Value) -> bool:
    """Whether a cell says crash or collision, and does not deny it."""
    return isinstance(value, str) and bool(_CRASH.search(value)) and not _NO_CRASH.search(value)


def flag_by_words(column: Column, edges: Ints) -> Flag | None:
    """Flag a column whose header or cells say crash. By its data alone, a crash count looks like a lap count."""
    numbers = column.numbers
    if not is_named_for_crashes(column.header):
        is_on = np.array([says_crash(value) for value in column.values])
    elif column.is_text:
        is_on = (numbers != 0) & [not _NO_CRASH.search(as_text(value)) for value in column.values]
    elif _NO_CRASH.search(column.header) and column.is_binary:
        is_on = np.array([value == 0 for value in column.values])
    else:
        has_ids = numbers.min() == -1 and numbers.max() > 1  # -1 stands for "no actor"
        is_on = (numbers != 0) & ~(has_ids & (numbers == -1))
    if not is_on.any() or not (marked := np.logical_or.reduceat(is_on[column.codes], edges[:-1])).any():
        return None
    return _flag(column, ~is_on, marked, "may report a crash, by its name or its text,", is_suspect=True)


def flag_by_behaviour(column: Column, edges: Ints) -> Flag | None:
    """Flag a column that is still on at an episode's end more often than it goes off again, unlike a brake light."""
    codes = column.codes
    is_inside = np.ones(len(codes) - 1, bool)
    is_inside[edges[1:-1] - 1] = False
    changes = np.flatnonzero((codes[1:] != codes[:-1]) & is_inside)  # the row before each
    if not changes.size:
        return _flag_by_episode(column, codes[edges[:-1]])
    is_only_at_ends = not is_inside[changes[changes + 1 < len(is_inside)] + 1].any()
    is_rest = _resting_values(column, codes[edges[:-1]], is_only_at_ends)
    if is_rest is None:
        return None
    is_on = ~is_rest[codes]
    was_on, goes_on = is_on[changes], is_on[changes + 1]
    if _is_level(column, is_on, edges, changes[was_on & goes_on]):
        return None
    ends_on = is_on[edges[1:] - 1]
    marked = np.logical_or.reduceat(is_on, edges[:-1])
    if np.count_nonzero(was_on & ~goes_on) < np.count_nonzero(ends_on):
        is_start_up = column.is_text and marked.all() and is_on.mean() >= _NEARLY_ALL  # as from P to D
        return _flag(column, is_rest, marked, "comes on and stays on to the last row", not is_start_up)
    if 0 < is_on.mean() <= _RARE_ROWS:
        return _flag(column, is_rest, marked, "comes on briefly", is_suspect=False)
    return None


def _flag_by_last_value(column: Column, edges: Ints) -> Flag | None:
    """Flag a status that passes through harmless values, and then takes one that only last rows have."""
    if not column.is_text or len(column.values) > _MOST_STATES:
        return None
    lasts = column.codes[edges[1:] - 1][np.diff(edges) > 1]
    on_last_rows = np.bincount(lasts, minlength=len(column.values))
    is_final = (on_last_rows > 0) & (on_last_rows == np.bincount(column.codes, minlength=len(column.values)))
    if not is_final.any() or np.diff(edges).max() <= _MOST_STATES / 2:  # in a few rows, any text may be new on the last
        return None
    marked = is_final[column.codes[edges[1:] - 1]]
    return _flag(column, ~is_final, marked, "takes a new value on the last row", is_suspect=True)


def _resting_values(column: Column, firsts: np.ndarray, is_only_at_ends: bool) -> Bools | None:
    """Mark the values that mean that nothing has happened. None if episodes do not start with such a value.

    A whole number that starts at 1 or more and moves to another is a lane or a lap, unless only last rows do so.
    """
    usual = int(np.bincount(firsts).argmax())
    numbers = column.numbers
    if column.is_text:
        is_rest = np.arange(len(numbers)) == usual
    elif column.is_binary and (numbers[firsts] != numbers[usual]).any():
        lasting = numbers[column.codes].mean() >= numbers[firsts].mean()  # the way that it tends to switch
        return np.asarray(numbers == (0 if lasting else 1))
    elif is_only_at_ends or column.has_fractions or _is_idle_value(numbers[usual], numbers):
        is_rest = numbers == numbers[usual]
    else:
        return None
    return is_rest if is_rest[firsts].mean() >= _MOSTLY else None


def _is_idle_value(value: float, numbers: Floats) -> bool:
    """Whether it is 0, or -1 for "no id", or the only value but 0."""
    return bool(value == 0 or value == -1 == numbers.min() or np.isin(numbers, (0, value)).all())


def _is_level(column: Column, is_on: Bools, edges: Ints, moves: Ints) -> bool:
    """Whether it moves from value to value for much of most episodes, as a gear, a lap count or a distance does."""
    moving = np.unique(np.searchsorted(edges, moves, side="right"))
    if len(moving) < (len(edges) - 1) / 2:
        return False
    if column.has_fractions:  # unlike an intensity, a measurement sets off at once
        return bool(is_on.mean() >= _NEARLY_ALL or np.count_nonzero(~is_on) <= 2 * (len(edges) - 1))
    return bool(is_on.mean() >= 0.45)


def _flag_by_episode(column: Column, codes: np.ndarray) -> Flag | None:
    """Flag a column that is true throughout some episodes. It may be their outcome, or a condition such as night."""
    if not column.is_binary:
        return None
    rarer = int(column.numbers[codes].mean() <= 0.5)
    marked = column.numbers[codes] == rarer
    if not marked.any():
        return None
    is_suspect = column.is_boolean or marked.mean() < _RARE_EPISODES
    return _flag(column, column.numbers != rarer, marked, f"is {rarer} on every row", bool(is_suspect))


def _flag(column: Column, is_rest: Bools, episodes: Bools, behaviour: str, is_suspect: bool) -> Flag:
    present = np.bincount(column.codes, minlength=len(column.values)) > 0
    if not column.is_text and (is_rest == (column.numbers == 0))[present].all():
        return Flag(column.name, [column.name], episodes, behaviour, is_suspect, is_plain=not present[0])
    values = [as_text(column.values[code]) for code in np.flatnonzero(present & ~is_rest)]
    marks = [f"{column.name}:{value}" for value in values]
    resting = np.flatnonzero(present & is_rest)
    if len(marks) > _MOST_NAMED and len(resting) == 1:
        marks = [f"{column.name}:not {as_text(column.values[resting[0]])}"]
    return Flag(column.name, marks[:_MOST_STATES], episodes, behaviour, is_suspect, is_plain=False)
