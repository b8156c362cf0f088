"""How a log writes its times: the unit that a header gives, and dates and clock times as nanoseconds."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stlrisk.risk.arrays import Ints

from ...settings.log_keys import DateOrder, TimeUnit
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

Parser = Callable[[Any], Ints]
"""Reads an Arrow array of text. It raises ValueError if any cell does not fit."""

_START = re.compile(
    r"\d+[-/:]\d|\d+\.\d+\.\d|\d+[- ][A-Za-z]{3}[- ]\d|\d+ days?,? \d|([A-Za-z]{3},? ){1,2} ?\d\d?,? [\dA-Za-z]"
)
_DAYS = r"(\d+ days?,? )?\d+:\d\d:\d\d([.,]\d+)?"
_TWO_PARTS = r"\d+:[0-5]\d([.,]\d+)?"
_WEEKDAY = r"(?i)^(mon|tue|wed|thu|fri|sat|sun),? "
_CTIME = r"^([A-Za-z]{3}) +(\d\d?) (\d[\d:.,]+) (?:UTC |GMT )?(\d{4})$"
_MONTH_FIRST = r"^([A-Za-z]{3}) +(\d\d?),? (\d{4})"
_ZONE = re.compile(r":\d\d(?:[.,]\d+)?\s?(Z|[-+]\d\d(:?\d\d)?)$")
_YEAR_FIRST = re.compile(r"\d{4}([/.])\d\d?\1\d\d?")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}")
_MONTH_NAME = re.compile(r"\d\d?([- ])[A-Za-z]{3}\1\d{4}")
_MONTHS = 12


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


def is_date(text: str) -> bool:
    return bool(_START.match(text))


def orders_that_fit(array: Any) -> list[DateOrder]:
    """List the orders of day and month that dates with the year last allow. Empty for other dates."""
    if not _YEAR_LAST.match(array[0].as_py()):
        return []
    fields = pc.extract_regex(array, r"^(?P<first>\d\d?)\D(?P<second>\d\d?)\D").drop_null()
    if pc.max(fields.field("first").cast(pa.int64())).as_py() > _MONTHS:
        return ["dmy"]
    if pc.max(fields.field("second").cast(pa.int64())).as_py() > _MONTHS:
        return ["mdy"]
    return ["dmy", "mdy"]


def is_minutes_or_hours(array: Any) -> bool:
    """Whether times such as 12:05 never show a fraction, which would make the last part seconds."""
    return bool(pc.all(pc.match_substring_regex(array, r"^\d+:\d\d$")).as_py())


def parser_for(first: str, order: DateOrder | None, ends_in_minutes: bool = False) -> Parser:
    """Return a parser for dates or clock times that are written like `first`."""
    if re.fullmatch(_TWO_PARTS, first):
        return lambda part: _two_parts(part) * (60 if ends_in_minutes else 1)
    if re.fullmatch(_DAYS, first):
        return _durations
    if first[0].isalpha() and not (plain := _day_first(pa.array([first]))[0].as_py())[0].isalpha():
        parse = parser_for(plain, order)
        return lambda part: parse(_day_first(part))
    if match := _YEAR_FIRST.match(first):
        fields = ["%Y", "%m", "%d"]
    elif match := _MONTH_NAME.match(first):
        fields = ["%d", "%b", "%Y"]
    elif match := _YEAR_LAST.match(first):
        fields = ["%d", "%m", "%Y"] if order == "dmy" else ["%m", "%d", "%Y"]
    else:
        stamp = pa.timestamp("ns", "UTC" if _ZONE.search(first) else None)
        return lambda part: np.asarray(_with_points(part).cast(stamp).cast(pa.int64()))
    form = match[1].join(fields) + _clock_form(first[match.end() :])
    return lambda part: _in_form(part, form)


def _require_form(array: Any, pattern: str) -> None:
    if not pc.all(pc.match_substring_regex(array, f"^{pattern}$")).as_py():
        raise ValueError


def _with_points(array: Any) -> Any:
    return pc.replace_substring(array, ",", ".")


def _day_first(array: Any) -> Any:
    """Rewrite C's `Mon Mar  4 10:00:00 2024` and its relatives, as `4 Mar 2024 10:00:00`."""
    for pattern, replacement in ((_WEEKDAY, ""), (_CTIME, r"\2 \1 \4 \3"), (_MONTH_FIRST, r"\2 \1 \3"), (" GMT$", "")):
        array = pc.replace_substring_regex(array, pattern, replacement, max_replacements=1)
    return array


def _durations(array: Any) -> Ints:
    """Parse clock times, and durations such as `1 days 02:03:04.5`."""
    _require_form(array, _DAYS)
    cells = _with_points(pc.replace_substring(array, ", ", " ")).to_pandas()
    times: Ints = pd.to_timedelta(cells).to_numpy("timedelta64[ns]").view(np.int64)
    has_days = pc.any(pc.match_substring(array, "day")).as_py()
    if not has_days and np.ptp(times) > 23 * 3600 * 10**9:  # a clock that may have passed midnight
        raise ValueError
    return times


def _two_parts(array: Any) -> Ints:
    """Parse minutes and seconds. A spreadsheet leaves out the hour, so a fall of nearly an hour is refused."""
    _require_form(array, _TWO_PARTS)
    parts = np.asarray(pc.split_pattern(_with_points(array), ":").flatten().cast(pa.float64()))
    seconds = 60 * parts[::2] + parts[1::2]
    if (np.diff(seconds) < -59 * 60).any():
        raise ValueError
    return np.asarray(np.rint(seconds * 1e9), np.int64)


def _clock_form(clock: str) -> str:
    """Return the strptime format of the time after a date, with seconds and a fraction even if it has none."""
    if not clock:
        return ""
    if clock.upper().endswith(("AM", "PM")):
        return " %I:%M:%S.%f%p"
    return " %H:%M:%S.%f%z" if _ZONE.search(clock) else " %H:%M:%S.%f"


def _in_form(array: Any, form: str) -> Ints:
    """Parse dates by a strptime format, after filling in any seconds and fraction that they lack."""
    for pattern, replacement in (
        (r"(?:,? +|T)(\d\d?:\d\d)", r" \1"),
        (r"( \d\d?:\d\d)($|[^:])", r"\1:00\2"),
        (r"( \d\d?:\d\d:\d\d)($|[^.,])", r"\1.0\2"),
        (r"(:\d\d)[.,](\d+) ?", r"\1.\2"),
    ):
        array = pc.replace_substring_regex(array, pattern, replacement, max_replacements=1)
    _require_form(array, r"\d.*")  # pandas would read "now" and "NaT"
    stamps = pd.to_datetime(array.to_pandas(), format=form, utc=True)
    return np.asarray(stamps.dt.as_unit("ns").astype("int64"))
