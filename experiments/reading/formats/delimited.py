"""CSV and its relatives, with any title above the header and blank rows anywhere."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ... import user_files
from ...errors import InputError
from ...settings.log_keys import LogKeys
from ..rows.times import time_unit_named
from ..table import Chunk, Table

_HEAD_LINES = 200
DELIMITERS = "\t;,| "
_BLANK = ' \t\u00a0\x1a"'
_EXCEL_ERROR = r"[A-Z/0]+[!?]|N/?[A-Z]\b"  # after a #, as in #DIV/0! and #N/A
_COMMENT = re.compile(rf"^(?:#|%|//)(?!\d|{_EXCEL_ERROR}).*", re.MULTILINE)
_LINES_SAMPLED = 21
_NUMBER = re.compile(r"\s*[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_OTHER_VALUE = re.compile(
    r"[-+]?(nan|inf|infinity)|true|false|\d+[-/:.]\w+[-/:.]\d[\w\s:.,+-]*|[\d.]+ sec", re.IGNORECASE
)
_DIGIT = re.compile(r"[-+]?\d")
_BRACKETED = re.compile(r"\[[^\]]*\]|\([^)]*\)")
_UNIT = re.compile(r"(m|mm|cm|km|ft|rad|deg)(/(s|h)(\^?2)?)?|kph|mph")

IsHeader = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Expected:
    """What is known of the header before the file is seen."""

    is_header: IsHeader
    may_be_header: IsHeader = lambda _: False  # asked if no line `is_header`
    keys: LogKeys = field(default_factory=LogKeys)
    numbers_may_be_names: bool = True
    delimiters: str = DELIMITERS


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    names: list[str]  # all empty if there is no header
    body: int  # the first line below the header, counted from 0
    units: Sequence[str] = ()


class _Line(NamedTuple):
    number: int
    text: str


def open_text(path: Path, read_blocks: Callable[[], Iterator[str]], expected: Expected, notes: list[str]) -> Table:
    """Open a table of delimited text. Each call of `read_blocks` gives the whole text, in pieces."""
    pieces = read_blocks()
    head = next(pieces, "")
    if "\0" in head[:4096] or head.startswith("PK\x03\x04"):
        raise InputError(
            f"{path} is not a text file; save it as CSV, Parquet or .xlsx, or give it the suffix of its format"
        )
    layout = _find_layout(path, head.split("\n", _HEAD_LINES)[:_HEAD_LINES], expected)
    body = "".join(head.split("\n", layout.body)[layout.body :])
    if layout.units:
        units = ", ".join(filter(None, layout.units))[:100]
        notes.append(f"The row below the header was taken as units ({units}). Only the time is converted.")
    if not any(layout.names):
        notes.append(f"With no header, row {layout.body + 1} was taken as the first sample.")

    is_large = next(pieces, None) is not None

    def chunks(wanted: Sequence[int], texts: Iterable[str]) -> Iterator[Chunk]:
        first = layout.body + 1
        for block in _whole_lines(path, texts):
            rows = range(first, first + block.count("\n"))
            yield _parse(path, _without_comments(block, layout.delimiter, notes), rows, layout, wanted)
            first = rows.stop

    def read(wanted: Sequence[int], enough: int | None) -> Iterator[Chunk]:
        if enough:
            lines = body.split("\n", enough)
            start = "\n".join(lines[:-1] if is_large or len(lines) > enough else lines)  # a large file's last is cut
            return chunks(wanted, [body if start.count('"') % 2 else start])
        if is_large:
            return _read_ahead(chunks(wanted, chain([body], islice(read_blocks(), 1, None))))
        return chunks(wanted, [body])

    return Table(path, layout.names, read, layout.delimiter, layout.units)


def _read_ahead(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Parse the next chunk in a thread while the caller converts this one."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, chunks, None)
        while chunk := coming.result():
            coming = pool.submit(next, chunks, None)
            yield chunk


def _without_comments(block: str, delimiter: str, notes: list[str]) -> str:
    """Turn comments into blank lines, so that the rows keep their numbers."""
    if not any(mark[0] in block and mark in block for mark in ("#", "%", "//")):  # one character is found fastest
        return block
    bare = _COMMENT.sub(lambda line: "" if _is_comment(line[0], delimiter) else line[0], block)
    if len(bare) < len(block):
        notes.append("Comment lines among the rows were skipped.")
    return bare


def _whole_lines(path: Path, pieces: Iterable[str]) -> Iterator[str]:
    """Cut the text again, so that each piece ends with a whole line and outside quotes."""
    rest = ""
    for piece in pieces:
        rest += piece
        cut = rest.rfind("\n") + 1
        if '"' in rest and rest.count('"', 0, cut) % 2 and len(rest) <= 2 * user_files.BLOCK:
            cut = rest.rfind("\n", 0, rest.rfind('"', 0, cut)) + 1
            if rest.count('"', 0, cut) % 2:
                cut = 0
        if cut:
            yield rest[:cut]
            rest = rest[cut:]
        if len(rest) > 3 * user_files.BLOCK:
            raise InputError(f"{path} has a line of over {3 * user_files.BLOCK >> 20} MB; it is not a table")
    if rest:
        yield rest if rest.endswith("\n") else rest + "\n"


def _arrow(block: str, delimiter: str, width: int, wanted: Sequence[int]) -> dict[int, Any]:
    table = arrow_csv.read_csv(
        pa.BufferReader(block.encode()),
        arrow_csv.ReadOptions(column_names=[str(i) for i in range(width)], use_threads=len(block) > 1 << 20),
        arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values='"' in block),
        arrow_csv.ConvertOptions(
            column_types={str(i): pa.string() for i in wanted},
            include_columns=[str(i) for i in wanted],
            check_utf8=False,
        ),
    )
    columns = {i: table[str(i)].combine_chunks() for i in wanted}
    padded = not block.isascii() or any(space in block for space in {" ", "\t"} - {delimiter})
    return {i: pc.utf8_trim_whitespace(cells) for i, cells in columns.items()} if padded else columns


def _parse(path: Path, block: str, rows: range, layout: _Layout, wanted: Sequence[int]) -> Chunk:
    """Parse a regular block with Arrow. One with quirks is read row by row, which also finds the row of any fault."""
    delimiter, width = layout.delimiter, len(layout.names)
    if delimiter != " " and ' "' not in block:
        with suppress(pa.ArrowInvalid):
            columns = _arrow(block, delimiter, width, wanted)
            if len(columns[wanted[0]]) == len(rows):
                empty = np.flatnonzero(np.asarray(pc.binary_length(columns[wanted[0]])) == 0)
                if not empty.size:
                    return Chunk(columns, rows)
                lines = block.split("\n")
                keep = np.ones(len(rows), bool)
                keep[empty] = [bool(lines[i].strip(_BLANK + delimiter)) for i in empty]
                return Chunk(columns, np.arange(rows.start, rows.stop)).only(keep)
    return _row_by_row(path, block, rows.start, delimiter, width, wanted)


def _row_by_row(path: Path, block: str, first: int, delimiter: str, width: int, wanted: Sequence[int]) -> Chunk:
    reader = csv.reader(io.StringIO(block), delimiter=delimiter, skipinitialspace=True)
    kept: dict[int, list[str]] = {i: [] for i in wanted}
    rows = []
    row = first
    try:
        for cells in reader:
            if "".join(cells).strip(_BLANK):
                if len(cells) < width or "".join(cells[width:]).strip():
                    raise InputError(
                        f"{path}, row {row}: {len(cells)} cell(s) where the header has {width}; repair or remove it"
                    )
                if first + reader.line_num > row + 1 and "".join(cells).count(delimiter) >= width - 1:
                    raise csv.Error  # a quote has swallowed whole rows
                rows.append(row)
                for i, column in kept.items():
                    column.append(cells[i].strip())
            row = first + reader.line_num
    except csv.Error:
        raise InputError(f"{path}, row {row}: a quote is never closed, or the file is damaged; repair it") from None
    return Chunk({i: pa.array(column, pa.string()) for i, column in kept.items()}, np.array(rows, np.int64))


def split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    """Whether it is a number, a truth value or a date."""
    return bool(_NUMBER.fullmatch(cell) or _OTHER_VALUE.fullmatch(cell))


def _is_comment(line: str, delimiter: str) -> bool:
    """Whether a line is a comment. One with values in it may be a row whose label starts with #, and so is not."""
    if not _COMMENT.match(line) or line.count('"') % 2:
        return False
    if delimiter == " " and line.split()[0] in ("#", "%", "//"):
        return not all(map(_is_value, line.split()[1:])) or len(line.split()) == 1
    return not any(map(_is_value, split(line, delimiter)[1:]))


