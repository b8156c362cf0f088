"""Finds unused columns that may mark failures: by how they behave, and by what their names and cells say.

The columns may come from a log or from a simulator. These are rules of thumb, not tests with a guarantee.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stlrisk.risk.arrays import Bools, Floats, Ints

from .columns import MANY_TEXTS, Column, as_text
from .outcome_words import (
    crash_numbers,
    denies_crash,
    is_named_for_crashes,
    is_named_for_outcomes,
    is_named_for_success,
    says_crash,
    says_only_over,
    says_success,
)

_MOSTLY = 0.75
_NEARLY_ALL = 0.85
_RARE_EPISODES = 1 / 3
_RARE_ROWS = 0.05
_LEAST_JUMP = 0.9  # of the way that a number goes from its resting value, for it to be no ramp
_LEAST_JUMP_FROM_ZERO = 1 / 3  # where an intensity rests, which may vary once it is on
_FEW_ROWS = 6  # in an episode whose every change is towards its end
_MOST_NAMED = 5
_MOST_STATES = 12


class Flag(NamedTuple):
    """An unused column that may mark crashes."""

    name: str
    marks: list[str]  # for the key `crash_if`
    episodes: Bools  # those that it marks
    behaviour: str
    is_suspect: bool  # it withholds the verdict; otherwise it only warns, since many harmless columns behave alike
    is_plain: bool  # `columns.crashed` can name it
    says_crash: bool = False


class Marks(NamedTuple):
    """What the unused columns say of how each episode ended."""

    flags: Sequence[Flag] = ()
    succeeded: Bools | None = None  # None if no column tells of success


def find_marks(columns: Iterable[Column], edges: Ints) -> Marks:
    """Read columns in time order, in which episode i is the rows `edges[i]:edges[i + 1]`."""
    succeeded = np.zeros(len(edges) - 1, bool)
    may_succeed = False
    flags: list[Flag] = []
    for column in columns:
        successes = _successes(column, edges)
        if successes is not None:
            succeeded |= successes
            may_succeed = True
        flags += _flags_in(column, edges, successes)
    explained = [_without_successes(flag, succeeded) for flag in flags]
    return Marks([flag for flag in explained if flag.episodes.any()], succeeded if may_succeed else None)


def _flags_in(column: Column, edges: Ints, successes: Bools | None) -> Iterator[Flag]:
    by_words = _flag_by_words(column, edges)
    if by_words:
        yield by_words
    if by_words and is_named_for_crashes(column.header):
        return
    if not column.is_text and says_only_over(column.header):
        return
    flag = _flag_by_outcome(column, edges, successes)
    if flag is None and (column.is_text or successes is None):
        flag = flag_by_behaviour(column, edges) or _flag_by_last_value(column, edges)
    if flag and (not by_words or (flag.episodes & ~by_words.episodes).any()):
        yield flag


def _successes(column: Column, edges: Ints) -> Bools | None:
    """Mark the episodes that this column says ended well. None if it says no such thing.

    A solver or a lane change can succeed too, so a name that does not plainly mean the episode counts only if the
    column changes on last rows alone.
    """
    lasts = column.codes[edges[1:] - 1]
    if column.is_text:
        is_success = np.array([says_success(as_text(value)) for value in column.values])
        is_plain = is_named_for_outcomes(column.header)
    elif column.is_binary and says_success(column.header):
        is_success = column.numbers == 1
        is_plain = is_named_for_success(column.header)
    else:
        return None
    succeeded: Bools = is_success[lasts]
    is_only_on_last_rows = np.count_nonzero(is_success[column.codes]) == np.count_nonzero(succeeded)
    if succeeded.any() and (is_plain or is_only_on_last_rows):
        return succeeded
    return succeeded if is_plain and not column.is_text else None


def _is_harmless(column: Column) -> Bools:
    """Mark the texts that say that an episode succeeded, or only that it is over."""
    texts = [value if isinstance(value, str) else "" for value in column.values]
    return np.array([says_success(text) or says_only_over(text) for text in texts])


def _without_successes(flag: Flag, succeeded: Bools) -> Flag:
    """A flag that nearly every success has is a part of succeeding, unless it says crash."""
    if flag.says_crash or not succeeded.any() or flag.episodes[succeeded].mean() < _NEARLY_ALL:
        return flag
    return flag._replace(episodes=flag.episodes & ~succeeded)


def _flag_by_words(column: Column, edges: Ints) -> Flag | None:
    """Flag a column whose header or cells say crash. By its data alone, a crash count looks like a lap count."""
    numbers = column.numbers
    if not is_named_for_crashes(column.header):
        is_on = np.array([says_crash(value) for value in column.values])
    elif column.is_text:
        is_on = (numbers != 0) & [not denies_crash(as_text(value)) for value in column.values]
    elif denies_crash(column.header) and column.is_binary:
        is_on = np.array([value == 0 for value in column.values])
    else:
        is_on = crash_numbers(numbers)
    if not is_on.any() or not (marked := np.logical_or.reduceat(is_on[column.codes], edges[:-1])).any():
        return None
    flag = _flag(column, ~is_on, marked, "may report a crash, by its name or its text,", is_suspect=True)
    return flag._replace(says_crash=True)


def _flag_by_outcome(column: Column, edges: Ints, successes: Bools | None) -> Flag | None:
    """Flag the other values of a column that holds one word for each episode, if some say that all went well."""
    if _changes(column.codes, edges).size:
        return None
    is_fine = _is_harmless(column) if column.is_text else column.numbers == 1
    firsts = column.codes[edges[:-1]]
    if not is_fine[firsts].any() or not (column.is_text or successes is not None):
        return None
    if column.is_text:
        is_fine |= column.numbers == 0
    marked = ~is_fine[firsts]
    return _flag(column, is_fine, marked, "says that it did not go well", is_suspect=True) if marked.any() else None


def _changes(codes: np.ndarray, edges: Ints) -> Ints:
    """The row before each change within an episode."""
    is_change = codes[1:] != codes[:-1]
    is_change[edges[1:-1] - 1] = False
    return np.flatnonzero(is_change)


def _without_first_rows(column: Column, edges: Ints) -> tuple[Column, Ints]:
    """Leave out each episode's first row, if it is from before the drive: empty, or far more varied than the second."""
    lengths = np.diff(edges)
    if np.median(lengths) <= 3:
        return column, edges
    starts = edges[:-1][lengths > 1]
    firsts, seconds = column.codes[starts], column.codes[starts + 1]
    is_empty = np.array([value == "" for value in column.values])
    comes_late = is_empty[firsts].all() and (~is_empty[seconds]).mean() >= _MOSTLY
    settles = np.bincount(firsts).max() < np.bincount(seconds).max() >= _NEARLY_ALL * len(starts)
    if not comes_late and not settles:
        return column, edges
    is_kept = np.ones(len(column.codes), bool)
    is_kept[starts] = False
    return column[is_kept], np.append(0, np.cumsum(np.maximum(lengths - 1, 1)))


