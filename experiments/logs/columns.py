"""Which column of a log is which."""

import re
from collections.abc import Mapping, Sequence

from stlrisk.risk.errors import suggestion

from ..errors import InputError
from .table import Table, folded
from .units import read_header

Renamed = Mapping[str, str | None]
"""The user's `columns`. None says that the log has no such column."""

TIME_NAMES = ("t", "time", "timestamp")
OPTIONAL = ("episode", "controller", "crashed")
_LIKE = {
    "episode": re.compile(
        r"(episode|ep|run|trial|drive|trip|rollout|trace|trajectory|traj)_?(id|no|num|number|idx|index)?"
    ),
    "controller": re.compile(r"(controller|policy|agent|algorithm|algo|method|model)_?(id|name)?"),
    "crashed": re.compile(r"(is_|has_)?(crash|crashed|collision|collided)"),
}
_WITH_PLAIN_UNIT = re.compile(r"(t|time|timestamp)([_(\[/]+(s|sec|seconds|ms|us|\u03bcs|ns)[)\]]?)?")


def _time_options(names: Sequence[str]) -> list[int]:
    """The plainest spellings win, so that `time` is the time beside `time (UTC)`."""
    for fits in ("t".__eq__, lambda name: _WITH_PLAIN_UNIT.fullmatch(folded(name)), _has_a_time_stem):
        if options := [index for index, name in enumerate(names) if fits(name)]:
            return options
    return []


def _has_a_time_stem(name: str) -> bool:
    return read_header(name).stem in TIME_NAMES


def has_time(names: Sequence[str], renamed: Renamed) -> bool:
    if header := renamed.get("t"):
        return folded(header) in map(folded, names)
    return bool(_time_options(names))


def _find(table: Table, name: str) -> int | None:
    """An exact match wins over one that ignores case and spaces."""
    exact = [i for i, other in enumerate(table.names) if other == name]
    found = exact or [i for i, other in enumerate(table.names) if folded(other) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{table.path} has {len(found)} columns called {name!r}; rename all but one")
    return found[0] if found else None


def locate(table: Table, signals: Sequence[str], renamed: Renamed) -> dict[str, int]:
    """The column of `t`, of each signal, and of the optional columns that are there."""
    found = {}
    names = [name for name in table.names if name]
    for name in dict.fromkeys([*renamed, *signals, *OPTIONAL]):
        header = renamed.get(name, None if name == "t" else name)
        if header is None:
            continue
        if (column := _find(table, header)) is not None:
            found[name] = column
        elif name in renamed:
            raise InputError(f"{table.path} has no column {header!r} for columns.{name}. {suggestion(header, names)}")
    if "t" not in found:
        found["t"] = _time(table, taken=found.get("T") if "T" in signals else None)
    for name in signals:
        if name not in found:
            odd = [n for n in names if folded(n).startswith(folded(name)) and not re.fullmatch(r"\w+", n)]
            hint = f"Name it with 'columns.{name}={odd[0]}'." if odd else suggestion(name, names)
            raise InputError(f"{table.path} has no column for the signal {name!r}, which a spec uses. {hint}")
    return {name: column for name, column in found.items() if name in (*signals, *OPTIONAL, "t")}


def lookalike(table: Table, role: str, located: Mapping[str, int], renamed: Renamed) -> int | None:
    """An unused column whose name suggests one of the optional roles, if the user has not settled that role."""
    if role in located or role in renamed:
        return None
    unused = (index for index in range(len(table.names)) if index not in located.values())
    return next((index for index in unused if _LIKE[role].fullmatch(folded(table.names[index]))), None)


def _time(table: Table, taken: int | None) -> int:
    options = _time_options(["" if index == taken else name for index, name in enumerate(table.names)])
    if len(options) != 1:
        shown = ", ".join(table.names[i] for i in options or range(len(table.names)))[:200]
        problem = "several time columns" if options else "no column named t, time or timestamp"
        raise InputError(f"{table.path} has {problem} ({shown}); say which holds the time with columns.t=NAME")
    return options[0]
