"""Lines the agents up on one full set of routes, with one value for each independent unit."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from stlrisk.risk.arrays import Floats

from ..errors import InputError
from ..judging.doubts import Doubt
from ..settings.compare_config import CompareConfig
from .agents import Agent, Findings
from .metrics import Metric

Cell = tuple[str, str]
"""A group, which is empty without the key `group`, and a route."""
_SAME_LENGTH = 1.1  # the most by which two records of one route may differ, as a ratio
_FEWEST_VALUES = 10  # that do not all repeat equally often by chance


@dataclass(frozen=True)
class Sample:
    """An agent's mean on each unit. What it lacks has been counted as the worst."""

    agent: Agent
    units: list[str]
    values: dict[str, Floats]  # by metric
    filled: dict[str, Floats]  # by metric: the share of each unit that was counted as the worst
    drives: int  # that it should have
    missing: int
    crashed: int


@dataclass(frozen=True)
class LineUp:
    samples: dict[str, Sample]
    unit: str  # in a word
    paired: bool  # every sample then has the same units, in the same order


def line_up(agents: Sequence[Agent], metrics: Sequence[Metric], config: CompareConfig, findings: Findings) -> LineUp:
    agents = [_with_whole_repetitions(agent, agents) for agent in agents]
    held = {agent.name: Counter(_cells(agent)) for agent in agents}
    is_common = _have_common_routes(agents, config)
    if not is_common and (empty := [name for name in held if not held[name]]):
        raise InputError(f"{empty[0]} holds no route, and the others share none that it could lack; leave it out")
    most_drives: Counter[Cell] = Counter()
    for counts in held.values():
        most_drives |= counts
    samples = {}
    repetitions = {}
    for agent in agents:
        full_set = _full_set(agent, agents if is_common else [agent], held, config)
        due = _drives_due(agent, full_set, held[agent.name], most_drives if is_common else held[agent.name], config)
        samples[agent.name] = _sample(agent, due, metrics)
        repetitions[agent.name] = max(due.values())
    has_same_units = len({tuple(sample.units) for sample in samples.values()}) == 1
    has_labels = is_common or all(agent.groups for agent in agents)
    lined = LineUp(
        samples, config.group or agents[0].unit, has_labels and has_same_units and config.paired is not False
    )
    if config.paired and not lined.paired and len(agents) > 1:
        raise InputError("paired=true needs labels that the agents share; set columns.episode=NAME, or leave it out")
    findings.doubts += _doubts(agents, lined, is_common, config)
    findings.warnings += _unequal_repetitions(repetitions, config)
    named = len({route for agent in agents for route in agent.routes or ()})
    if is_common and not config.routes and (unnamed := max(agent.stated_routes for agent in agents) - named) > 0:
        findings.notes.append(
            f"The files' counts tell of {unnamed} route(s) that none holds. If other parts drove what an "
            f"unfinished one lacks, set routes={named}."
        )
    return lined


def _with_whole_repetitions(agent: Agent, everyone: Sequence[Agent]) -> Agent:
    """Take what an agent's files lack as whole repetitions, and not as more routes, if that matches another's plan."""
    own = agent.stated_repetitions or 1
    for other in everyone:
        more = other.stated_repetitions or 1
        if more > own and agent.stated_routes == math.ceil(other.stated_routes * more / own):
            return replace(agent, stated_routes=other.stated_routes, stated_repetitions=more)
    return agent


def _cells(agent: Agent) -> list[Cell]:
    count = len(agent.crashed)
    return list(zip(agent.groups or [""] * count, agent.routes or map(str, range(count)), strict=True))


def _have_common_routes(agents: Sequence[Agent], config: CompareConfig) -> bool:
    """Whether the agents were all meant to drive the same routes."""
    if any(agent.routes is None for agent in agents):
        return False
    if config.paired is False and not all(agent.is_leaderboard for agent in agents):
        return False
    drivers = Counter(route for agent in agents for route in set(agent.routes or ()))
    return sum(bool(agent.routes) for agent in agents) == 1 or max(drivers.values()) > 1


