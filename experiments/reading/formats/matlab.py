"""MATLAB's files, up to version 7."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...user_files import MAX_ROWS, readable
from ..table import Table
from .binary import array_table

MAX_UNPACKED = 1 << 30
_MOST_CHANNELS = 1000
_HEADER_BYTES = 128
_BYTES_AT_ONCE = 1 << 14
_COMPRESSED = 15
_HOW_TO_SAVE = "save plain vectors with save('log.mat', 't', 'speed', '-v7'), or a table with writetable"


def is_matlab(path: Path) -> bool:
    """Whether a .mat file is binary, since `save -ascii` writes text under the same suffix."""
    with path.open("rb") as file:
        return b"\0" in file.read(_HEADER_BYTES)


def open_matlab(path: Path, is_time: Callable[[str], bool]) -> Table:
    """Open vectors of one length. As in MATLAB, a struct's field is `log.speed`, and a matrix's column `y(:,1)`."""
    variables = _load(path)
    while len(variables) == 1 and isinstance(only := next(iter(variables.values())), dict):
        variables = only
    arrays = dict(array for name, value in variables.items() for array in _flattened(name, value))
    usable = {name: array for name, array in arrays.items() if array.dtype.kind in "biufU" and array.ndim}
    if not usable:
        raise InputError(f"{path} has no vectors of numbers (tables and timeseries cannot be read); {_HOW_TO_SAVE}")
    clocks = [len(array) for name, array in usable.items() if array.ndim == 1 and is_time(name)]
    length = max(clocks or [max(array.shape) for array in usable.values()])
    columns = dict(column for name, array in arrays.items() for column in _columns(name, array, length))

    def array_of(name: str) -> np.ndarray:
        array = columns[name]
        if array.dtype.kind not in "biufU":
            raise InputError(f"{path}: {name} is neither real numbers nor text; {_HOW_TO_SAVE}")
        if array.shape not in ((length,), ()):
            raise InputError(f"{path}: {name} has shape {array.shape}, which does not fit the {length} samples")
        return array

    return array_table(path, list(columns), (length,), array_of)


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import matlab  # only these files pay for its import

    with readable(path, "MATLAB"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        version, _ = matlab.matfile_version(file)
        if version == 2:
            raise InputError(f"{path} is in MATLAB's format 7.3, which cannot be read; {_HOW_TO_SAVE}")
        if path.stat().st_size > MAX_UNPACKED or (version == 1 and _inflates_too_far(file)):
            raise InputError(f"{path} unpacks to over {MAX_UNPACKED >> 20:,} MB, which is the limit; use Parquet")
        listed = []  # each variable's name, shape and class
        for part in [own for _, own in matlab.varmats_from_mat(file)] if version == 1 else [file]:
            with suppress(TypeError):  # SciPy cannot list an object, such as a timeseries
                listed += matlab.whosmat(part)
        if sum(math.prod(shape) for _, shape, _ in listed) > MAX_UNPACKED // 8 + MAX_ROWS:
            raise InputError(f"{path} holds too many numbers; save only the signals that are needed, or use Parquet")
        loaded = matlab.loadmat(file, simplify_cells=True)
    names = [name for name, _, _ in listed]
    repeated = {name for name in names if names.count(name) > 1}  # SciPy keeps only one of each
    return {name: None if name in repeated else value for name, value in loaded.items() if not name.startswith("__")}


def _inflates_too_far(file: BinaryIO) -> bool:
    """Whether the compressed variables unpack to more than the limit. They are measured, and not kept."""
    file.seek(0)
    tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
    total = 0
    while len(head := file.read(tag.size)) == tag.size:
        kind, size = tag.unpack(head)
        end = file.tell() + size
        inflater = zlib.decompressobj()
        while kind == _COMPRESSED and (data := file.read(min(_BYTES_AT_ONCE, end - file.tell()))):
            total += len(inflater.decompress(data))
            if total > MAX_UNPACKED:
                return True
        file.seek(end)
    return False


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flattened(f"{name}.{field}", inner)
    elif isinstance(value, list):
        for number, inner in enumerate(value[:_MOST_CHANNELS], 1):
            yield from _flattened(f"{name}({number})", inner)
    else:
        array = np.asarray(value)
        is_text = array.dtype == object and all(isinstance(item, str) for item in array.flat)
        yield name, array.astype(str) if is_text else array


def _columns(name: str, array: np.ndarray, length: int) -> Iterator[tuple[str, np.ndarray]]:
    if array.ndim != 2 or length not in array.shape or array.size > length * _MOST_CHANNELS:
        yield name, array
    elif len(array) == length:
        yield from ((f"{name}(:,{number})", column) for number, column in enumerate(array.T, 1))
    else:
        yield from ((f"{name}({number},:)", row) for number, row in enumerate(array, 1))
