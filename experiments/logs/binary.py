"""Parquet and NumPy files. NumPy files are never unpickled."""

import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError
from .columns import time_options
from .table import MAX_BYTES, Chunk, Table, check_rows, folded, readable

_ROWS_AT_ONCE = 1 << 20


def open_parquet(path: Path) -> Table:
    with readable(path, "Parquet"):
        file = pq.ParquetFile(path)
    check_rows(path, file.metadata.num_rows)
    names = file.schema_arrow.names

    def column(batch: Any, index: int) -> Any:
        namesakes = batch.schema.get_all_field_indices(names[index])
        return batch.column(namesakes[names[:index].count(names[index])])

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        first = 1
        with readable(path, "Parquet"), file:
            for batch in file.iter_batches(_ROWS_AT_ONCE, columns=list(dict.fromkeys(names[i] for i in wanted))):
                yield Chunk({i: column(batch, i) for i in wanted}, range(first, first + len(batch)))
                first += len(batch)

    return Table(path, names, chunks)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an NPZ file, the fields of a structured NPY file, or a plain one's array under ""."""
    with readable(path, "NumPy"):
        if not zipfile.is_zipfile(path):
            array = np.load(path, allow_pickle=False)
            return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}
        with np.load(path, allow_pickle=False) as file:
            if sum(item.file_size for item in file.zip.infolist()) > MAX_BYTES // 4:
                raise InputError(f"{path} unpacks to over {MAX_BYTES >> 32} GB, which is the limit; use Parquet")
            return {name: np.asarray(file[name]) for name in file.files}


def open_arrays(path: Path) -> Table:
    """Columns of one length, or (episodes, samples) arrays beside a (samples,) time and (episodes,) labels."""
    arrays = read_arrays(path)
    grid = next((array.shape for array in arrays.values() if array.ndim == 2 and array.shape[1] > 1), None)
    if grid and not any(folded(name) == "episode" for name in arrays):
        arrays["episode"] = np.arange(grid[0])
    shape = grid or (max((array.size for array in arrays.values()), default=0),)
    check_rows(path, int(np.prod(shape)))
    names = list(arrays)

    def column(name: str) -> object:
        array = arrays[name]
        is_label = folded(name) in ("episode", "controller", "crashed")
        if grid and array.shape == grid[:1] and (is_label or (grid[0] != grid[1] and not time_options([name]))):
            array = array[:, None]
        elif not grid and array.shape == (*shape, 1):
            array = array[:, 0]
        elif array.shape not in (shape, shape[-1:], ()):
            raise InputError(f"{path}: {name} has shape {array.shape}, which does not fit the others' {shape}")
        with readable(path, "NumPy"):
            return pa.array(np.broadcast_to(array, shape).astype(array.dtype.newbyteorder("=")).ravel())

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        yield Chunk({i: column(names[i]) for i in wanted}, range(1, int(np.prod(shape)) + 1))

    return Table(path, names, chunks, has_order=False)
