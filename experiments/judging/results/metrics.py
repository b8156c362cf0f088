"""What is compared: each metric's name, direction and range. A range never comes from the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stlrisk.risk.errors import suggestion

from ...errors import InputError
from ...settings.config import CompareConfig
from ...shared.agents import RETURN, Agent
from ...shared.comparison import Metric

_ALIASES = {
    "driving_score": "score_composed",
    "route_completion": "score_route",
    "success_rate": "success",
    "r": RETURN,
    "results": RETURN,
}


SCORES = {
    "score_composed": Metric("score_composed", "driving score", True, (0, 100)),
    "score_route": Metric("score_route", "route completion", True, (0, 100)),
    "success": Metric("success", "success rate", True, (0, 1), is_rate=True),
}


def choose_metrics(agents: Sequence[Agent], config: CompareConfig) -> list[Metric]:
    """Describe the metrics that `config` names, or else those that every agent has."""
    driven = [agent for agent in agents if len(agent.crashed)]
    if not driven:
        raise InputError("the results hold no route; give files with at least one record")
    shared = [name for name in driven[0].values if all(name in agent.values for agent in driven)]
    is_leaderboard = any(agent.is_leaderboard for agent in agents)
    if is_leaderboard and not config.metric and (config.range or config.better):
        raise InputError("the leaderboard's metrics have their own range and direction; leave out `range` and `better`")
    if not shared:
        raise InputError("the results have no metric in common; name one that all have with metric=NAME")
    names = [name if name in shared else _ALIASES.get(name, name) for name in config.metric] or shared
    for name in names:
        if name not in shared:
            raise InputError(f"not all of the results have a metric {name!r}. {suggestion(name, shared)}")
    describe = _leaderboard_metric if is_leaderboard else _column_metric
    metrics = [describe(name, config) for name in dict.fromkeys(names)]
    for metric in metrics:
        _check_range(metric, driven, config)
    return metrics


def _leaderboard_metric(name: str, config: CompareConfig) -> Metric:
    """A count of infractions has no known limit, so unless `range` gives one, a route has some or none."""
    metric = SCORES.get(name) or Metric(name, f"share of routes with {name}", False, (0, 1), True, True)
    direction = "higher" if metric.higher_is_better else "lower"
    if config.better not in (None, direction):
        raise InputError(f"for {name}, {direction} is better; leave out `better`")
    if config.range and metric.is_infraction:
        return replace(metric, label=f"{name} per route", range=config.range, is_rate=False)
    if config.range not in (None, metric.range):
        raise InputError(f"{name} has the range {list(metric.range or ())}; leave out `range`")
    return metric


def _column_metric(name: str, config: CompareConfig) -> Metric:
    known = SCORES.get(name)
    if config.better is None and not known and name != RETURN:
        raise InputError(f"say which way {name} is better: better=higher or better=lower")
    if known and not config.range and config.better != "lower":
        return known
    return Metric(name, name, config.better != "lower", config.range)


def _check_range(metric: Metric, agents: Sequence[Agent], config: CompareConfig) -> None:
    if metric.range is None or (metric.is_infraction and metric.is_rate):
        return
    low, high = metric.range
    for agent in agents:
        values = agent.values[metric.name]
        outside = values[(values < low) | (values > high)]
        if outside.size and not config.clip:
            raise InputError(
                f"{agent.name} has {metric.name} = {outside[0]:.10g}, outside the range [{low:.10g}, {high:.10g}]. "
                "Give the range that it can take in any episode, not the one seen here; or add clip=true to count "
                "such a value as the range's end"
            )
    everyone = np.concatenate([agent.values[metric.name] for agent in agents])
    for end in metric.range:
        is_round = float(f"{end:.3g}") == end
        if not is_round and np.count_nonzero(np.isclose(everyone, end, rtol=1e-9, atol=0)) == 1:
            raise InputError(
                f"the range ends at {end:.10g}, which is one episode's {metric.name}. A range taken from the data "
                "gives no guarantee; give the limits that any episode must keep, or leave `range` out"
            )
