"""Refuses files that are too large or damaged. It imports no NumPy, since reading the config needs it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, quoted

MAX_ROWS = 50_000_000
MAX_BYTES = 16 << 30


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
