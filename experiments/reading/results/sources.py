"""Finds the files that `results` names, and reads them as agents."""

import glob
import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, combinations
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError
from ...settings.config import CompareConfig
from ...shared.agents import Agent, Findings
from ...user_files import read_text, unpacked_name
from ..checks.odd_labels import label_warnings
from ..formats.frames import open_frame
from ..formats.opening import MANIFEST, find_files
from ..table import folded, natural_order
from . import leaderboard
from .episode_tables import EpisodeTable, open_file

MAX_AGENTS = 500
_FEWEST_LABELS = 4
_PLANNER = re.compile(r"planner(_?name)?")
_PADDING = re.compile(r"(?<![\w.,])0+(?=\d)|(?<=[^\W\d])0+(?=\d)")


def read_agents(config: CompareConfig, frames: Mapping[str, pd.DataFrame], findings: Findings) -> list[Agent]:
    if not config.results and not frames:
        raise InputError("say what to compare: 'results=[a.json,b.json]', with files, folders of parts or globs")
    paths = [path for pattern in config.results for path in _matches(pattern)]
    agents = []
    for name, path in zip(_names(paths), paths, strict=True):
        if parts := list(_leaderboard_parts(path, config, findings)):
            agents.append(leaderboard.agent_of(name, parts, config, findings))
        else:
            tables = [open_file(file, config, findings) for file in _table_files(path, findings)]
            agents += _agents_of(name, [EpisodeTable(table, config, findings) for table in tables], config, findings)
    for name, frame in frames.items():
        agents += _agents_of(name, [EpisodeTable(open_frame(name, frame), config, findings)], config, findings)
    if len(agents) > MAX_AGENTS:
        raise InputError(f"the results hold {len(agents)} agents, over the limit of {MAX_AGENTS}; compare fewer")
    for name, count in Counter(agent.name for agent in agents).items():
        if count > 1:
            raise InputError(
                f"{count} of the results hold an agent {name!r}. If they are its parts, give their folder; if they "
                "are different agents, rename one, or set columns.controller=null to name them by their files"
            )
    return _with_matched_labels(_with_found_labels(agents, config, findings), config, findings)


def _with_found_labels(agents: list[Agent], config: CompareConfig, findings: Findings) -> list[Agent]:
    """Label the rows by a column that does so under any name, if no name has shown one."""
    if "episode" in config.columns or config.group or any(agent.routes is not None for agent in agents):
        return agents
    column = _labelling_column(agents)
    if column is None:
        return agents
    findings.columns.append(f"The column {column!r} labels the episodes (columns.episode names another).")
    return [replace(agent, routes=list(agent.unused.pop(column))) for agent in agents]


def _labelling_column(agents: Sequence[Agent]) -> str | None:
    """Find an unused column that names each of an agent's rows once, by names that the agents share."""
    if len(agents) < 2:
        return None
    for column in agents[0].unused:
        if not all(column in agent.unused and _are_labels(agent.unused[column]) for agent in agents):
            continue
        labels = [set(agent.unused[column]) for agent in agents]
        if all(2 * len(a & b) > min(len(a), len(b)) for a, b in combinations(labels, 2)):
            return column
    return None


def _are_labels(cells: np.ndarray) -> bool:
    """Measurements are no labels. Nor are row numbers, which would pair two sorted tables by rank."""
    if len(set(cells)) < len(cells) or "" in cells or len(cells) < _FEWEST_LABELS:
        return False
    numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce")
    if numbers.isna().any():
        return True
    return bool((numbers % 1 == 0).all() and np.ptp(numbers) > len(cells) ** 2)


def _with_matched_labels(agents: list[Agent], config: CompareConfig, findings: Findings) -> list[Agent]:
    """Spell each route one way, since a spreadsheet turns 007 into 7. If one agent has both, they are two routes."""
    labels = [dict.fromkeys(agent.routes or ()) for agent in agents]
    bare = {label: _PADDING.sub("", label) for own in labels for label in own}
    if all(len({bare[label] for label in own}) == len(own) for own in labels):
        first = {short: label for label, short in reversed(bare.items())}
        agents = [
            replace(agent, routes=agent.routes and [first[bare[each]] for each in agent.routes]) for agent in agents
        ]
    in_tables = dict.fromkeys(route for agent in agents if not agent.is_leaderboard for route in agent.routes or ())
    findings.warnings += label_warnings("episode", in_tables, config)
    return agents


def _matches(pattern: str) -> list[Path]:
    path = Path(pattern).expanduser()
    matches = [str(path)] if path.exists() else sorted(glob.glob(str(path), recursive=True), key=natural_order)
    if not matches:
        raise InputError(f"{pattern}, in `results`, matches nothing; check the path")
    return [Path(match) for match in matches]


def _names(paths: Sequence[Path]) -> list[str]:
    """Name each agent by its file's stem or its folder. Namesakes take the nearest folder that tells them apart."""
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise InputError(f"`results` names {path} twice; give it once")
    places = [path.resolve() if path.is_dir() else unpacked_name(path.absolute()).with_suffix("") for path in paths]
    names = []
    for path, place in zip(paths, places, strict=True):
        namesakes = [other.parts[::-1] for other in places if other.name == place.name]
        levels = zip(place.parts[::-1], zip(*namesakes, strict=False), strict=False)
        names.append(next((own for own, everyone in levels if len(set(everyone)) == len(everyone)), str(path)))
    return names


