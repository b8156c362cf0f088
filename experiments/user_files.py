"""Turns users' files into text, and refuses those that are too large or damaged.

Compressed ones are unpacked as a stream, and never onto the disk. This imports no NumPy, since the config needs it.
"""

import bz2
import codecs
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from .errors import InputError, quoted

MAX_ROWS = 50_000_000
MAX_BYTES = 16 << 30
MAX_TEXT = 256 << 20
BLOCK = 16 << 20
_BYTES_AT_ONCE = 1 << 20
_WINDOWS_NOTE = "Text that is not UTF-8 was read as Windows-1252; if names look wrong, set `encoding`."
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


@contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    """Turn any error that a library raises while reading a file into one message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if "pickle" in str(error):
            raise InputError(
                f"{path} holds pickled objects, which are never loaded; save plain arrays of numbers or strings"
            ) from None
        raise InputError(
            f"{path} is damaged, or not in the {kind} format ({quoted(error, 300)}); save it again"
        ) from None


def check_rows(where: object, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{where} has over {MAX_ROWS:,} rows, which is the limit; score it in parts or thin it out")


@contextmanager
def _only_member(path: Path, _mode: str) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        files = [item for item in archive.infolist() if not item.is_dir()]
        members = [item for item in files if not Path(item.filename).name.startswith(".")]
        if len(members) != 1:
            raise InputError(f"{path} holds {len(members)} files and not one; unpack it, and give the folder")
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile unpacks others whole
            raise InputError(f"{path} is not packed in the usual way (deflate); unpack it, and give the file")
        with archive.open(members[0]) as member:
            yield member


_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zip": _only_member}


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in _OPENERS


def unpacked_name(path: Path) -> Path:
    """Drop the suffix of a compression, so that drive.csv.gz becomes drive.csv."""
    return path.with_suffix("") if is_packed(path) else path


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    suffix = path.suffix.lower()
    with readable(path, suffix) if is_packed(path) else nullcontext(), _OPENERS.get(suffix, open)(path, "rb") as file:
        yield file


def unpacked_size(path: Path, limit: int) -> int:
    """Count a file's bytes after unpacking, without keeping them. Counting stops once it is past `limit`."""
    if not is_packed(path):
        return path.stat().st_size
    size = 0
    lines = 0
    with _open_bytes(path) as file:
        while size <= limit and (data := file.read(_BYTES_AT_ONCE)):
            size += len(data)
            lines += data.count(b"\n")
            check_rows(path, lines - 1)
    return size


def require_file(path: Path, limit: int) -> None:
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}; check the path")
    if unpacked_size(path, limit) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20:,} MB; split it or thin it out")


def _evident_encoding(head: bytes) -> str | None:
    """Tell the encoding from a byte-order mark, or from the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def blocks(path: Path, encoding: str | None = None, notes: list[str] | None = None) -> Iterator[str]:
    """Decode a file in pieces, with \\n line ends. With no mark and no sign of UTF-8, it is read as Windows-1252."""
    with _open_bytes(path) as file:
        data = file.read(BLOCK)
        known = _evident_encoding(data) or encoding
        try:
            decoder = codecs.getincrementaldecoder(known or "utf-8")()
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}; give one of Python's, such as cp1251") from None
        carried = ""
        accented = False
        while data:
            ahead = file.read(BLOCK) if len(data) == BLOCK else b""
            try:
                text = carried + decoder.decode(data, not ahead)
            except UnicodeError:
                lenient = data.decode(errors="replace")
                non_ascii = len(lenient) - len(lenient.encode("ascii", "ignore"))
                is_mostly_utf8 = 2 * lenient.count("\ufffd") < non_ascii
                if known or accented or is_mostly_utf8:
                    raise InputError(
                        f"{path} is not all valid {known or 'UTF-8'}; it is damaged, or needs another `encoding`"
                    ) from None
                known = "cp1252"
                decoder = codecs.getincrementaldecoder("cp1252")("backslashreplace")
                text = carried + decoder.decode(data)
                if notes is not None:
                    notes.append(_WINDOWS_NOTE)
            accented = accented or not text.isascii()
            text, carried = (text[:-1], "\r") if ahead and text.endswith("\r") else (text, "")
            yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
            data = ahead


def read_text(path: Path, encoding: str | None = None, notes: list[str] | None = None) -> str:
    require_file(path, MAX_TEXT)
    return "".join(blocks(path, encoding, notes))
