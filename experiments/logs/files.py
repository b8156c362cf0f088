"""Finds a user's log files, and opens each by its format."""

import glob
import os
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError
from .binary import open_arrays, open_parquet
from .columns import has_time
from .delimited import open_delimited
from .table import MAX_BYTES, Dialect, Remarks, Table, natural
from .text import require_file

MAX_FILES = 100_000
_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".npz", ".npy")


def find_files(pattern: str, remarks: Remarks) -> list[Path]:
    path = Path(pattern).expanduser()
    if path.is_file():
        return [path]
    roots = [path] if path.is_dir() else [Path(match) for match in glob.glob(str(path), recursive=True)]
    if not roots:
        raise InputError(f"traces={pattern} matches nothing; check the path")
    files = {root for root in roots if not root.is_dir()}
    for root in filter(Path.is_dir, roots):
        for folder, below, names in os.walk(root, followlinks=True, onerror=_raise):
            below[:] = [name for name in below if not name.startswith(".") and not _is_output(Path(folder, name))]
            files |= {Path(folder, name) for name in names if not name.startswith((".", "~$"))}
            if len(files) > MAX_FILES:
                raise InputError(f"traces={pattern} has over {MAX_FILES:,} files, which is the limit; join them")
    logs = sorted((file for file in files if file.suffix.lower() in _SUFFIXES), key=lambda file: natural(str(file)))
    if any(file.suffix.lower() != ".txt" for file in logs):  # beside tables, a .txt is a read-me
        logs = [file for file in logs if file.suffix.lower() != ".txt"]
    if not logs:
        raise InputError(f"traces={pattern} has no CSV, TSV, Parquet or NPZ file")
    if others := sorted(file.name for file in files - set(logs)):
        left_out = ", ".join(others[:5])
        remarks.warnings.append(f"{len(others)} file(s) are not logs by their suffix and were left out: {left_out}.")
    if sum(file.stat().st_size for file in logs) > MAX_BYTES:
        raise InputError(f"traces={pattern} is over {MAX_BYTES >> 30} GB, which is the limit; score it in parts")
    return logs


def _raise(error: OSError) -> None:
    raise error


def _is_output(folder: Path) -> bool:
    """Our own results, which an earlier scoring may have put among the logs."""
    return folder.name == "mlartifacts" or ((folder / "manifest.json").exists() and (folder / "risk.csv").exists())


def open_table(path: Path, renamed: Mapping[str, str | None], dialect: Dialect, notes: list[str]) -> Table:
    require_file(path, MAX_BYTES)
    if path.suffix.lower() in (".parquet", ".pq"):
        return open_parquet(path)
    if path.suffix.lower() in (".npz", ".npy"):
        return open_arrays(path)
    return open_delimited(path, lambda names: has_time(names, renamed), dialect.encoding, notes)
