"""Finds the columns that hold a log's time, labels and signals."""

import re
from collections.abc import Callable, Mapping, Sequence

from stlrisk.risk.errors import suggestion

from ...settings.log_keys import LogKeys, pairs_in
from ..table import Table, UnsettledError, folded
from .times import read_header

Renamed = Mapping[str, str | None]
"""The user's `columns`. None says that the log has no such column."""

TIME_NAMES = ("t", "time", "timestamp")
_RARE_TIME_NAMES = ("tout", "timeelapsed", "elapsedtime", "simtime", "simulationtime", "datetime")
_STEP = re.compile(r"(time_?)?(step|frame|tick|sample|iter|iteration|index|idx|seq)s?_?(id|no|num|number|idx|index)?")
NO_SIGNAL = "has no column for the signal"
OPTIONAL = ("episode", "controller", "crashed")
_ALIASES = {
    "episode": re.compile(
        r"(episode|ep|run|trial|drive|trip|rollout|trace|trajectory|traj)_?(id|no|num|number|idx|index)?"
    ),
    "controller": re.compile(r"(controller|policy|agent|algorithm|algo|method|model)_?(id|name)?"),
}
_WITH_PLAIN_UNIT = re.compile(r"(t|time|timestamp)([_(\[/]+(s|sec|seconds|ms|us|\u03bcs|ns)[)\]]?)?")


def time_options(names: Sequence[str], rare: bool = True) -> list[int]:
    """List the columns that may be the time. Only the plainest spelling counts, so `time` beats `time (UTC)`."""
    spellings: list[Callable[[str], object]] = [
        "t".__eq__,
        lambda name: _WITH_PLAIN_UNIT.fullmatch(folded(name)),
        lambda name: read_header(name).stem in TIME_NAMES,
        lambda name: rare and read_header(name).stem.replace(" ", "").replace("_", "") in _RARE_TIME_NAMES,
        lambda name: rare and re.fullmatch(r"(.*[./_])?stamp[./_]secs?", folded(name)),
    ]
    for fits in spellings:
        if options := [index for index, name in enumerate(names) if fits(name)]:
            return options
    return []


def nanoseconds_column(table: Table, time: int) -> int | None:
    """Find the second half of a stamp that ROS writes as whole seconds and nanoseconds."""
    stem = re.fullmatch(r"(.*?)sec(?:ond)?s?", folded(table.names[time]))
    if not stem or stem[1][-1:].isalpha():
        return None
    half = re.compile(re.escape(stem[1]) + r"(n|nano_?)(s|sec|second)s?")
    return next((index for index, name in enumerate(table.names) if half.fullmatch(folded(name))), None)


def has_time(names: Sequence[str], renamed: Renamed) -> bool:
    """Whether a row names the time column. A number in `columns.t` is ignored, since any row may hold it."""
    header = renamed.get("t")
    if header and not _is_number(header):
        return folded(header) in map(folded, names)
    return bool(time_options(names, rare=False))


def step_column(table: Table) -> int | None:
    return next((index for index, name in enumerate(table.names) if _STEP.fullmatch(folded(name))), None)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,9}", text))


def _takes_numbers(table: Table) -> bool:
    """Whether columns can be given by number. If some header is a number, a number means that header."""
    return table.has_order and not any(map(_is_number, table.names))


def find_all(table: Table, name: str) -> list[int]:
    """List the columns with this name, or number from 0. An exact match beats one that ignores case and spaces."""
    if _is_number(name) and _takes_numbers(table):
        return [int(name)] if int(name) < len(table.names) else []
    exact = [i for i, other in enumerate(table.names) if other == name]
    return exact or [i for i, other in enumerate(table.names) if folded(other) == folded(name)]


def reference(table: Table, column: int) -> str:
    """Return what a user writes in a key to mean this column: its header, or its number if that is ambiguous."""
    name = table.names[column]
    is_enough = bool(name) and find_all(table, name) == [column]
    return name if is_enough or not _takes_numbers(table) else str(column)


def by_number(table: Table, located: Mapping[str, int], renamed: Renamed) -> list[str]:
    """Say which columns were read for those that the user gave as numbers."""
    numbered = [name for name in located if _is_number(renamed.get(name) or "") and _takes_numbers(table)]
    return [f"{name} is {table.label(located[name])}" for name in numbered]


