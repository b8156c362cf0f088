"""Finds rows that an unused column shows to have ended badly, although their values do not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from stlrisk.risk.arrays import Bools, Floats

from ...shared.agents import Agent
from ...shared.comparison import Metric
from ...shared.outcome_words import (
    as_number,
    crash_numbers,
    ended_well,
    is_denied,
    is_named_for_crashes,
    is_outcome,
    measures_progress,
    says_crash,
)

_MOST_STATES = 12
_CLEAR = 2.33  # standard errors, which chance passes once in 100 times
_APART = 0.85  # the chance that a row of one kind beats a row of the other
_SHORT = 0.9  # of the progress that good episodes make
_TOUCHING = 0.25  # standard deviations of the metric between two bands of it
_USUAL = 0.3  # the share of rows on one value, which is then a measurement's normal end


class Ending(NamedTuple):
    """The rows that one column puts in doubt, of all agents in order."""

    column: str
    marks: list[str]  # the items of `crash_if` that mean those rows
    rows: Bools


@dataclass
class _Column:
    name: str
    values: list[str]
    codes: np.ndarray

    @cached_property
    def numbers(self) -> Floats:
        try:
            return np.array(self.values, float)
        except ValueError:
            return np.array([as_number(value) for value in self.values], float)

    @cached_property
    def is_numeric(self) -> bool:
        return not any(self.values[code] for code in np.flatnonzero(np.isnan(self.numbers)))

    @cached_property
    def verdicts(self) -> list[bool | None]:
        """Whether each value says that the episode ended well."""
        is_measurement = self.is_numeric and not set(np.nan_to_num(self.numbers)) <= {0, 1}
        is_label = len(self.values) > max(_MOST_STATES, len(self.codes) / 2) and not self.is_numeric
        return [None if is_measurement or is_label else ended_well(self.name, value) for value in self.values]

    def ending(self, is_marked: Bools) -> Ending:
        """Take the rows whose value is marked."""
        marked = [value for value, is_on in zip(self.values, is_marked, strict=True) if is_on]
        rest = [value for value, is_on in zip(self.values, is_marked, strict=True) if value and not is_on]
        if self.is_numeric and (is_marked == (np.nan_to_num(self.numbers) != 0)).all():
            marks = [self.name]
        elif len(rest) == 1 and len(marked) > 1:
            marks = [f"{self.name}:not {rest[0]}"]
        else:
            marks = [f"{self.name}:{value}" for value in marked[:_MOST_STATES]]
        return Ending(self.name, marks, is_marked[self.codes])


def bad_endings(agents: Sequence[Agent], metric: Metric, look_for_crashes: bool) -> Iterator[Ending]:
    """Find crashes, and failures that go with good values. A row that has the worst value already is in no doubt."""
    costs = np.concatenate([metric.costs(agent.values.get(metric.name, np.empty(0))) for agent in agents])
    owners = np.repeat(np.arange(len(agents)), [len(agent.crashed) for agent in agents])
    could_be_worse = costs < (metric.support[1] if metric.support else np.inf)
    columns = [_joined(agents, name) for name in dict.fromkeys(name for agent in agents for name in agent.unused)]
    succeeded = np.zeros(len(costs), bool)
    for column in columns:
        if len(set(column.verdicts)) > 1:
            succeeded |= np.array([verdict is True for verdict in column.verdicts])[column.codes]
    for column in columns:
        is_condition = _is_set_by_route(column, agents)
        if is_condition and not (is_named_for_crashes(column.name) or is_outcome(column.name, column.values)):
            continue  # such as the scenario type "collision avoidance"
        is_marked = _crashes(column, could_be_worse) & look_for_crashes
        is_marked |= _flattered_failures(column, costs, owners)
        if not is_marked.any() and not is_condition:
            is_marked = _flattered_rarities(column, costs, owners, succeeded)
        ending = column.ending(is_marked) if is_marked.any() else _falling_short(column, costs, owners)
        if ending and (ending.rows & could_be_worse).any():
            yield ending._replace(rows=ending.rows & could_be_worse)


def _joined(agents: Sequence[Agent], name: str) -> _Column:
    cells = np.concatenate([agent.unused.get(name, np.full(len(agent.crashed), "", object)) for agent in agents])
    codes, values = pd.factorize(cells)
    return _Column(name, list(values), codes)


def _crashes(column: _Column, could_be_worse: Bools) -> Bools:
    """Mark the values that report a crash, by the column's name or by their text."""
    if not is_named_for_crashes(column.name):
        return np.array([not column.is_numeric and says_crash(value) for value in column.values])
    numbers = column.numbers
    if not column.is_numeric:
        is_on = [bool(value) and not is_denied(value) and not ended_well("", value) for value in column.values]
        return np.asarray(np.array(is_on) & (numbers != 0))
    known = numbers[~np.isnan(numbers)]
    is_share = bool(((known >= 0) & (known <= 1)).all())
    is_zero = (numbers == 0)[column.codes]
    is_factor = is_zero.sum() > 1 and not could_be_worse[is_zero].any() and could_be_worse[~is_zero].all()
    if is_share and (is_denied(column.name) or is_factor):  # 1 means none
        return numbers < 1
    if len(known) > _MOST_STATES and not is_zero.any() and (known % 1).any() and len(known) == len(numbers):
        return np.zeros(len(numbers), bool)  # a distance or a probability
    return crash_numbers(numbers)


