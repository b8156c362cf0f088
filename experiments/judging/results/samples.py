"""Lines the agents up on one full set of routes, with one value for each independent unit."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stlrisk.risk.arrays import Bools, Floats, Ints

from ...errors import InputError
from ...settings.config import CompareConfig
from ...shared.agents import Agent, Findings
from ...shared.comparison import Metric

Cell = tuple[str, str]
"""A group, which is empty without the key `group`, and a route."""
_SHARED = 0.75  # of the smaller set of routes; with fewer in common, two agents drove different benchmarks


@dataclass(frozen=True)
class Sample:
    """An agent's mean on each unit. What it lacks has been counted as the worst."""

    agent: Agent
    units: list[str]
    values: dict[str, Floats]  # by metric
    filled: dict[str, Floats]  # by metric: the share of each unit that was counted as the worst
    due: Mapping[Cell, int]  # the drives that it should have
    counts: Ints  # of those, on each unit
    missing: int
    crashed: int

    @property
    def drives(self) -> int:
        return int(self.counts.sum())

    @property
    def held(self) -> Counter[Cell]:
        return Counter(_cells(self.agent))

    @property
    def usual_drives(self) -> int:
        """The drives that three quarters of its routes have at least."""
        return int(np.quantile(list(self.held.values()) or [0], 0.25, method="higher"))

    def with_worst(self, drives: Bools, metric: Metric) -> "Sample":
        """Count these drives as the worst in a metric."""
        values = {metric.name: np.where(drives, np.nan, self.agent.values[metric.name])}
        return _sample(replace(self.agent, values=values), self.due, [metric])


@dataclass(frozen=True)
class AlignedSamples:
    """Every agent's sample, over the units that it should have."""

    samples: dict[str, Sample]
    unit: str  # in a word
    paired: bool  # every sample then has the same units, in the same order
    is_common: bool  # the agents' labels name routes that others drove too

    @property
    def units(self) -> str:
        return (
            self.unit + "s"
            if self.unit in ("route", "episode", "seed", "scenario", "task")
            else f"values of {self.unit}"
        )

    @property
    def is_averaged(self) -> bool:
        return any(sample.drives > len(sample.units) for sample in self.samples.values())

    def has_equal_counts(self, a: str, b: str) -> bool:
        """Whether two agents' values are averages of equally many drives."""
        own, other = self.samples[a].counts, self.samples[b].counts
        if self.paired:
            return np.array_equal(own, other)
        return len({*own, *other}) == 1 or np.array_equal(np.sort(own), np.sort(other))


def line_up(
    agents: Sequence[Agent], metrics: Sequence[Metric], config: CompareConfig, findings: Findings
) -> AlignedSamples:
    agents = [_with_whole_repetitions(agent, agents) for agent in agents]
    is_common = _have_common_routes(agents, config)
    if config.first_drives:
        agents = [_with_first_drives(agent, config.first_drives, is_common) for agent in agents]
    held = {agent.name: Counter(_cells(agent)) for agent in agents}
    if not is_common and (empty := [name for name in held if not held[name]]):
        raise InputError(f"{empty[0]} holds no route, and the others share none that it could lack; leave it out")
    samples = {}
    for peers in _benchmarks(agents, config) if is_common else [[agent] for agent in agents]:
        most_drives: Counter[Cell] = Counter()
        for peer in peers:
            most_drives |= held[peer.name]
        for agent in peers:
            due = _drives_due(agent, _full_set(agent, peers, held, config), held[agent.name], most_drives, config)
            samples[agent.name] = _sample(agent, due, metrics)
    samples = {name: samples[name] for name in held}
    has_same_units = len({tuple(sample.units) for sample in samples.values()}) == 1
    has_labels = is_common or all(agent.groups for agent in agents)
    is_paired = has_labels and has_same_units and config.paired is not False
    if config.paired and not is_paired and len(agents) > 1:
        raise InputError("paired=true needs labels that the agents share; set columns.episode=NAME, or leave it out")
    findings.warnings += _unequal_repetitions(samples, config)
    named = len({route for agent in agents for route in agent.routes or ()})
    if is_common and not config.routes and (unnamed := max(agent.stated_routes for agent in agents) - named) > 0:
        may_be_made_up = all(agent.has_unfinished_part for agent in agents if agent.stated_routes > named)
        advice = f" If other parts drove what an unfinished one lacks, set routes={named}." if may_be_made_up else ""
        findings.notes.append(f"The files' counts tell of {unnamed} route(s) that none holds.{advice}")
    return AlignedSamples(samples, config.group or agents[0].unit, is_paired, is_common)


def share_routes(a: Agent, b: Agent) -> bool:
    """Whether two agents drove one set of routes, of which either may lack some."""
    own, other = set(a.routes or ()), set(b.routes or ())
    lacking = min(len(own - other), len(other - own))
    shared = len(own & other)
    fits_the_plan = len(own | other) <= min(a.stated_routes, b.stated_routes)
    return shared >= _SHARED * (shared + lacking) or (shared > 0 and (lacking == 1 or fits_the_plan))


def _benchmarks(agents: Sequence[Agent], config: CompareConfig) -> list[list[Agent]]:
    """Part the agents by their sets of routes, so that none is charged with another benchmark's."""
    if config.paired:
        return [list(agents)]
    benchmarks: list[list[Agent]] = []
    for agent in sorted(agents, key=lambda agent: -len(set(agent.routes or ()))):
        peers = next((each for each in benchmarks if share_routes(each[0], agent)), None)
        if peers is None:
            benchmarks.append([agent])
        else:
            peers.append(agent)
    order = {agent.name: place for place, agent in enumerate(agents)}
    return [sorted(peers, key=lambda agent: order[agent.name]) for peers in benchmarks]


def _with_first_drives(agent: Agent, count: int, is_common: bool) -> Agent:
    """Keep the first drives of each route, or of each group if the agents have no routes in common."""
    seen: Counter[Cell] = Counter()
    keep = []
    for (group, route), number in zip(_cells(agent), agent.repetitions or [0] * len(agent.crashed), strict=True):
        cell = group, "" if agent.groups and not is_common else route
        keep.append(seen[cell] < count and number < count)
        seen[cell] += keep[-1]
    stated = agent.stated_repetitions and min(agent.stated_repetitions, count)
    return replace(agent.only(np.array(keep, bool)), stated_repetitions=stated, stated_means={})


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
            f"{len(unnamed)} route(s) are in no file, so their {config.group} is unknown; leave out `group`"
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
    on_units = np.bincount(unit_of_cell, counts).astype(np.int64)
    return Sample(agent, list(units), values, filled, due, on_units, missing, int(agent.crashed.sum()))


def _unequal_repetitions(samples: Mapping[str, Sample], config: CompareConfig) -> list[str]:
    """Point out an agent with fewer repetitions than another usually has."""
    repetitions = {name: sample.usual_drives for name, sample in samples.items() if sample.usual_drives}
    fewest, most = min(repetitions, key=repetitions.__getitem__), max(repetitions, key=repetitions.__getitem__)
    if config.repetitions or min(samples[fewest].due.values()) >= repetitions[most]:
        return []
    return [
        f"{most} has {repetitions[most]} repetitions of a route and {fewest} has {repetitions[fewest]}. If "
        f"{fewest} left some out, set repetitions={repetitions[most]}."
    ]
