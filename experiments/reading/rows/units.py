"""The unit that a time column's header gives."""

import re
from typing import NamedTuple

from ...settings.log_keys import TimeUnit
from ..table import Table

NANOSECONDS: dict[TimeUnit, int] = {
    "ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9, "d": 86400 * 10**9,
}  # fmt: skip
WORDS: dict[TimeUnit, str] = {
    "ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours",
    "d": "days",
}  # fmt: skip
_SECOND = "[-_ ]?s(ec(ond)?s?)?"
_SPELLINGS: dict[TimeUnit, str] = {
    "ns": f"n(ano)?{_SECOND}|nano",
    "us": f"(u|\u03bc|mu|micro){_SECOND}|micro",
    "ms": f"m(illi)?{_SECOND}|milli",
    "s": "s(ec(ond)?s?)?",
    "min": "min(ute)?s?",
    "h": "h((ou)?rs?)?",
    "d": "days?",
}
_NOT_TIME = re.compile(r"(tick|frame|sample|cycle|count)s?|steps?|index|idx|[cdp]s(ec)?|\d+[mun]?s(ec)?")
_BRACKETED = re.compile(r"[(\[{<]\s*(?:in\s+)?([^)\]}>]*?)\s*[)\]}>]\s*$")


class Header(NamedTuple):
    stem: str  # the name without its unit
    unit: TimeUnit | None = None
    unknown: str | None = None  # what stands where a unit would, but is none that we know


def time_unit_named(word: str) -> TimeUnit | None:
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word.casefold())), None)


def stated_unit(table: Table, column: int) -> Header:
    """Read a time column's unit from its header and any row of units. If they disagree, its unit is unknown."""
    name = table.names[column]
    if name == "%time" and any(re.match(r"field($|[.\d])", other) for other in table.names):
        return Header("time", "ns")  # from rostopic echo -p
    header = read_header(name)
    below = table.units[column].strip("[]() ") if table.units else ""
    if not below:
        return header
    unit = time_unit_named(below)
    if unit is None or header.unknown is not None or header.unit not in (None, unit):
        return Header(header.stem, None, below)
    return Header(header.stem, unit)


def read_header(name: str) -> Header:
    """Split a header into its name and unit, as in `Time [msec]`, `t/ms`, `time_us`, `timeMillis` or `micros`."""
    if bracketed := _BRACKETED.search(name):
        unit = time_unit_named(bracketed[1])
        return Header(name[: bracketed.start()].strip(" _").casefold(), unit, None if unit else bracketed[1])
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold()
    joined = re.sub(r"(milli|micro|nano)[-_ ]+(?=s)", r"\1", spaced)
    words = re.findall(r"[^\W_]+", re.sub(r"^(time(?:stamp)?)([mun]s|[mun]?sec|milli|micro|nano)", r"\1 \2", joined))
    units = {unit for word in words if (unit := time_unit_named(word))}
    stem = "".join(word for word in words if not time_unit_named(word) and word != "in")
    foreign = [word for word in words if _NOT_TIME.fullmatch(word)]
    if len(units) > 1 or (foreign and (not units or foreign[-1] == words[-1])):
        return Header(stem, None, name)
    return Header(stem, next(iter(units), None))
