"""Compressed files, which are unpacked as a stream and never onto the disk."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from .table import check_rows, readable

_BYTES_AT_ONCE = 1 << 20


@contextmanager
def _only_member(path: Path) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        files = [item for item in archive.infolist() if not item.is_dir()]
        members = [item for item in files if not Path(item.filename).name.startswith(".")]
        if len(members) != 1:
            raise InputError(f"{path} holds {len(members)} files and not one; unpack it, and give the folder")
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile unpacks others whole
            raise InputError(f"{path} is not packed in the usual way (deflate); unpack it, and give the file")
        with archive.open(members[0]) as member:
            yield member


_OPENERS: dict[str, Callable[[Path], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zip": _only_member,
}


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in _OPENERS


def unpacked_name(path: Path) -> Path:
    """drive.csv, for drive.csv.gz and for itself."""
    return path.with_suffix("") if is_packed(path) else path


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    if not is_packed(path):
        with path.open("rb") as file:
            yield file
        return
    with readable(path, path.suffix.lower()), _OPENERS[path.suffix.lower()](path) as file:
        yield file


def unpacked_size(path: Path, limit: int) -> int:
    """Bytes, measured without keeping them. Counting stops once it is past `limit`."""
    if not is_packed(path):
        return path.stat().st_size
    size = 0
    lines = 0
    with open_bytes(path) as file:
        while size <= limit and (data := file.read(_BYTES_AT_ONCE)):
            size += len(data)
            lines += data.count(b"\n")
            check_rows(path, lines - 1)
    return size
