"""Labels that are probably not what the user means by a controller or an episode, and rows that are no samples."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .cells import decoded, is_empty
from .table import Chunk, Dialect
from .unused import setting

_SUMMARY = re.compile(r"(grand|sub)?(totals?|sum|summary|mean|average|avg|median|std|all|overall)")
_MOST_NAMED = 20


def _bare(label: str) -> str:
    """Without letter case, spaces and leading zeros. A mark before a digit may be a sign or a point, and so stays."""
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", re.sub(r"[\s_]|[-.:](?!\d)", "", label.casefold()))


def label_warnings(role: str, labels: Collection[str], dialect: Dialect) -> Iterator[str]:
    first: dict[str, str] = {}
    alike = [(first[bare], label) for label in labels if first.setdefault(bare := _bare(label), label) != label]
    if alike:
        one, other = alike[0]
        key = setting("relabel", [*dialect.relabel, *(f"{label}:{kept}" for kept, label in alike[:_MOST_NAMED])])
        yield f"The {role} labels {one!r} and {other!r} were taken as two {role}s; if they are one, set {key}."
    summaries = summaries_among(first.values())
    if summaries and len(labels) > 1:
        yield totals_advice([*summaries, *dialect.skip_rows])


def summaries_among(cells: Collection[str]) -> list[str]:
    return [cell for cell in cells if _SUMMARY.fullmatch(_bare(cell))]


def totals_advice(labels: list[str]) -> str:
    return f"{labels[0]!r} looks like a row of totals; if it is one, set {setting('skip_rows', labels)}."


@contextmanager
def with_totals_advice(chunk: Chunk, skipped: Sequence[str]) -> Iterator[None]:
    """Names the likely cause of a faulty cell in a chunk that ends in a row of totals."""
    try:
        yield
    except InputError as error:
        last_rows = [str(cell) for cells in chunk.columns.values() for cell in cells[-_MOST_NAMED:].to_pylist()]
        if not (labels := summaries_among(last_rows)):
            raise
        raise InputError(f"{error}. {totals_advice([*labels, *skipped])}") from None


def samples_only(chunk: Chunk, located: Mapping[str, int], skipped: Sequence[str], notes: list[str]) -> Chunk:
    """Without the rows in `skip_rows`, and those that hold only a time, as SUMO writes when no vehicle is about."""
    is_left_out = np.zeros(len(chunk.rows), bool)
    for cells in map(decoded, chunk.columns.values() if skipped else ()):
        if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
            is_left_out |= np.asarray(pc.is_in(cells, pa.array(skipped, cells.type)))
    if is_left_out.any():
        notes.append("Rows were left out, as skip_rows asks.")
    if {"t", "episode"} <= located.keys() and is_empty(chunk.columns[located["episode"]]).true_count:
        empty = [np.asarray(is_empty(chunk.columns[column])) for name, column in located.items() if name != "t"]
        if (is_bare := np.all(empty, axis=0)).any():
            notes.append("Rows with a time but no episode and no signal were skipped.")
            is_left_out |= is_bare
    if not is_left_out.any():
        return chunk
    columns = {column: cells.filter(~is_left_out) for column, cells in chunk.columns.items()}
    return Chunk(columns, np.asarray(chunk.rows)[~is_left_out])