def has_rows(lines: list[str]) -> bool:
    """Whether these lines may be a table's, and not prose."""
    rows = (split(line, delimiter) for line in lines for delimiter in DELIMITERS)
    return any(sum(map(_is_value, cells)) >= max(2, len(cells) / 3) for cells in rows)


def _find_layout(path: Path, head: list[str], expected: Expected) -> _Layout:
    """Find the layout from a file's first lines: by a header with the expected names, or else by their shape."""
    lines = [_Line(number, text) for number, text in enumerate(head) if text.strip(_BLANK + DELIMITERS)]
    if not lines:
        raise InputError(f"{path} is empty")
    layout = None if expected.keys.header is False else _by_names(lines, expected)
    layout = layout or _by_shape(path, lines, expected)
    if not layout.names:
        raise InputError(f"{path} does not start like a table; check that it is the right file")
    return _with_units(layout, lines) if any(layout.names) else layout


def _names(line: str, delimiter: str) -> list[str]:
    return split(re.sub(r"^% ", "", line.lstrip("# ")), delimiter)


def _is_data(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and all(_NUMBER.fullmatch(cell) or not cell for cell in cells) and any(cells)


def _is_units(cells: Sequence[str]) -> bool:
    has_unit = any(_BRACKETED.fullmatch(cell) or _UNIT.fullmatch(cell) or time_unit_named(cell) for cell in cells)
    return has_unit and not any(map(_is_value, cells))


def _with_units(layout: _Layout, lines: list[_Line]) -> _Layout:
    for line in lines:
        if line.number < layout.body:
            continue
        cells = _names(line.text, layout.delimiter)
        if len(cells) == len(layout.names) and _is_units(cells):
            return replace(layout, body=line.number + 1, units=cells)
        if not _is_comment(line.text, layout.delimiter):
            break
    return layout


def _by_names(lines: list[_Line], expected: Expected) -> _Layout | None:
    sure, possible = _find_header(lines, expected.is_header, expected.delimiters)
    if sure:
        return sure
    delimiter, width = _shape(lines, expected.delimiters)
    if possible and (possible.delimiter, len(possible.names)) == (delimiter, width):
        return possible

    def is_other_header(names: list[str]) -> bool:
        return len(names) == width and expected.may_be_header(names) and not any(map(_is_value, names))

    other, _ = _find_header(lines, is_other_header, delimiter)
    if other or not possible:
        return other
    is_prose = possible.delimiter == " " != delimiter and width > 1
    return None if is_prose else possible


def _find_header(lines: list[_Line], is_header: IsHeader, delimiters: str) -> tuple[_Layout | None, _Layout | None]:
    """Return the header that has a row right below it, and the first line that only looks like one, as a title may."""
    possible = None
    for line, below in zip(lines, [*(line.text for line in lines[1:]), ""], strict=True):
        for delimiter in delimiters:
            names = _names(line.text, delimiter)
            if len(names) < 2 or not is_header(names) or (delimiter == " " and _has_spaces_in_names(line.text, below)):
                continue
            layout = _Layout(delimiter, names, line.number + 1)
            first = split(below, delimiter)
            is_row = any(character.isdigit() for character in below) or _is_units(first)
            if len(first) == len(names) and not is_header(first) and is_row:
                return layout, possible
            possible = possible or layout
        if possible and any(_is_data(split(line.text, delimiter)) for delimiter in delimiters):
            break
    return None, possible


def _has_spaces_in_names(header: str, row: str) -> bool:
    """Whether another delimiter than the space splits the header and the row below into as many cells."""
    bare = _BRACKETED.sub("", header)
    return any(len(split(bare, other)) == len(split(row, other)) > 1 for other in DELIMITERS.strip(" "))


def _shape(lines: list[_Line], delimiters: str) -> tuple[str, int]:
    """Return the delimiter that splits the last lines into the most values, and their usual number of cells.

    One that also splits a line of names into as many comes first, since text cells hold spaces and commas of their own.
    """
    texts = [line.text for line in lines if not _COMMENT.match(line.text)] or [lines[-1].text]
    sample = texts[len(texts) // 2 :][-_LINES_SAMPLED:]
    shares = {}
    for delimiter in delimiters:
        rows = [split(text, delimiter) for text in sample]
        width = mode(map(len, reversed(rows)))
        cells = [cell for row in rows for cell in row if cell]
        if width > 1:
            share = sum(map(_is_value, cells)) / max(1, len(cells))
            above = (split(text, delimiter) for text in texts[:_LINES_SAMPLED])
            has_names = any(
                len(row) == width and not any(map(_DIGIT.match, row)) and not any(map(_is_value, row)) for row in above
            )
            shares[delimiter, width] = has_names and share > 0 and delimiter != " ", share
    return max(shares, key=shares.__getitem__, default=(delimiters[0], 1))


def _by_shape(path: Path, lines: list[_Line], expected: Expected) -> _Layout:
    delimiter, width = _shape(lines, expected.delimiters)
    start = next((i for i, line in enumerate(lines) if _is_row(line.text, delimiter, width)), None)
    if start is None:
        return _Layout(delimiter, _names(lines[0].text, delimiter), lines[0].number + 1)
    may_be_one_column = (delimiter, width) == (",", 2) and '"' not in lines[start].text
    if may_be_one_column and expected.keys.decimal == ",":
        return _by_shape(path, lines, replace(expected, delimiters="\t"))
    above = [_Layout(delimiter, _names(line.text, delimiter), line.number + 1) for line in reversed(lines[:start])]
    above.sort(key=lambda layout: not expected.may_be_header(layout.names))
    for layout in [] if expected.keys.header is False else above:
        is_title = width > 1 and not any(layout.names[1:])
        if len(layout.names) == width and not is_title and not _is_units(layout.names):
            return layout
        if may_be_one_column and len(layout.names) == 1 and expected.may_be_header(layout.names):
            return replace(layout, delimiter="\t")
    first = split(lines[start].text, delimiter)
    second = split(lines[start + 1].text, delimiter) if start + 1 < len(lines) else []
    has_header = _is_first_a_header(first, second, expected) if expected.keys.header is None else expected.keys.header
    if has_header is None:
        raise InputError(
            f"{path}, row {lines[start].number + 1} could be the header or the first sample; set header=true or "
            "header=false"
        )
    if has_header:
        return _Layout(delimiter, first, lines[start].number + 1)
    return _Layout(delimiter, [""] * len(first), lines[start].number)


def _is_row(line: str, delimiter: str, width: int) -> bool:
    cells = split(line, delimiter)
    if line.startswith(("# ", "% ", "// ")) or _is_comment(line, delimiter):
        return False
    return _is_data(cells) or (len(cells) == width and any(map(_is_value, cells)))


def _is_first_a_header(first: list[str], second: list[str], expected: Expected) -> bool | None:
    """Whether a first row with numbers is a header, as pandas may write one. None if it could be a sample too."""
    if not expected.numbers_may_be_names:
        return not all(_is_value(cell) or not cell for cell in first)
    counts = [[str(number) for number in range(start, start + len(first))] for start in (0, 1)]
    if len(first) > 1 and first == ["", *counts[0][:-1]]:
        return True
    pairs = list(zip(first, second, strict=False))
    has_word_over_value = any(cell and not _is_value(cell) and _is_value(below) for cell, below in pairs)
    named = {header for header in expected.keys.columns.values() if header}
    time = expected.keys.columns.get("t")
    has_the_names = bool(time) and named <= set(first) and len(set(first)) == len(first)
    if not (has_the_names or has_word_over_value or first in counts):
        return False
    for cell, below in pairs:
        is_time = has_the_names and cell == time and cell.isdecimal() and re.fullmatch(r"\d+\.?\d*", below)
        if is_time and float(below) <= float(cell) and first != second:
            return True  # as a sample it would not come before the next one
    return None