def _full_set(
    agent: Agent, peers: Sequence[Agent], held: Mapping[str, Counter[Cell]], config: CompareConfig
) -> list[Cell]:
    """List all that an agent should have driven: what any of its `peers` has, and what their files tell of."""
    cells = list(dict.fromkeys(cell for peer in peers for cell in held[peer.name]))
    if agent.routes is None and agent.groups:
        return _equal_groups(cells, config)
    routes = list(dict.fromkeys(route for _, route in cells))
    if config.routes and config.routes < len(routes):
        raise InputError(f"routes={config.routes}, but the results hold {len(routes)} different ones; check the files")
    count = config.routes or max(peer.stated_routes for peer in peers)
    unnamed = [f"(in no file, {number + 1})" for number in range(count - len(routes))]
    if not config.group:
        return cells + [("", route) for route in unnamed]
    if any(len({route for _, route in held[peer.name]}) < len(held[peer.name]) for peer in peers):
        # Routes recur in several groups, as they do for seeds of training, so each group should have them all.
        own = {group for group, _ in held[agent.name]}
        sharing = [peer for peer in peers if not own or any(group in own for group, _ in held[peer.name])]
        groups = dict.fromkeys(group for peer in sharing for group, _ in held[peer.name])
        return [(group, route) for group in groups for route in routes + unnamed]
    if unnamed:
        raise InputError(
            f"{len(unnamed)} route(s) are in no file, so their {config.group} is unknown; leave out `group`, or set "
            f"routes={len(routes)} to compare on the rest"
        )
    group_of = {route: group for group, route in [*cells, *held[agent.name]]}  # by its own word, where it has one
    return [(group_of[route], route) for route in routes]


def _equal_groups(cells: list[Cell], config: CompareConfig) -> list[Cell]:
    """Fill each group of unlabelled episodes up to `routes`."""
    sizes = Counter(group for group, _ in cells)
    return cells + [(group, f"(absent {i})") for group in sizes for i in range(sizes[group], config.routes or 0)]


def _drives_due(
    agent: Agent, full_set: Sequence[Cell], held: Counter[Cell], most: Counter[Cell], config: CompareConfig
) -> dict[Cell, int]:
    """Count the repetitions that each route should have.

    If nothing states that, it is the most that any agent has of it, unless this agent has equally few of every route.
    """
    stated = max(config.repetitions or 0, agent.stated_repetitions or 0)
    own = min(held.values()) if len(set(held.values())) == 1 else max(most.values())
    return {cell: max(held[cell], stated or min(own, most[cell]), 1) for cell in full_set}


def _sample(agent: Agent, due: Mapping[Cell, int], metrics: Sequence[Metric]) -> Sample:
    """Average the repetitions of each route, and then the routes of each group."""
    places = {cell: place for place, cell in enumerate(due)}
    cell_of_drive = np.array([places[cell] for cell in _cells(agent)], np.int64)
    counts = np.array(list(due.values()))
    units: dict[str, int] = {}
    unit_of_cell = np.array([units.setdefault(group or route, len(units)) for group, route in due])

    def by_unit(of_cells: Floats) -> Floats:
        return np.bincount(unit_of_cell, of_cells) / np.bincount(unit_of_cell)

    values = {}
    filled = {}
    for metric in metrics:
        low, high = metric.range or (-np.inf, np.inf)
        driven = np.clip(agent.values.get(metric.name, np.empty(0)), low, high)
        has_result = ~np.isnan(driven)
        sums = np.bincount(cell_of_drive[has_result], driven[has_result], len(due))
        unknown = counts - np.bincount(cell_of_drive[has_result], minlength=len(due))
        with np.errstate(invalid="ignore"):  # infinities of both signs, which count as the worst below
            means = by_unit((sums + np.where(unknown > 0, metric.worst, 0) * unknown) / counts)
        filled[metric.name] = by_unit(unknown / counts)
        values[metric.name] = np.clip(np.where(np.isnan(means), metric.worst, means), low, high)
    missing = int(counts.sum() - np.count_nonzero(~agent.absent))
    return Sample(agent, list(units), values, filled, int(counts.sum()), missing, int(agent.crashed.sum()))


