"""Finds unused columns that show rows to be related, as the drives of one route or one log are.

These are tests of an assumption, and no guarantee: a weak grouping can pass them.
docs/compare.md has their error rates.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from stlrisk.risk.arrays import Floats

from ...shared.agents import Agent
from ...shared.comparison import Metric
from ...shared.outcome_words import is_outcome

_SURE = 0.001  # the chance that a column without effect seems to fix the metric
_LIKELY = 0.025  # the same for a gap, which a second test must then fail too
_NEARLY_ALL = 0.75  # of the variance; rows that share a value are then little more than copies
_RECURRING = 1.5  # units for each value
_MOST_ERRORS = 4.0  # that a gap needs; Student's t would ask for 64 of two values, which are mostly a condition
_ALIKE = 0.8  # the correlation of two agents' means by value


class _Spread(NamedTuple):
    """A one-way analysis of variance."""

    mean: float
    groups: int
    chance: float  # of so much variance between the groups, if they had no effect
    share: float  # of the variance that lies between them: the intraclass correlation
    variance: float  # of the mean, with each group as one draw


def _spread(rows: pd.DataFrame) -> _Spread:
    codes = pd.factorize(rows["value"])[0]
    costs = rows["cost"].to_numpy(float)
    sizes = np.bincount(codes)
    count, groups = len(costs), len(sizes)
    mean = float(costs.mean()) if count else 0.0
    if not 1 < groups < count or np.ptp(costs) <= 1e-9 * np.abs(costs).max():
        return _Spread(mean, groups, 1.0, 0.0, 0.0)
    means = np.bincount(codes, costs) / sizes
    between = (sizes * (means - mean) ** 2).sum() / (groups - 1)
    within = max(((costs - means[codes]) ** 2).sum() / (count - groups), 1e-12 * between)
    usual_size = (count - (sizes**2).sum() / count) / (groups - 1)
    weights = sizes / count
    return _Spread(
        mean=mean,
        groups=groups,
        chance=float(special.fdtrc(groups - 1, count - groups, between / within)),
        share=(between - within) / (between + (usual_size - 1) * within),
        variance=((weights * (means - mean)) ** 2 / (1 - weights)).sum(),
    )


def _rows(agent: Agent, column: str, metric: Metric) -> pd.DataFrame:
    """Give an agent's mean cost for each route and value of a column. Rows without either are left out."""
    costs: Floats = np.clip(metric.costs(agent.values[metric.name]), *(metric.support or (-np.inf, np.inf)))
    rows = pd.DataFrame({"route": agent.routes or range(len(costs)), "value": agent.unused[column], "cost": costs})
    rows = rows[np.isfinite(costs) & (rows["value"] != "")]
    return rows.groupby(["route", "value"], sort=False, as_index=False)[["cost"]].mean()


def _recurs(agent: Agent, column: str) -> bool:
    """Whether several values each stand on several routes, and most routes share theirs."""
    cells = agent.unused[column]
    if len(set(cells)) * _RECURRING > len(cells) and "" not in cells:
        return False
    pairs = pd.DataFrame({"route": agent.routes or range(len(cells)), "value": cells}).drop_duplicates()
    sizes = pairs["value"][pairs["value"] != ""].value_counts()
    return bool((sizes > 1).sum() > 1 and sizes.mean() >= _RECURRING and sizes.max() < 0.9 * sizes.sum())


def _is_planned(agent: Agent, column: str, everyone: Sequence[Agent], metric: Metric) -> bool:
    """Whether the values were fixed before the drives, unlike an outcome such as a count of infractions."""
    cells = agent.unused[column]
    sizes = pd.Series(cells).value_counts()
    is_in_blocks = np.count_nonzero(cells[1:] != cells[:-1]) < len(sizes)
    is_balanced = sizes.max() - sizes.min() <= 1
    peers = (other for other in everyone if other is not agent and column in other.unused)
    return bool(is_in_blocks or is_balanced) or any(
        _agree(agent, other, column) or _mean_different_things(agent, other, column, metric) for other in peers
    )


def _mean_different_things(a: Agent, b: Agent, column: str, metric: Metric) -> bool:
    """An outcome's values go with good and bad results alike, whoever drove."""
    own, other = (_rows(each, column, metric).groupby("value")["cost"].agg(["mean", "size"]) for each in (a, b))
    if own.index.intersection(other.index).empty:
        return bool(pd.to_numeric(own.index.to_series(), errors="coerce").isna().all())
    means = pd.concat([each["mean"][each["size"] > 2] for each in (own, other)], axis=1, join="inner").to_numpy()
    return bool(len(means) > 2 and np.ptp(means, axis=0).all() and np.corrcoef(means.T)[0, 1] < _ALIKE)


def _agree(a: Agent, b: Agent, column: str) -> bool:
    if a.routes is None or b.routes is None:
        return sorted(a.unused[column]) == sorted(b.unused[column])
    own, other = (set(zip(each.routes or (), each.unused[column], strict=True)) for each in (a, b))
    shared = set(a.routes) & set(b.routes)
    return bool(shared) and not any(route in shared for route, _ in own ^ other)


def possible_groupings(agents: Sequence[Agent], metric: Metric) -> dict[str, list[str]]:
    """List by agent the unused columns whose values recur by plan."""
    return {
        agent.name: [
            column
            for column, cells in agent.unused.items()
            if _recurs(agent, column)
            and not is_outcome(column, set(cells))
            and _is_planned(agent, column, agents, metric)
        ]
        for agent in agents
    }


def explains_metric(agent: Agent, column: str, metric: Metric) -> bool:
    """Whether a row's value of the column all but fixes its result."""
    spread = _spread(_rows(agent, column, metric))
    return spread.chance < _SURE and spread.share >= _NEARLY_ALL


def carrying_the_gap(
    winner: Agent, loser: Agent, columns: Iterable[str], metric: Metric, delta: float
) -> Iterator[str]:
    """Find the columns with whose value the gap changes so much that, with each value as one draw, it may be luck.

    A town that is hard for both agents alike changes no gap, and a lead that holds in every weather rests on none.
    """
    for column in columns:
        if column not in winner.unused or column not in loser.unused:
            continue
        parts = [_spread(rows) for rows in _parts_of_gap(_rows(winner, column, metric), _rows(loser, column, metric))]
        if telling := [part for part in parts if part.chance < _LIKELY]:
            needed = special.stdtrit(min(part.groups for part in telling) - 1, 1 - delta / 2)
            error = np.sqrt(sum(part.variance for part in parts))
            if abs(sum(part.mean for part in parts)) < min(needed, _MOST_ERRORS) * error:
                yield column


def _parts_of_gap(own: pd.DataFrame, other: pd.DataFrame) -> list[pd.DataFrame]:
    """Give rows whose means add up to the gap: differences within each value, or else each agent's own rows."""
    own, other = (rows.assign(place=rows.groupby("value").cumcount()) for rows in (own, other))
    for keys in (["route", "value"], ["place", "value"]):
        joined = own.astype({"route": str}).merge(other.astype({"route": str}), on=keys)
        if len(joined) >= 0.75 * min(len(own), len(other)):
            return [joined.assign(cost=joined["cost_y"] - joined["cost_x"])]
    return [own.assign(cost=-own["cost"]), other]
