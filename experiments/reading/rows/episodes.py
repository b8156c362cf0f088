"""Puts a log's rows into episodes, each in time order."""

from collections.abc import Callable

import numpy as np

from stlrisk.risk.arrays import Bools, Ints

from ...errors import InputError
from ...settings.log_keys import LogKeys
from ...shared.logs import Logs, Origins
from ..table import natural_order

_SHUFFLED = 0.4
"""Time steps back between half the rows of a shuffled log, and between few of any other."""
_HOW_TO_SPLIT = "name the column that tells them apart, with columns.episode=NAME or columns.controller=NAME"


def group_rows(
    columns: dict[str, np.ndarray],
    known: dict[str, dict[str, int]],
    origins: Origins,
    keys: LogKeys,
    how_to_part: Callable[[Ints, Ints], str],
) -> Logs:
    """Sort the rows by controller, episode and time. `columns` is emptied, to save memory.

    It has `t`, the signals, and each row's `controller` and `episode` as numbers in `known`. If times clash,
    `how_to_part` gets each row's episode and time, in the order of `origins`, and gives advice for the refusal.
    """
    names = {role: sorted(labels, key=natural_order) for role, labels in known.items()}
    places = {role: np.argsort([known[role][name] for name in names[role]]).astype(np.int32) for role in known}
    width = len(names["episode"])
    group = places["controller"][columns.pop("controller")] * width + places["episode"][columns.pop("episode")]
    times = columns.pop("t")
    if (np.diff(group) < 0).any():
        short = group.astype(np.uint16) if group.max() < 2**16 else group  # short keys get a radix sort
        origins.order = np.argsort(short, kind="stable")
        group = group[origins.order]
        times = times[origins.order]
    inside = np.diff(group) == 0
    edges = np.concatenate([[0], np.flatnonzero(~inside) + 1, [len(group)]])
    try:
        was_sorted = _sort_by_time(times, edges, inside, origins, keys)
        if not keys.hold and (repeats := np.flatnonzero((np.diff(times) == 0) & inside)).size:
            raise repeated_timestamp(origins, int(repeats[0]))
    except InputError as error:
        raise InputError(f"{error}. {how_to_part(group, times)}") from None
    times -= np.repeat(times[edges[:-1]], np.diff(edges))
    order = slice(None) if origins.order is None else origins.order
    controllers, episodes = np.divmod(group[edges[:-1]], width)
    return Logs(
        controllers=[names["controller"][number] for number in controllers.tolist()],
        labels=[names["episode"][number] for number in episodes.tolist()],
        edges=edges,
        times=times,
        signals={name: columns.pop(name)[order] for name in list(columns)},
        origin=origins,
        was_sorted=was_sorted and not keys.sort_rows,
    )


def repeated_timestamp(origins: Origins, first: int) -> InputError:
    return InputError(
        f"{origins(first + 1)}: repeated timestamp, the same as at {origins(first)}. Remove one; "
        f"if they are different episodes, {_HOW_TO_SPLIT}"
    )


def _sort_by_time(times: Ints, edges: Ints, inside: Bools, origins: Origins, keys: LogKeys) -> bool:
    """Sort each episode of `times` and `origins` in place, and return whether any needed it."""
    steps_back = np.flatnonzero((np.diff(times) < 0) & inside)
    if not steps_back.size:
        return False
    is_allowed = keys.sort_rows or len(steps_back) >= _SHUFFLED * inside.sum()
    order = origins.order = np.arange(len(times)) if origins.order is None else origins.order
    for episode in np.flatnonzero(np.diff(np.searchsorted(steps_back, edges))).tolist():
        rows = slice(edges[episode], edges[episode + 1])
        by_time = _stable_order(times[rows])
        if not is_allowed and _is_interleaved(times[rows], by_time, keys.hold):
            restart = edges[episode] + np.diff(times[rows]).argmin() + 1
            raise InputError(
                f"{origins(restart)}: time starts again, so this may be a second drive. If it is, {_HOW_TO_SPLIT}, or "
                "put each in a file of its own. If it is one drive with its rows out of order, set sort_rows=true"
            )
        times[rows] = times[rows][by_time]
        order[rows] = order[rows][by_time]
    return True


def _stable_order(times: Ints) -> Ints:
    """Sort stably. The plain sort is several times as fast, and gives the same order unless times repeat."""
    order = np.argsort(times)
    return order if np.diff(times[order]).all() else np.argsort(times, kind="stable")


def _is_interleaved(times: Ints, by_time: Ints, may_repeat: bool) -> bool:
    """Whether sorting would shuffle rising stretches of rows into each other, like two packs of cards.

    A late row, or a block in the wrong place, changes stretch at most three times for each step back in time. Drives
    that repeat their timestamps exactly are left to the check for that, unless timestamps `may_repeat`.
    """
    stretch = np.append(0, np.cumsum(np.diff(times) < 0))
    changes = np.count_nonzero(np.diff(stretch[by_time]))
    return bool(changes > 3 * stretch[-1] and (may_repeat or np.diff(times[by_time]).all()))
