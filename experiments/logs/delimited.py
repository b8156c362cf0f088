"""CSV and its relatives, with any title above the header and blank rows anywhere."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ..errors import InputError
from . import text
from .table import Chunk, Table

_DELIMITERS = "\t;,| "
_HEAD_LINES = 200
_NUMBER = re.compile(r"\s*[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_BLANK = ' \t\u00a0\x1a"'


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _is_data(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and all(_NUMBER.fullmatch(cell) or not cell.strip() for cell in cells) and any(cells)


def _find_header(lines: list[str], is_header: Callable[[list[str]], bool]) -> tuple[int, str, list[str]] | None:
    """The header's line, delimiter and names. A title may pass for a header, but it has no data right below it."""
    filled = [(i, line) for i, line in enumerate(lines) if line.strip(_BLANK + _DELIMITERS)]
    fallback = None
    for (i, line), (_, below) in zip(filled, [*filled[1:], (0, "")], strict=False):
        for delimiter in _DELIMITERS:
            names, first = _cells(line.lstrip("# "), delimiter), _cells(below, delimiter)
            if len(names) > 1 and is_header(names):
                if len(first) == len(names) and not is_header(first) and any(c.isdigit() for c in below):
                    return i, delimiter, names
                fallback = fallback or (i, delimiter, names)
        if fallback and any(_is_data(_cells(line, delimiter)) for delimiter in _DELIMITERS):
            break
    return fallback


def open_delimited(
    path: Path, is_header: Callable[[list[str]], bool], encoding: str | None, notes: list[str], headerless: bool = False
) -> Table:
    """With no line that `is_header`, the names are the first row's, or numbers if `headerless` allows that."""
    pieces = text.blocks(path, encoding, notes)
    head = next(pieces, "")
    if "\0" in head[:4096] or head.startswith("PK\x03\x04"):
        raise InputError(f"{path} is not a text file; save it as CSV, TSV, Parquet or NPZ")
    lines = head.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    found = _find_header(lines, is_header) or _without_header(path, lines, headerless)
    line, delimiter, names = found
    body = "".join(head.split("\n", line + 1)[line + 1 :])

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        first = line + 2
        for block in _whole_lines(path, chain([body], pieces)):
            count = block.count("\n")
            yield _parse(path, block, range(first, first + count), delimiter, len(names), wanted)
            first += count

    def read_ahead(wanted: Sequence[int]) -> Iterator[Chunk]:
        """Parses the next block while the caller converts this one."""
        rest = chunks(wanted)
        with ThreadPoolExecutor(1) as pool:
            chunk = next(rest, None)
            while chunk:
                coming = pool.submit(next, rest, None)
                yield chunk
                chunk = coming.result()

    large = path.stat().st_size > text.BLOCK
    return Table(path, [name.strip() for name in names], read_ahead if large else chunks, delimiter)


def _without_header(path: Path, lines: list[str], headerless: bool) -> tuple[int, str, list[str]]:
    filled = [(i, line) for i, line in enumerate(lines) if line.strip(_BLANK + _DELIMITERS)]
    if not filled:
        raise InputError(f"{path} is empty")
    i, line = next(((i, line) for i, line in filled if any(_is_data(_cells(line, d)) for d in _DELIMITERS)), filled[0])
    delimiter = next((d for d in _DELIMITERS if _is_data(_cells(line, d))), max(_DELIMITERS[:3], key=line.count))
    cells = _cells(line, delimiter)
    above = [(j, _cells(other, delimiter)) for j, other in filled if j < i]
    if above:
        line_above, names = above[-1]
        if len(names) == len(cells) and all(names[1:]):
            return line_above, delimiter, names  # a header, though not the one hoped for
    return (i - 1, delimiter, [""] * len(cells)) if headerless and _is_data(cells) else (i, delimiter, cells)


def _whole_lines(path: Path, pieces: Iterator[str]) -> Iterator[str]:
    """Pieces that end with a line, and not inside quotes."""
    rest = ""
    for piece in pieces:
        rest += piece
        cut = rest.rfind("\n") + 1
        if rest.count('"', 0, cut) % 2 and len(rest) <= 2 * text.BLOCK:
            cut = rest.rfind("\n", 0, rest.rfind('"', 0, cut)) + 1
            if rest.count('"', 0, cut) % 2:
                cut = 0
        if cut:
            yield rest[:cut]
            rest = rest[cut:]
        if len(rest) > 3 * text.BLOCK:
            raise InputError(f"{path} has a line of over {3 * text.BLOCK >> 20} MB; it is not a table")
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


def _parse(path: Path, block: str, rows: range, delimiter: str, width: int, wanted: Sequence[int]) -> Chunk:
    """Arrow reads a regular block. One with quirks is read row by row, which also finds the row of any fault."""
    if delimiter != " " and ' "' not in block:
        try:
            columns = _arrow(block, delimiter, width, wanted)
            if len(columns[wanted[0]]) == len(rows):
                empty = np.flatnonzero(np.asarray(pc.binary_length(columns[wanted[0]])) == 0)
                if not empty.size:
                    return Chunk(columns, rows)
                lines = block.split("\n")
                keep = np.ones(len(rows), bool)
                keep[empty] = [bool(lines[i].strip(_BLANK + delimiter)) for i in empty]
                return Chunk({i: cells.filter(keep) for i, cells in columns.items()}, rows.start + np.flatnonzero(keep))
        except pa.ArrowInvalid:
            pass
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