def _leaderboard_parts(path: Path, config: CompareConfig, findings: Findings) -> Iterator[leaderboard.Part]:
    files = sorted(path.rglob("*"), key=lambda file: natural_order(str(file))) if path.is_dir() else [path]
    for file in files:
        is_hidden = file != path and any(part.startswith(".") for part in file.relative_to(path).parts)
        if is_hidden or unpacked_name(file).suffix.lower() != ".json" or not file.is_file():
            continue
        text = read_text(file, config.encoding, findings.notes)
        if '"_checkpoint"' in text:
            yield leaderboard.read_part(file, text)
        elif file != path and len(text.strip()) < len('{"_checkpoint"'):
            findings.warnings.append(f"{file} is empty. If it is a part that never ran, set `routes` to count its own.")


def _table_files(path: Path, findings: Findings) -> list[Path]:
    """List a source's tables, without exact copies of one another."""
    if (path / MANIFEST).exists() and (path / "traces").is_dir():
        raise InputError(f"{path} is a run of stlrisk, with traces; give it to `stlrisk score` as traces={path}")
    try:
        files = find_files(str(path), findings)
    except InputError as error:
        raise InputError(str(error).replace("traces=", "results=")) from None
    if len(files) == 1:
        return files
    by_content: dict[bytes, Path] = {}
    for file in files:
        if (file.parent / MANIFEST).exists() and (file.parent / "decisions.csv").exists():
            continue  # an earlier comparison's own tables
        first = by_content.setdefault(hashlib.sha256(file.read_bytes()).digest(), file)
        if first != file:
            findings.notes.append(f"{file} is a copy of {first}, and was left out.")
    if not by_content:
        raise InputError(f"{path} holds only what stlrisk wrote; give the results themselves")
    return list(by_content.values())


def _unused_columns(tables: Sequence[EpisodeTable], config: CompareConfig) -> dict[str, np.ndarray]:
    """Join the tables' unused columns. The name of a row's file is one too, since a file may be a log or a training."""
    each = [table.unused() for table in tables]
    for table, own in zip(tables, each, strict=True):
        for key, name in (("folder", table.path.parent.name), ("file", table.path.stem)):
            if len(tables) > 1 and key not in config.ignore and not table.has_column(key):
                own[key] = np.full(table.count, name, object)
    blanks = [np.full(table.count, "", object) for table in tables]
    return {
        name: np.concatenate([own.get(name, blank) for own, blank in zip(each, blanks, strict=True)])
        for name in dict.fromkeys(chain.from_iterable(each))
    }


def _agents_of(name: str, tables: Sequence[EpisodeTable], config: CompareConfig, findings: Findings) -> list[Agent]:
    """Join a source's tables, and part their rows by controller."""
    if len(tables) > 1 and any(table.has_checkpoints for table in tables):
        raise InputError(f"{name} holds checkpoints beside other tables; name each file of checkpoints in `results`")
    metrics = [table.metrics() for table in tables]
    labels = [table.routes() for table in tables]
    if len({(tuple(own), routes is None) for own, routes in zip(metrics, labels, strict=True)}) > 1:
        raise InputError(f"the tables of {name} have different columns; make them alike, or give the files one by one")
    values = {metric: np.concatenate([own[metric] for own in metrics]) for metric in metrics[0]}
    crashes = np.concatenate([table.crashes() for table in tables])
    unused = _unused_columns(tables, config)
    crashed = np.nan_to_num(crashes) != 0
    absent = ~crashed & np.isnan([crashes, *values.values()]).any(axis=0)
    routes = list(chain.from_iterable(each or () for each in labels))
    groups = list(chain.from_iterable(table.groups() or () for table in tables))
    owners = pd.Series(list(chain.from_iterable(table.controllers() or [name] * table.count for table in tables)))
    planners = [column for column in unused if _PLANNER.fullmatch(folded(column)) and len(set(unused[column])) > 1]
    if planners and set(owners) == {name} and "controller" not in config.columns:
        findings.columns.append(f"The column {planners[0]!r} names the agents.")
        owners = pd.Series(unused.pop(planners[0]))
    is_training = not config.fixed_policy and any(table.is_training() for table in tables)
    agents = []
    for owner, own in owners.groupby(owners, sort=False):
        rows = own.index.to_numpy()
        agent = Agent(
            name=f"{name}@{owner}" if tables[0].has_checkpoints else str(owner),
            values={metric: np.where(crashes == 0, each, np.nan)[rows] for metric, each in values.items()},
            crashed=crashed[rows],
            absent=absent[rows],
            routes=[routes[row] for row in rows] if routes else None,
            groups=[groups[row] for row in rows] if groups else None,
            unused={column: cells[rows] for column, cells in unused.items()},
            unit=tables[0].unit,
            checkpoint_of=name if tables[0].has_checkpoints else None,
            is_training=is_training,
        )
        agents.append(agent)
        if len(agents) > MAX_AGENTS:
            raise InputError(f"{name} names over {MAX_AGENTS} agents, which is the limit; check columns.controller")
    return agents