def flag_by_behaviour(column: Column, edges: Ints) -> Flag | None:
    """Flag a column that is still on at an episode's end more often than it goes off again, unlike a brake light."""
    column, edges = _without_first_rows(column, edges)
    codes = column.codes
    changes = _changes(codes, edges)
    if not changes.size:
        return _flag_by_episode(column, codes[edges[:-1]])
    is_only_at_ends = bool(np.isin(changes + 2, edges).all())
    is_rest = _resting_values(column, codes[edges[:-1]], is_only_at_ends)
    if is_rest is None:
        return None
    is_rest = is_rest | _is_harmless(column)
    is_on = ~is_rest[codes]
    was_on, goes_on = is_on[changes], is_on[changes + 1]
    moves = changes[was_on & goes_on]
    if not is_on.any() or _is_level(column, is_on, edges, moves) or _is_measurement(column, is_on, edges, moves):
        return None
    ends_on = is_on[edges[1:] - 1]
    marked = np.logical_or.reduceat(is_on, edges[:-1])
    if np.count_nonzero(was_on & ~goes_on) < np.count_nonzero(ends_on):
        if _is_start_up(column, is_on, edges):
            return None
        return _flag(column, is_rest, marked, "changes and stays so to the last row", is_suspect=True)
    if is_on.mean() <= _RARE_ROWS and (column.is_binary or not column.has_fractions):
        return _flag(column, is_rest, marked, "comes on briefly", is_suspect=False)
    return None


