"""Turns a table into CSV. A long one is formatted by Arrow, which gives pandas' bytes several times as fast."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stlrisk.risk.arrays import Floats

_LONG = 1000  # rows
_ROWS_AT_ONCE = 100_000


def safe_for_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    safe = table.copy(deep=False)
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            safe[name] = table[name].map({cell: _as_text(cell) for cell in table[name].unique()})
    return safe


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        with suppress(ValueError):
            float(cell)
            return cell
        return f"'{cell}"
    return cell


def as_csv(table: pd.DataFrame) -> bytes:
    """Write what pandas would, without the index. Names are quick only in a categorical column."""
    is_quick = len(table) >= _LONG and table.shape[1] > 1 and all(_suits_arrow(column) for _, column in table.items())
    if not is_quick:
        return _by_pandas(table)
    pieces = (table.iloc[start : start + _ROWS_AT_ONCE] for start in range(0, len(table), _ROWS_AT_ONCE))
    return b"".join([_by_pandas(table.iloc[:0]), *map(_by_arrow, pieces)])


def _suits_arrow(column: "pd.Series") -> bool:
    return column.dtype.name in ("float64", "int64", "bool", "category") and not column.hasnans


def _by_pandas(table: pd.DataFrame, header: bool = True) -> bytes:
    return table.to_csv(index=False, header=header, lineterminator="\n").encode(errors="replace")


def _by_arrow(table: pd.DataFrame) -> bytes:
    lines = pc.binary_join_element_wise(*(_cells(column) for _, column in table.items()), b",")
    text: bytes = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), b"\n")[0].as_py()
    return text + b"\n"


def _cells(column: "pd.Series") -> pa.Array:
    if column.dtype.name == "category":
        return pa.array(map(_quoted, column.cat.categories), pa.binary()).take(column.cat.codes.to_numpy())
    values = column.to_numpy()
    if values.dtype == bool:
        return pc.if_else(values, b"True", b"False")
    texts = _shortest_digits(values) if values.dtype == float else pc.cast(values, pa.string())
    return texts.cast(pa.binary())


def _quoted(name: object) -> bytes:
    """Format a name as pandas does. It needs a neighbour, since an empty cell is quoted only when it is alone."""
    return _by_pandas(pd.DataFrame([[name, ""]]), header=False).removesuffix(b",\n")


def _shortest_digits(values: Floats) -> pa.Array:
    """Format as Python's `repr`. Arrow does so too, except for whole numbers and where either uses an exponent."""
    differs = (values == np.floor(values)) | (np.abs(values) < 1e-4) | (np.abs(values) > 1e9)
    pythons = pa.array(map(repr, values[differs].tolist()), pa.string())
    return pc.replace_with_mask(pc.cast(values, pa.string()), differs, pythons)
