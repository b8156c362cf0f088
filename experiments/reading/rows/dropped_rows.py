"""Finds the rows of a log that are no samples, or were written twice."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stlrisk.risk.arrays import Bools

from ..table import Chunk, Table
from .cells import decoded, is_empty, is_text


def samples_only(chunk: Chunk, located: Mapping[str, int], skipped: Sequence[str], notes: list[str]) -> Chunk:
    """Drop the rows in `skip_rows`, and those that hold only a time, as SUMO writes when no vehicle is about."""
    is_left_out = np.zeros(len(chunk.rows), bool)
    if skipped:
        for cells in filter(is_text, map(decoded, chunk.columns.values())):
            is_left_out |= np.asarray(pc.is_in(cells, pa.array(skipped, cells.type)))
    if is_left_out.any():
        notes.append("Rows were left out, as skip_rows asks.")
    if {"t", "episode"} <= located.keys() and is_empty(chunk.columns[located["episode"]]).true_count:
        empty = [np.asarray(is_empty(chunk.columns[column])) for name, column in located.items() if name != "t"]
        if (is_bare := np.all(empty, axis=0)).any():
            notes.append("Rows with a time but no episode and no signal were skipped.")
            is_left_out |= is_bare
    return chunk.only(~is_left_out) if is_left_out.any() else chunk


def repeated_rows(table: Table, columns: Mapping[str, np.ndarray], rows: Sequence[Sequence[int]]) -> Bools:
    """Mark the rows that repeat the one above in every column of the file.

    `columns` are those that were converted, and `rows` their row numbers, in pieces. Only if some row repeats in these
    is the file read again for the rest.
    """
    is_copy = np.append(False, np.diff(columns["t"]) == 0)
    if not is_copy.any():
        return is_copy
    for values in columns.values():
        is_copy[1:] &= (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    if not is_copy.any():
        return is_copy
    is_compared = is_copy | np.roll(is_copy, -1)
    compared = np.concatenate(rows)[is_compared]
    texts: list[str] = []  # as text, NaN equals NaN
    for chunk in table.read(range(len(table.names)), None):
        some = chunk.only(np.isin(chunk.rows, compared))
        texts += map(repr, zip(*(cells.to_pylist() for cells in some.columns.values()), strict=True))
    is_copy[is_compared] &= [text == above for above, text in pairwise(["", *texts])]
    return is_copy
