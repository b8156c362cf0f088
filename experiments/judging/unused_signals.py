"""Keeps what a simulator's unused signals and texts did in each episode, briefly enough to travel with the scores.

Each is kept as runs of equal values, from which `columns_in` makes columns again, like those of a log.
"""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Bools, Floats, Ints
from stlrisk.sim.traces import Traces

from ..shared.columns import MANY_TEXTS, Column, Value, value_of
from ..shared.outcome_words import says_crash

UNUSED = "unused signals"
"""The diagnostic that holds what `in_brief` gives."""
_MOST_LEVELS = 12  # a column with more values keeps only the outline of each excursion


def in_brief(traces: Traces, signals: Mapping[str, Floats], truth_values: Collection[str]) -> np.ndarray:
    """Give each episode a JSON object, as bytes, with the values and lengths of the runs of its `signals` and texts."""
    is_sample = np.arange(len(traces.t)) < traces.lengths[:, None]
    edges = np.append(0, np.cumsum(traces.lengths))
    episodes: list[dict[str, object]] = [{} for _ in traces.lengths]
    for name, grid in {**signals, **traces.texts}.items():
        cells = _thinned(grid[is_sample], edges)
        codes = pd.factorize(cells, use_na_sentinel=False)[0]
        starts = np.union1d(edges[:-1], np.flatnonzero(np.diff(codes)) + 1)
        values = ["" if value != value else value for value in cells[starts].tolist()]
        if name in truth_values:
            values = [bool(value) if value in (0, 1) else value for value in values]
        lengths = np.diff(starts, append=len(cells)).tolist()
        for episode, (first, stop) in zip(episodes, pairwise(np.searchsorted(starts, edges).tolist()), strict=True):
            if values[first:stop] != [""]:
                episode[name] = values[first:stop], lengths[first:stop]
    return np.array([json.dumps(episode, separators=(",", ":")).encode() for episode in episodes])


def _thinned(cells: np.ndarray, edges: Ints) -> np.ndarray:
    """Level the inside of each excursion of a column with many values, to its farthest number or to one text.

    An excursion is a stretch that is neither empty, zero nor the episode's first value. Its two ends stay as they are.
    """
    if len(pd.unique(cells)) <= _MOST_LEVELS:
        return cells
    firsts = np.repeat(cells[edges[:-1]], np.diff(edges))
    is_text = cells.dtype == object
    is_away: Bools = (cells != firsts) & (cells != "" if is_text else np.isfinite(cells) & (cells != 0))
    is_inside = is_away & np.roll(is_away, 1) & np.roll(is_away, -1)
    if is_text:
        words = [text for text in pd.unique(cells) if says_crash(text)]
        return np.where(is_inside & ~pd.Series(cells).isin(words).to_numpy(), MANY_TEXTS, cells)
    starts = np.flatnonzero(np.diff(is_away, prepend=True))
    highest, lowest = np.maximum.reduceat(cells, starts), np.minimum.reduceat(cells, starts)
    with np.errstate(invalid="ignore", over="ignore"):
        farthest = np.where((lowest + highest) / 2 < firsts[starts], lowest, highest)
    return np.where(is_inside, np.repeat(farthest, np.diff(starts, append=len(cells))), cells)


def columns_in(briefs: Iterable[bytes], lengths: Ints) -> Iterator[Column]:
    """Make a column of each signal or text, with the episodes end to end. It is empty where an episode lacks it."""
    episodes = [json.loads(brief or b"{}") for brief in briefs]
    for name in dict.fromkeys(name for episode in episodes for name in episode):
        runs = [episode.get(name) or ([""], [length]) for episode, length in zip(episodes, lengths, strict=True)]
        cells = [cell for values, _ in runs for cell in values]
        known: dict[Value, int] = {"": 0}
        code_of = {cell: known.setdefault(value_of(cell), len(known)) for cell in dict.fromkeys(cells)}
        codes = np.array([code_of[cell] for cell in cells], np.min_scalar_type(len(known)))
        is_boolean = any(cell is True or cell in ("true", "True") for cell in cells)
        yield Column(name, name, np.repeat(codes, [n for _, counts in runs for n in counts]), list(known), is_boolean)