def _advantage(costs: Floats, rows: Bools, others: Bools) -> float:
    """Give the chance that one of `rows` beats one of `others`, or a half unless Mann and Whitney's test is clear."""
    own, rest = costs[rows & ~np.isnan(costs)], np.sort(costs[others & ~np.isnan(costs)])
    if not len(own) or not len(rest):
        return 0.5
    beaten_by = (np.searchsorted(rest, own, "left") + np.searchsorted(rest, own, "right")).mean() / 2
    chance = 1 - float(beaten_by) / len(rest)
    error = np.sqrt((len(own) + len(rest) + 1) / (12 * len(own) * len(rest)))
    return chance if chance - 0.5 > _CLEAR * error else 0.5


def _own_advantage(costs: Floats, rows: Bools, others: Bools, owners: np.ndarray) -> float:
    """The largest advantage within one agent."""
    return max(
        (_advantage(costs, rows & (owners == each), others & (owners == each)) for each in set(owners[rows])),
        default=0.5,
    )


def _flattered_failures(column: _Column, costs: Floats, owners: np.ndarray) -> Bools:
    """Mark the values that say failure, and go with better results than the others do."""
    has_good_word = True in column.verdicts and not column.is_numeric  # beside "arrived", any other word is a failure
    pairs = zip(column.values, column.verdicts, strict=True)
    has_failed = np.array(
        [verdict is False or (has_good_word and verdict is None and bool(cell)) for cell, verdict in pairs]
    )
    others = ~has_failed[column.codes]
    is_marked = np.zeros(len(has_failed), bool)
    kinds = np.flatnonzero(has_failed)
    for kind in [kinds] if len(kinds) > _MOST_STATES else kinds:
        rows = np.isin(column.codes, kind)
        is_marked[kind] = max(_advantage(costs, rows, others), _own_advantage(costs, rows, others, owners)) > 0.5
    return is_marked


def _falling_short(column: _Column, costs: Floats, owners: np.ndarray) -> Ending | None:
    """Find rows that got less far than good episodes do, and have better results for it."""
    if not measures_progress(column.name) or not column.is_numeric or np.isnan(column.numbers).all():
        return None
    progress = column.numbers[column.codes]
    enough = float(f"{_SHORT * np.nanquantile(progress, 0.9):.2g}")
    rows, others = progress < enough, progress >= enough
    if max(_advantage(costs, rows, others), _own_advantage(costs, rows, others, owners)) < _APART:
        return None
    return Ending(column.name, [f"{column.name}:below {enough:g}"], rows)


def _is_a_band(costs: Floats, rows: Bools) -> bool:
    """Whether the rows are a slice of the metric that borders on the next, as a grade or a pass mark cuts one."""
    own, rest = costs[rows & np.isfinite(costs)], costs[~rows & np.isfinite(costs)]
    worse = rest[rest >= own.min(initial=np.inf)]
    return bool(len(worse) and 0 <= worse.min() - own.max() < _TOUCHING * np.concatenate([own, rest]).std())


def _flattered_rarities(column: _Column, costs: Floats, owners: np.ndarray, succeeded: Bools) -> Bools:
    """Mark the unusual values that hold an agent's best results, and that some agents have far more often than others.

    This needs no words, and so finds codes, and a distance or a share of the route that falls short of its usual end.
    """
    sizes = np.bincount(column.codes)
    usual = int(sizes.argmax())
    is_marked = np.zeros(len(sizes), bool)
    kinds = [np.arange(len(sizes)) == code for code in range(min(len(sizes), _MOST_STATES + 1)) if code != usual]
    if len(sizes) > _MOST_STATES:
        has_usual_end = sizes[usual] >= _USUAL * len(costs)
        kinds = [np.arange(len(sizes)) != usual] if has_usual_end else []
    elif column.is_numeric and len(sizes) > 2 and np.nanmin(column.numbers) == 0 != column.numbers[usual]:
        numbers = column.numbers
        kinds = [kind for kind in kinds if numbers[kind][0] > numbers[usual]]  # of a count, fewer are no failure
    if is_named_for_crashes(column.name) or column.verdicts[usual] is False:
        return is_marked
    for kind in kinds:
        rows = kind[column.codes] & ~succeeded
        if _differs_by_agent(rows, owners) and _own_advantage(costs, rows, column.codes == usual, owners) >= _APART:
            is_marked |= kind & (not _is_a_band(costs, kind[column.codes]))
    return is_marked


def _differs_by_agent(rows: Bools, owners: np.ndarray) -> bool:
    """Pearson's test of equal shares."""
    sizes = np.bincount(owners)
    expected = rows.mean() * sizes[sizes > 0]
    if len(expected) < 2 or rows.all() or not rows.any():
        return False
    statistic = ((np.bincount(owners, rows)[sizes > 0] - expected) ** 2 / expected).sum() / (1 - rows.mean())
    return bool(special.chdtrc(len(expected) - 1, statistic) < 0.01)


def _is_set_by_route(column: _Column, agents: Sequence[Agent]) -> bool:
    routes = [route for agent in agents for route in agent.routes or ()]
    if len(routes) < len(column.codes) or len(set(routes)) == len(routes):
        return False
    return len(set(zip(routes, column.codes, strict=True))) == len(set(routes))
