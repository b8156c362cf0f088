"""The one place where users' bytes become text."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from .packed import open_bytes, unpacked_size

MAX_TEXT = 256 << 20
BLOCK = 16 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


def require_file(path: Path, limit: int) -> None:
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}; check the path")
    if unpacked_size(path, limit) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20:,} MB; split it or thin it out")


def _marked(head: bytes) -> str | None:
    """The encoding that the first bytes give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def blocks(path: Path, encoding: str | None = None, notes: list[str] | None = None) -> Iterator[str]:
    """The text in pieces, with \\n line ends. With no mark and no sign of UTF-8, it is read as Windows-1252."""
    with open_bytes(path) as file:
        data = file.read(BLOCK)
        known = _marked(data) or encoding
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
                readable = data.decode(errors="replace")
                if (
                    known
                    or accented
                    or 2 * readable.count("\ufffd") < len(readable) - len(readable.encode("ascii", "ignore"))
                ):
                    raise InputError(
                        f"{path} is not all valid {known or 'UTF-8'}; it is damaged, or needs another `encoding`"
                    ) from None
                known = "cp1252"
                decoder = codecs.getincrementaldecoder("cp1252")("backslashreplace")
                text = carried + decoder.decode(data)
                if notes is not None:
                    notes.append(
                        "Text that is not UTF-8 was read as Windows-1252; if names look wrong, set `encoding`."
                    )
            accented = accented or not text.isascii()
            text, carried = (text[:-1], "\r") if ahead and text.endswith("\r") else (text, "")
            yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
            data = ahead


def read_text(path: Path, encoding: str | None = None, notes: list[str] | None = None) -> str:
    require_file(path, MAX_TEXT)
    return "".join(blocks(path, encoding, notes))
