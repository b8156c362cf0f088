"""CSV and its relatives, with any title above the header and blank rows anywhere."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ... import user_files
from ...errors import InputError
from ..table import Chunk, Table
from .header import BLANK, COMMENT, Expected, Layout, find_layout, is_comment

_HEAD_LINES = 200


def open_text(path: Path, read_blocks: Callable[[], Iterator[str]], expected: Expected, notes: list[str]) -> Table:
    """Open a table of delimited text. Each call of `read_blocks` gives the whole text, in pieces."""
    pieces = read_blocks()
    head = next(pieces, "")
    if "\0" in head[:4096] or head.startswith("PK\x03\x04"):
        raise InputError(
            f"{path} is not a text file; save it as CSV, Parquet or .xlsx, or give it the suffix of its format"
        )
    layout = find_layout(path, head.split("\n", _HEAD_LINES)[:_HEAD_LINES], expected)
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
    bare = COMMENT.sub(lambda line: "" if is_comment(line[0], delimiter) else line[0], block)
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


def _parse(path: Path, block: str, rows: range, layout: Layout, wanted: Sequence[int]) -> Chunk:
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
                keep[empty] = [bool(lines[i].strip(BLANK + delimiter)) for i in empty]
                return Chunk(columns, np.arange(rows.start, rows.stop)).only(keep)
    return _row_by_row(path, block, rows.start, delimiter, width, wanted)


def _row_by_row(path: Path, block: str, first: int, delimiter: str, width: int, wanted: Sequence[int]) -> Chunk:
    reader = csv.reader(io.StringIO(block), delimiter=delimiter, skipinitialspace=True)
    kept: dict[int, list[str]] = {i: [] for i in wanted}
    rows = []
    row = first
    try:
        for cells in reader:
            if "".join(cells).strip(BLANK):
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