def locate(table: Table, signals: Sequence[str], keys: LogKeys) -> dict[str, int]:
    """Find the column of each signal, of `t` unless rows are counted, and of the optional ones that are there."""
    needs_no_time = keys.new_episode == "every_row"
    renamed = keys.columns | {"t": None} if needs_no_time else keys.columns
    has_dt = needs_no_time or keys.dt is not None
    found = {}
    problems = []
    missing = []
    for name in dict.fromkeys([*renamed, *signals, *OPTIONAL]):
        header = renamed.get(name, None if name == "t" else name)
        columns = [] if header is None else find_all(table, header)
        is_used = name in (*signals, *OPTIONAL, "t")
        if len(columns) == 1 and is_used:
            found[name] = columns[0]
        elif columns and is_used:
            fix = "give the number of one" if _takes_numbers(table) else "rename all but one"
            problems.append(f"has {len(columns)} columns called {header!r}; {fix}.")
        elif not columns and header is not None and name in renamed:
            problems.append(f"has no column {header!r} for columns.{name}. {hint(table, header)}")
        elif not columns and name in signals and name != "t":
            missing.append(name)
    if missing:
        hints = " ".join(dict.fromkeys(hint(table, name) for name in missing))
        problems.append(f"{NO_SIGNAL} {' or '.join(map(repr, missing))}, which a spec or key uses. {hints}")
    if not renamed.get("t"):
        taken = found.get("T") if "T" in signals else None
        options = time_options(["" if index == taken else name for index, name in enumerate(table.names)])
        if not has_dt and len(options) == 1:
            found["t"] = options[0]
        elif not has_dt or (options and "t" not in renamed):
            problems.insert(0, _time_problem(table, options, has_dt))
    if problems:
        raise UnsettledError(f"{table.path} " + " It ".join(problems))
    return found


def hint(table: Table, name: str) -> str:
    if not table.has_header:
        return f"It has no header, so its columns go by number, from 0 to {len(table.names) - 1}."
    return suggestion(name, filter(None, table.names))


def _time_problem(table: Table, options: list[int], has_dt: bool) -> str:
    shown = ", ".join(table.names[i] for i in options or range(len(table.names)))[:200]
    if has_dt:
        return (
            f"has a time column ({shown}) as well as dt; leave dt out, or set columns.t=null to count the rows, or "
            f"'columns.t={reference(table, options[0])}' if it numbers the steps."
        )
    if options:
        return f"has several time columns ({shown}); say which holds the time with columns.t=NAME."
    names = f" ({shown})" if table.has_header else ""
    return (
        f"has no column named t, time or timestamp{names}; set columns.t=NAME, or dt if the rows are evenly spaced. "
        "A table with a row for each episode is for `stlrisk compare`."
    )


def lookalike(table: Table, role: str, located: Mapping[str, int], renamed: Renamed) -> int | None:
    """Find an unused column whose name is another word for episode or controller, unless that role is settled."""
    if role in located or role in renamed:
        return None
    unused = (index for index in range(len(table.names)) if index not in located.values())
    return next((index for index in unused if _ALIASES[role].fullmatch(folded(table.names[index]))), None)


def possible_counter(table: Table, located: Mapping[str, int], renamed: Renamed) -> int | None:
    """For a log whose rows are counted, find the unused column that is likeliest to be a step number or a clock."""
    if "t" in located or "t" in renamed:
        return None
    clocks = [index for index, name in enumerate(table.names) if re.search("time|stamp|clock", folded(name))]
    unused = [index for index in range(len(table.names)) if index not in located.values()]
    first = unused[:1] if table.has_order else []
    return next((index for index in [step_column(table), *clocks, *first] if index in unused), None)


def name_and_value(table: Table, item: str) -> tuple[str, str | None] | None:
    """Read an item of `crash_if` as NAME or NAME:VALUE, whichever names a column. None if neither does."""
    readings = [(item, None), *pairs_in(item)]
    return next(((name, value) for name, value in readings if find_all(table, name)), None)
