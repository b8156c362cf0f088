"""Files that appear whole or not at all."""

import io
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def write_atomically(path: Path, data: bytes | str) -> None:
    """Write under a temporary name, and then rename. That name starts with a dot, so Parquet readers ignore it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(data.encode(errors="replace") if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    from .csv_text import as_csv, safe_for_spreadsheets  # here, so that MLflow's process need not load pandas

    write_atomically(path, as_csv(safe_for_spreadsheets(table)))


def read_csv(path: Path) -> "pd.DataFrame":
    """Read what `write_csv` wrote. Names stay text, even where they look like numbers or like NaN."""
    import pandas as pd

    names = dict.fromkeys(("controller", "other", "spec", "metric", "better", "worse"), str)
    try:
        table = pd.read_csv(path, dtype=names, keep_default_na=False, na_values=[""], float_precision="round_trip")
    except ValueError:
        raise InputError(f"{path} is damaged; run its command again") from None
    for name in table.columns.intersection(list(names)):
        table[name] = table[name].str.replace(r"^'(?=\s*[=+@-])", "", regex=True)
    return table


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    sink = io.BytesIO()
    np.savez(sink, allow_pickle=False, **arrays)
    write_atomically(path, sink.getvalue())


def read_arrays(path: Path, *needed: str, remedy: str = "delete it and run the same command again") -> dict[str, Any]:
    """Read what `write_arrays` wrote, and refuse a file that lacks any of the `needed` arrays."""
    with suppress(Exception), np.load(path, allow_pickle=False) as file:
        if set(needed) <= set(file):
            return dict(file)
    raise InputError(f"{path} is missing or damaged; {remedy}")