def _doubts(agents: Sequence[Agent], lined: LineUp, is_common: bool, config: CompareConfig) -> list[Doubt]:
    doubts = []
    if config.paired is None:
        doubts += _different_routes(agents, is_common)
        sizes = {name: each.drives for name, each in lined.samples.items() if not each.agent.checkpoint_of}
        judged = {name: size for name, size in sizes.items() if not lined.samples[name].agent.is_training}
        if not is_common and not doubts and len(set(judged.values())) > 1:
            fewest, most = min(judged, key=judged.__getitem__), max(judged, key=judged.__getitem__)
            cause = f"{fewest} has {judged[fewest]} episodes and {most} has {judged[most]}, so some may be left out."
            remedy = "If so, set `routes` to the number that each should have; if none are, set paired=false."
            doubts.append(Doubt(cause, remedy))
    if config.copies is None:
        for agent in filter(_repeats_whole, agents):
            cause = f"Each result of {agent.name} stands there several times, as if its rows were copied."
            doubts.append(Doubt(cause, "Remove the copies; if they are separate episodes, set copies=independent."))
    return doubts


def _different_routes(agents: Sequence[Agent], is_common: bool) -> list[Doubt]:
    """Look for signs that the results come from different benchmarks."""
    lengths: dict[str, list[float]] = defaultdict(list)
    for agent in agents:
        for route, own in agent.lengths.items():
            lengths[route] += own
    compared = [route for route, each in lengths.items() if len(each) > 1]
    unlike = [route for route in compared if max(lengths[route]) > _SAME_LENGTH * min(lengths[route])]
    if 4 * len(unlike) > len(compared):
        cause = (
            f"{len(unlike)} route(s) have records of different lengths, as {unlike[0]} has "
            f"{min(lengths[unlike[0]]):.0f} m and {max(lengths[unlike[0]]):.0f} m, so the files may come from "
            "different sets of routes."
        )
        return [Doubt(cause, "Compare results of one set; if equal labels do mean one route, set paired=true.")]
    labelled = {agent.name: set(agent.routes) for agent in agents if agent.routes}
    if is_common or any(agent.unit in ("route", "scenario") for agent in agents):
        for a, b in combinations(labelled, 2):
            if labelled[a].isdisjoint(labelled[b]):
                remedy = (
                    "If they are parts of one agent, give their folder; if each drew its own at random from the same "
                    "source, set paired=false."
                )
                return [Doubt(f"{a} and {b} have no {agents[0].unit} in common.", remedy)]
    return []


def _repeats_whole(agent: Agent) -> bool:
    """Whether episodes that count as independent have many different results, and every one several times over."""
    if agent.groups or agent.unit == "route" or (agent.routes and len(set(agent.routes)) < len(agent.routes)):
        return False
    values = next(iter(agent.values.values()))
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    return len(counts) >= _FEWEST_VALUES and bool(np.gcd.reduce(counts) > 1)


def _unequal_repetitions(repetitions: Mapping[str, int], config: CompareConfig) -> list[str]:
    fewest, most = min(repetitions, key=repetitions.__getitem__), max(repetitions, key=repetitions.__getitem__)
    if config.repetitions or repetitions[fewest] == repetitions[most]:
        return []
    return [
        f"{most} has up to {repetitions[most]} repetitions of a route and {fewest} has {repetitions[fewest]}. If "
        f"{fewest} left some out, set repetitions={repetitions[most]}."
    ]