def _is_start_up(column: Column, is_on: Bools, edges: Ints) -> bool:
    """Whether it changes as every episode begins, as from P to D. A number must do so at the first step."""
    is_long = np.diff(edges) > _FEW_ROWS
    if not is_long.any() or not is_on[edges[1:] - 1][is_long].all():
        return False
    return bool(is_on.mean() >= _NEARLY_ALL if column.is_text else is_on[edges[:-1][is_long] + 1].all())


def _is_measurement(column: Column, is_on: Bools, edges: Ints, moves: Ints) -> bool:
    """Whether its numbers measure something, although it rests for a while. A flag's jump when it comes on.

    Such are a speed that begins to fall or moves from early on, a distance that is given only when a car is near, a
    part of the reward, and a total that comes with the last row of every whole episode.
    """
    has_words = any(isinstance(value, str) and value.strip("+-") not in ("", "inf") for value in column.values)
    lengths = np.diff(edges)
    marked = np.logical_or.reduceat(is_on, edges[:-1])
    at_a_quarter = is_on[edges[:-1] + (lengths - 1) // 4][marked & (lengths > _FEW_ROWS)]
    changes_early = bool(at_a_quarter.size and at_a_quarter.mean() >= 0.5)
    if "reward" in column.header.casefold() and not has_words:
        return changes_early or not column.is_binary
    if column.is_binary or has_words:
        return False
    resting = column.values[column.codes[~is_on][0]]
    if isinstance(resting, str):
        is_last_only = np.count_nonzero(is_on) == np.count_nonzero(is_on[edges[1:] - 1])
        return bool(moves.size or (is_last_only and is_on[edges[1:] - 1][lengths == lengths.max()].all()))
    if not column.has_fractions:
        return False
    if moves.size and changes_early:
        return True
    away = np.where(is_on, np.abs(np.nan_to_num(column.numbers) - resting)[column.codes], 0)
    onsets = np.flatnonzero(np.diff(is_on, prepend=False) & is_on)
    farthest = np.maximum.reduceat(away, onsets)
    jump = np.median(away[onsets] / np.maximum(farthest, 1e-300))
    return bool(jump < (_LEAST_JUMP if resting else _LEAST_JUMP_FROM_ZERO))


def _flag_by_last_value(column: Column, edges: Ints) -> Flag | None:
    """Flag a status that passes through harmless values, and then takes one that only last rows have."""
    if not column.is_text or len(column.values) > _MOST_STATES or MANY_TEXTS in column.values:
        return None
    lasts = column.codes[edges[1:] - 1][np.diff(edges) > 1]
    on_last_rows = np.bincount(lasts, minlength=len(column.values))
    is_final = (on_last_rows > 0) & (on_last_rows == np.bincount(column.codes, minlength=len(column.values)))
    is_final &= ~_is_harmless(column)
    if not is_final.any() or np.diff(edges).max() <= _FEW_ROWS:  # in a few rows, any text may be new on the last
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
        return bool(is_on.mean() >= _MOSTLY or np.count_nonzero(~is_on) <= 2 * (len(edges) - 1))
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
