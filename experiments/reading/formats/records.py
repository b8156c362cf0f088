"""JSON: a record on each line, an array of records, bare or under a key, or one object of columns."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from ...errors import InputError
from ...user_files import check_rows, read_text
from ..table import Chunk, Table, cell_as_text

MAX_KEYS = 10_000
_SPACE = re.compile(r"\s*")
_ROWS_AT_ONCE = 1 << 16

Pairs = tuple[tuple[str, Any], ...]
"""A JSON object as its keys and values. A dict would hide a key that is there twice."""


def open_records(path: Path, encoding: str | None, notes: list[str]) -> Table:
    """Open a JSON file. Nested keys are joined with points. A record that lacks a key has an empty cell there."""
    content = read_text(path, encoding, notes)
    if '"_checkpoint"' in content:
        raise InputError(
            f"{path} holds a leaderboard's results, and no traces; give it to `stlrisk compare` as results"
        )
    columns: dict[tuple[str, int], dict[int, Any]] = {}
    count = 0
    for record in _records(path, content, notes):
        if not isinstance(record, tuple):
            raise InputError(f'{path}: record {count + 1} is not an object; write each as {{"t": 0, "speed": 10}}')
        seen: Counter[str] = Counter()
        for name, value in _flattened(record):
            columns.setdefault((name, seen[name]), {})[count] = value
            seen[name] += 1
        count += 1
        check_rows(path, count)
        if len(columns) > MAX_KEYS:
            raise InputError(f"{path} has over {MAX_KEYS:,} keys, which is the limit; write one record for each sample")
    if not columns:
        raise InputError(f"{path} is empty")
    cells = list(columns.values())

    def read(wanted: Sequence[int], enough: int | None) -> Iterator[Chunk]:
        for start in range(0, count, enough or _ROWS_AT_ONCE):
            rows = range(start, min(count, start + (enough or _ROWS_AT_ONCE)))
            arrays = {i: _array([cells[i].get(row) for row in rows]) for i in wanted}
            yield Chunk(arrays, range(rows.start + 1, rows.stop + 1))

    return Table(path, [name for name, _ in columns], read, has_order=False)


def _documents(path: Path, content: str) -> Iterator[Any]:
    decoder = json.JSONDecoder(object_pairs_hook=tuple)
    position = 0
    while (space := _SPACE.match(content, position)) and space.end() < len(content):
        try:
            document, position = decoder.raw_decode(content, space.end())
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {error.lineno} is not valid JSON ({error.msg}); repair it") from None
        except (ValueError, RecursionError):
            raise InputError(f"{path} is nested too deeply or has a number too long to read; repair it") from None
        yield document


def _records(path: Path, content: str, notes: list[str]) -> Iterator[Any]:
    documents = _documents(path, content)
    leading = list(islice(documents, 2))
    first = leading[0] if leading else []
    if len(leading) > 1:
        yield from chain(leading, documents)
    elif isinstance(first, list):
        yield from first
    elif len(first if isinstance(first, tuple) else ()) > 1 and (name := _key_of_records(first)):
        notes.append(f"The records under {name!r} were read, and the file's other keys were not.")
        yield from dict(first)[name]
    elif isinstance(first, tuple) and all(isinstance(column, list) for _, column in first):
        if len({len(column) for _, column in first}) > 1:
            raise InputError(f"{path} has lists of different lengths; give every column a value for each sample")
        names = [name for name, _ in first]
        for row in zip(*(column for _, column in first), strict=True):
            yield row[0] if len(row) == 1 and isinstance(row[0], tuple) else tuple(zip(names, row, strict=True))
    else:
        yield first


def _key_of_records(document: Pairs) -> str | None:
    """Find the one list of objects in a document that is no object of columns, as beside a summary of them."""
    lists = [(name, value) for name, value in document if isinstance(value, list)]
    is_columns = len(lists) == len(document) and len({len(value) for _, value in lists}) == 1
    keys = [name for name, value in lists if value and all(isinstance(item, tuple) for item in value)]
    return keys[0] if len(keys) == 1 and not is_columns else None


def _flattened(record: Pairs) -> Iterator[tuple[str, Any]]:
    pending = list(reversed(record))
    while pending:
        name, value = pending.pop()
        if isinstance(value, tuple):
            pending += [(f"{name}.{key}", inner) for key, inner in reversed(value)]
        elif isinstance(value, list):
            pending += reversed([(f"{name}[{index}]", inner) for index, inner in enumerate(value)])
        else:
            yield name.encode(errors="replace").decode(), value


def _array(values: list[Any]) -> Any:
    kinds = set(map(type, values)) - {type(None)}
    if kinds and str not in kinds and (bool not in kinds or len(kinds) == 1):
        with suppress(pa.ArrowInvalid, OverflowError):  # whole numbers may be too large for their column's type
            return pa.array(values)
    return pa.array([cell_as_text(value) for value in values], pa.string())
