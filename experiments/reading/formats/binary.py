"""Parquet and NumPy files. NumPy files are never unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from ...user_files import MAX_BYTES, check_rows, readable
from ..rows.columns import time_options
from ..table import ROWS_AT_ONCE, Chunk, Table, folded


def open_parquet(path: Path) -> Table:
    with readable(path, "Parquet"):
        check_rows(path, pq.read_metadata(path).num_rows)
        names = pq.read_schema(path).names

    def column(batch: Any, index: int) -> Any:
        namesakes = batch.schema.get_all_field_indices(names[index])
        return batch.column(namesakes[names[:index].count(names[index])])

    def read(wanted: Sequence[int], enough: int | None) -> Iterator[Chunk]:
        first = 1
        headers = list(dict.fromkeys(names[i] for i in wanted))
        with readable(path, "Parquet"), pq.ParquetFile(path) as file:
            for batch in file.iter_batches(enough or ROWS_AT_ONCE, columns=headers):
                yield Chunk({i: column(batch, i) for i in wanted}, range(first, first + len(batch)))
                first += len(batch)

    return Table(path, names, read)


def array_table(path: Path, names: list[str], shape: tuple[int, ...], array_of: Callable[[str], np.ndarray]) -> Table:
    """Make a table of arrays in memory. Each is broadcast to `shape`, and then flattened into a column."""
    check_rows(path, math.prod(shape))

    def column(name: str, enough: int | None) -> Any:
        cells = np.broadcast_to(array_of(name), shape)
        cells = cells.flat[:enough] if enough else cells.ravel()
        with readable(path, "NumPy"):
            return pa.array(cells.astype(cells.dtype.newbyteorder("=")))

    def read(wanted: Sequence[int], enough: int | None) -> Iterator[Chunk]:
        yield Chunk({i: column(names[i], enough) for i in wanted}, range(1, math.prod(shape) + 1)[:enough])

    return Table(path, names, read, has_order=False)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Load the arrays of an NPZ file, the fields of a structured NPY file, or a plain one's array under ""."""
    with readable(path, "NumPy"):
        if not zipfile.is_zipfile(path):
            array = np.load(path, allow_pickle=False)
            return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}
        with np.load(path, allow_pickle=False) as file:
            if sum(item.file_size for item in file.zip.infolist()) > MAX_BYTES // 4:
                raise InputError(f"{path} unpacks to over {MAX_BYTES >> 32} GB, which is the limit; use Parquet")
            return {name: np.asarray(file[name]) for name in file.files}


def open_arrays(path: Path) -> Table:
    """Open columns of one length, or (episodes, samples) arrays beside a (samples,) time and (episodes,) labels."""
    arrays = read_arrays(path)
    grid = next((array.shape for array in arrays.values() if array.ndim == 2 and array.shape[1] > 1), None)
    if grid and not any(folded(name) == "episode" for name in arrays):
        arrays["episode"] = np.arange(grid[0])
    shape = grid or (max((array.size for array in arrays.values()), default=0),)

    def array_of(name: str) -> np.ndarray:
        array = arrays[name]
        is_label = folded(name) in ("episode", "controller", "crashed")
        if grid and array.shape == grid[:1] and (is_label or (grid[0] != grid[1] and not time_options([name]))):
            return array[:, None]
        if not grid and array.shape == (*shape, 1):
            return array[:, 0]
        if array.shape not in (shape, shape[-1:], ()):
            raise InputError(f"{path}: {name} has shape {array.shape}, which does not fit the others' {shape}")
        return array

    return array_table(path, list(arrays), shape, array_of)
