"""Dates and clock times as nanoseconds."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stlrisk.risk.arrays import Ints

from .table import DateOrder

Parser = Callable[[Any], Ints]
"""Reads an Arrow array of text. It raises ValueError if any cell does not fit."""

_START = re.compile(r"\d+[-/:]\d|\d+\.\d+\.\d|\d+[- ][A-Za-z]{3}[- ]\d")
_CLOCK = re.compile(r"\d+:\d\d:\d\d([.,]\d+)?")
_ZONE = re.compile(r":\d\d(?:[.,]\d+)?\s?(Z|[-+]\d\d(:?\d\d)?)$")
_YEAR_FIRST = re.compile(r"\d{4}([/.])\d\d?\1\d\d?")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}")
_MONTH_NAME = re.compile(r"\d\d?([- ])[A-Za-z]{3}\1\d{4}")
_MONTHS = 12


def is_date(text: str) -> bool:
    return bool(_START.match(text))


def orders_that_fit(array: Any) -> list[DateOrder]:
    """For dates with the year last, which orders of day and month they allow. Empty for other dates."""
    if not _YEAR_LAST.match(array[0].as_py()):
        return []
    fields = pc.extract_regex(array, r"^(?P<first>\d\d?)\D(?P<second>\d\d?)\D").drop_null()
    if pc.max(fields.field("first").cast(pa.int64())).as_py() > _MONTHS:
        return ["dmy"]
    if pc.max(fields.field("second").cast(pa.int64())).as_py() > _MONTHS:
        return ["mdy"]
    return ["dmy", "mdy"]


def parser_for(first: str, order: DateOrder | None) -> Parser:
    """Reads dates that are written as `first` is."""
    if _CLOCK.fullmatch(first):
        return _clock_times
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


def _with_points(array: Any) -> Any:
    return pc.replace_substring(array, ",", ".")


def _clock_times(array: Any) -> Ints:
    clock = pd.to_timedelta(_with_points(array).to_pandas()).to_numpy("timedelta64[ns]").view(np.int64)
    if (clock < 0).any() or np.ptp(clock) > 23 * 3600 * 10**9:  # it may have passed midnight
        raise ValueError
    return np.asarray(clock)


def _clock_form(clock: str) -> str:
    """The format of what follows a date, once `_in_form` has filled in its seconds."""
    if not clock:
        return ""
    if clock.upper().endswith(("AM", "PM")):
        return " %I:%M:%S.%f%p"
    return " %H:%M:%S.%f%z" if _ZONE.search(clock) else " %H:%M:%S.%f"


def _in_form(array: Any, form: str) -> Ints:
    for pattern, replacement in (
        (r"(?:,? +|T)(\d\d?:\d\d)", r" \1"),
        (r"( \d\d?:\d\d)($|[^:])", r"\1:00\2"),
        (r"( \d\d?:\d\d:\d\d)($|[^.,])", r"\1.0\2"),
        (r"(:\d\d)[.,](\d+) ?", r"\1.\2"),
    ):
        array = pc.replace_substring_regex(array, pattern, replacement, max_replacements=1)
    if not pc.all(pc.match_substring_regex(array, r"^\d")).as_py():  # pandas would read "now" and "NaT"
        raise ValueError
    stamps = pd.to_datetime(array.to_pandas(), format=form, utc=True)
    return np.asarray(stamps.dt.as_unit("ns").astype("int64"))
