"""Converts cells to numbers, times and labels. Anything doubtful is refused with its row."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stlrisk.risk.arrays import Floats, Ints
from stlrisk.risk.stl.monitoring.continuous import nanoseconds

from ...errors import InputError
from ...settings.log_keys import LogKeys, TimeUnit, pairs_in
from ...shared.logs import ASSUMED_SECONDS
from ..table import Chunk, Table, UnsettledError
from .times import NANOSECONDS, WORDS, is_date, is_minutes_or_hours, orders_that_fit, parser_for, stated_unit

_GROUPED = {",": r"^[-+]?\d{1,3}(\.\d{3})+,\d*$", ".": r"^[-+]?\d{1,3}(,\d{3})+\.\d*$"}
_MAYBE_THOUSANDS = r"^[-+]?[1-9]\d{0,2}(,\d{3})+$"
_TIME_FIX = "write seconds, or ISO dates such as 2024-01-31T12:00:00.5, or set dt and columns.t=null to count rows"


def is_text(array: Any) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def decoded(array: Any) -> Any:
    """Turn categories and bytes into plain text, and half-precision numbers into single."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_binary(array.type) or pa.types.is_string_view(array.type):
        array = array.cast(pa.string(), safe=False)
    return array.cast(pa.float32()) if pa.types.is_float16(array.type) else array


def is_empty(array: Any) -> Any:
    """Mark the cells with nothing in them. A NaN is not empty."""
    return pc.or_kleene(pc.is_null(array), pc.equal(array, "")) if is_text(array) else pc.is_null(array)


def _may_be_serial_dates(numbers: Floats) -> bool:
    """Whether these are days from 1900 to about now, in steps that as seconds would mean over 10 kHz."""
    if len(numbers) < 2 or not 36_000 < numbers.min() <= numbers.max() < 55_000:
        return False
    return bool(0 < np.median(np.abs(np.diff(numbers))) < 9e-5)


@lru_cache(maxsize=1 << 16)
def _label(cell: str) -> str:
    """Read a spreadsheet's 7.0 as the label 7. Cached, since each chunk of a shuffled log has every label."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell.strip())


def _first(mask: Any) -> int | None:
    return int(pc.index(mask, True).as_py()) if mask.true_count else None


def _first_failure(array: Any, convert: Callable[[Any], object]) -> int:
    """Find the first cell on which `convert` raises, by bisection."""
    low, high = 0, len(array)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            convert(array[low:middle])
            low = middle
        except ValueError:
            high = middle
    return low


def _has_decimal_comma(array: Any) -> bool:
    """Whether some cell has a comma that cannot be a thousands separator."""
    ends_in_comma_part = pc.match_substring_regex(array, r",\d*([eE][-+]?\d+)?$")
    return bool(pc.and_not(ends_in_comma_part, pc.match_substring_regex(array, _MAYBE_THOUSANDS)).true_count)


def step_times(steps: Floats, dt: float) -> Ints:
    seconds = steps * dt
    if not np.abs(seconds).max() < 9e9:
        raise InputError(f"dt={dt:g} makes times of over 9e9 s; dt is the seconds from one step to the next")
    return nanoseconds(seconds)


class Cells:
    """Converts one file's columns, and remembers its decimal mark."""

    def __init__(self, table: Table, keys: LogKeys) -> None:
        self._table = table
        self._keys = keys
        self.clock = "dates or clock times"  # how the times were read, in words
        self._mark: str | None = keys.decimal
        self._doubts: dict[str, InputError | None] = {}  # by subject; None once some cell has settled it
        self._has_dates: bool | None = None
        self._date_order = keys.date_order
        self._new_labels = {old: new for item in keys.relabel for old, new in pairs_in(item)}

    def _fault(
        self, chunk: Chunk, column: int, index: int, problem: str, kind: type[InputError] = InputError
    ) -> InputError:
        name = self._table.names[column] or self._table.label(column)
        cell = chunk.columns[column][index].as_py()
        shown = "" if cell in ("", None) else f" {str(cell)[:40]!r}"
        return kind(f"{self._table.path}, row {chunk.rows[index]}: {name}{shown} {problem}")

    def _filled(self, chunk: Chunk, column: int) -> Any:
        array = decoded(chunk.columns[column])
        empty = is_empty(array) if is_text(array) else pc.is_null(array, nan_is_null=True)
        if (index := _first(empty)) is not None:
            raise self._fault(chunk, column, index, "is empty or NaN; fill it in or remove the row", UnsettledError)
        return array

    def numbers(self, chunk: Chunk, column: int) -> Floats:
        array = self._filled(chunk, column)
        if is_text(array):
            array = self._with_points(chunk, column, array)
        try:
            values = array.cast(pa.float64(), safe=False)
        except pa.ArrowNotImplementedError:
            raise self._fault(chunk, column, 0, "is not a number") from None
        except pa.ArrowInvalid:
            array = pc.replace_substring(pc.utf8_lower(array), "\u2212", "-")
            for word, digit in (("true", "1"), ("false", "0"), ("yes", "1"), ("no", "0")):
                array = pc.if_else(pc.equal(array, word), digit, array)
            try:
                values = array.cast(pa.float64())
            except pa.ArrowInvalid:
                index = _first_failure(array, lambda part: part.cast(pa.float64()))
                raise self._fault(chunk, column, index, "is not a number; correct it or remove the row") from None
        numbers: Floats = values.to_numpy(zero_copy_only=False)
        if np.isnan(numbers).any():
            raise self._fault(chunk, column, int(np.isnan(numbers).argmax()), "is NaN; fill it in or remove the row")
        return numbers

    def _with_points(self, chunk: Chunk, column: int, array: Any) -> Any:
        """Rewrite numbers with a decimal point and no thousands separators. A file has one mark throughout."""
        data = array.buffers()[2].to_pybytes() if len(array) else b""
        present = [mark for mark in ",." if mark.encode() in data]
        if self._mark is None and present:
            has_point = present == ["."] or (
                pc.match_substring(array, ".").true_count and not _has_decimal_comma(array)
            )
            self._mark = "." if has_point else ","
            if self._mark == "," and self._table.delimiter != ";":
                problem = "could have a decimal comma or a thousands separator; set decimal=, or decimal=."
                self._doubts["comma"] = self._fault(chunk, column, _first(pc.match_substring(array, ",")) or 0, problem)
        if self._mark is None or not present:
            return array
        other = "." if self._mark == "," else ","
        if self._doubts.get("comma") and "," in present and _has_decimal_comma(array):
            self._doubts["comma"] = None
        if other in present:
            stray = pc.and_not(pc.match_substring(array, other), pc.match_substring_regex(array, _GROUPED[self._mark]))
            if self._keys.decimal:  # the user has settled what 1,234 means
                thousands = _MAYBE_THOUSANDS.replace("(,", f"([{other}]")
                stray = pc.and_not(stray, pc.match_substring_regex(array, thousands))
            if (index := _first(stray)) is not None:
                problem = f"does not fit the file's decimal mark {self._mark!r}; use one mark, or set `decimal`"
                raise self._fault(chunk, column, index, problem)
            array = pc.replace_substring(array, other, "")
        return pc.replace_substring(array, ",", ".") if self._mark == "," else array

    def finish(self) -> None:
        """Refuse a file whose commas were never shown to be decimal, or whose times could be read two ways."""
        for doubt in filter(None, self._doubts.values()):
            raise doubt

    def samples(self, chunk: Chunk, column: int) -> Floats:
        """Read numbers, with NaN for each empty cell. A NaN that was written is still refused."""
        is_filled = ~np.asarray(is_empty(chunk.columns[column]))
        values = np.full(len(is_filled), np.nan)
        if is_filled.any():
            filled = Chunk({column: chunk.columns[column]}, chunk.rows).only(is_filled)
            values[is_filled] = self.numbers(filled, column)
        return values

    def times(self, chunk: Chunk, column: int) -> Ints:
        """Read times as nanoseconds, from any origin."""
        array = self._filled(chunk, column)
        if self._keys.dt is not None:
            return self._steps(chunk, column, self._keys.dt)
        if self._has_dates is None:
            self._has_dates = is_text(array) and is_date(array[0].as_py())
        if self._has_dates:
            return self._parse_dates(chunk, column, array)
        if pa.types.is_timestamp(array.type) or pa.types.is_duration(array.type):
            return np.asarray(array.cast(pa.int64()), np.int64) * NANOSECONDS[array.type.unit]
        if is_text(array) and array[0].as_py().endswith(" sec"):  # as MATLAB writes a timetable
            if (index := _first(pc.invert(pc.ends_with(array, " sec")))) is not None:
                raise self._fault(chunk, column, index, "is not a time like the others; write them all in seconds")
            self.clock = "seconds, as the cells say"
            chunk = Chunk({column: pc.utf8_slice_codeunits(array, 0, -len(" sec"))}, chunk.rows)
            per_unit = NANOSECONDS["s"]
        else:
            per_unit = NANOSECONDS[self._unit(column)]
        numbers = self.numbers(chunk, column)
        if self.clock == ASSUMED_SECONDS and _may_be_serial_dates(numbers):
            problem = "may be a spreadsheet's date, in days; set time_unit=d, or time_unit=s if it is seconds"
            raise self._fault(chunk, column, 0, problem)
        seconds = numbers / (10**9 // per_unit) if per_unit <= 10**9 else numbers * (per_unit // 10**9)
        if not (small := np.abs(seconds) < 9e9).all():
            problem = "is too large for seconds; set time_unit=ms, us or ns"
            raise self._fault(chunk, column, int(small.argmin()), problem, UnsettledError)
        return nanoseconds(seconds)

    def _steps(self, chunk: Chunk, column: int, dt: float) -> Ints:
        steps = self.numbers(chunk, column)
        if not (whole := steps == np.rint(steps)).all():
            problem = "is not a step number, as it must be with dt; leave dt out if it is a time"
            raise self._fault(chunk, column, int(whole.argmin()), problem)
        self.clock = f"the step numbers in {self._table.label(column)} times dt={dt:g} s"
        return step_times(steps, dt)

    def _unit(self, column: int) -> TimeUnit:
        name = self._table.names[column]
        header = stated_unit(self._table, column)
        if given := self._keys.time_unit:
            despite = f", though {name!r} says {WORDS[header.unit]}" if header.unit not in (None, given) else ""
            self.clock = f"{WORDS[given]}, as time_unit says{despite}"
            return given
        if header.unknown is not None:
            raise UnsettledError(
                f"{self._table.path}: the unit of the time column {name!r} is unclear, or not one that we know; set "
                f"time_unit to one of {', '.join(NANOSECONDS)}, or convert the column"
            )
        self.clock = f"{WORDS[header.unit]}, as the header says" if header.unit else ASSUMED_SECONDS
        return header.unit or "s"

    def _parse_dates(self, chunk: Chunk, column: int, array: Any) -> Ints:
        if orders := orders_that_fit(array):
            if self._date_order is None and len(orders) > 1:
                problem = "could have the day or the month first; set date_order=dmy or mdy, or write ISO dates"
                raise self._fault(chunk, column, 0, problem, UnsettledError)
            self._date_order = self._date_order or orders[0]
            self.clock = f"dates with the {'day' if self._date_order == 'dmy' else 'month'} first"
        if not is_minutes_or_hours(array) or self._keys.time_unit in ("s", "min"):
            self._doubts["clock"] = None
        elif "clock" not in self._doubts:
            problem = "could be minutes and seconds, or hours and minutes; set time_unit=s or min, for its last part"
            self._doubts["clock"] = self._fault(chunk, column, 0, problem)
        parse = parser_for(array[0].as_py(), self._date_order, self._keys.time_unit == "min")
        try:
            return parse(array)
        except ValueError:
            index = _first_failure(array, parse)
            problem = "is not a time like the others" if index else "is not in a form of time that we know"
            raise self._fault(chunk, column, index, f"{problem}; {_TIME_FIX}") from None

    def labels(self, chunk: Chunk, column: int, known: dict[str, int]) -> np.ndarray:
        """Return each cell's number in `known`, which gains the labels that are new."""
        try:
            encoded = self._filled(chunk, column).dictionary_encode()
        except pa.ArrowNotImplementedError:
            raise self._fault(chunk, column, 0, "is not a name or a number") from None
        texts = (_label(str(label)) for label in encoded.dictionary.to_pylist())
        texts = (self._new_labels.get(text, text) for text in texts)
        codes = np.array([known.setdefault(text, len(known)) for text in texts], np.int32)
        return np.asarray(codes[np.asarray(encoded.indices)])
