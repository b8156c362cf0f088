"""Finds a user's log files, and opens each by its format."""

import glob
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from . import text
from .binary import open_arrays, open_parquet
from .columns import Renamed, has_time, time_options
from .delimited import open_text
from .header import Expected, has_rows
from .matlab import is_matlab, open_matlab
from .packed import is_packed, unpacked_name, unpacked_size
from .records import open_records
from .table import MAX_BYTES, Dialect, Remarks, Table, folded, natural
from .workbook import sheet_as_text

MAX_FILES = 100_000
_PLAIN = (".csv", ".tsv", ".parquet", ".pq", ".npz", ".npy")
_JSON_LINES = (".jsonl", ".ndjson")
_WORKBOOKS = (".xlsx", ".xlsm")


def find_files(pattern: str, remarks: Remarks) -> list[Path]:
    path = Path(pattern).expanduser()
    if path.is_file():
        text.require_file(path, MAX_BYTES)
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
    logs = sorted(_logs_among(files), key=lambda file: natural(str(file)))
    if not logs:
        raise InputError(f"traces={pattern} has no CSV, TSV, Parquet, NPZ, JSON, Excel or MATLAB file")
    remarks.warnings += _left_out(files - set(logs))
    room = MAX_BYTES
    for file in logs:
        room -= unpacked_size(file, room)
        if room < 0:
            raise InputError(f"traces={pattern} is over {MAX_BYTES >> 30} GB, which is the limit; score it in parts")
    return logs


def _is_other_table(file: Path) -> bool:
    if is_packed(file):
        return unpacked_name(file).suffix.lower() in (".csv", ".tsv", ".txt", *_JSON_LINES)
    return file.suffix.lower() in (*_JSON_LINES, *_WORKBOOKS, ".mat")


def _is_json(file: Path) -> bool:
    return unpacked_name(file).suffix.lower() == ".json"


def _logs_among(files: Collection[Path]) -> list[Path]:
    """The first kind that is there. Beside plain tables, other files are often read-mes, summaries or backups."""
    if plain := [file for file in files if file.suffix.lower() in _PLAIN]:
        return plain
    texts = [file for file in files if file.suffix.lower() == ".txt"]
    others = list(filter(_is_other_table, files)) or list(filter(_is_json, files))
    return others if others and not any(map(_has_rows, texts)) else texts


def _has_rows(file: Path) -> bool:
    try:
        return has_rows(next(text.blocks(file), "").split("\n", 200)[:200])
    except InputError:
        return True  # reading it will say what is wrong


def _left_out(files: Collection[Path]) -> list[str]:
    tables = sorted(file.name for file in files if _is_other_table(file))
    others = sorted(file.name for file in files if not _is_other_table(file))
    warnings = []
    if tables:
        warnings.append(
            f"{len(tables)} file(s) in another format than the logs were left out: {', '.join(tables[:5])}. If they "
            "are logs too, save them all in one format."
        )
    if others:
        warnings.append(
            f"{len(others)} file(s) are not logs by their suffix and were left out: {', '.join(others[:5])}."
        )
    return warnings


def _raise(error: OSError) -> None:
    raise error


def _is_output(folder: Path) -> bool:
    """Our own results, which an earlier scoring may have put among the logs."""
    return folder.name == "mlartifacts" or ((folder / "manifest.json").exists() and (folder / "risk.csv").exists())


def open_table(path: Path, signals: Sequence[str], renamed: Renamed, dialect: Dialect, notes: list[str]) -> Table:
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the path")
    suffix = path.suffix.lower()
    if suffix in (".parquet", ".pq"):
        return open_parquet(path)
    if suffix in (".npz", ".npy"):
        return open_arrays(path)
    if suffix == ".mat" and is_matlab(path):
        return open_matlab(path, lambda name: name == renamed["t"] if renamed.get("t") else bool(time_options([name])))
    if unpacked_name(path).suffix.lower() in (*_JSON_LINES, ".json"):
        return open_records(path, dialect.encoding, notes)
    expected = _expected(signals, renamed, dialect)
    if suffix in _WORKBOOKS:
        return open_text(path, iter([sheet_as_text(path, dialect.sheet)]), replace(expected, delimiters="\t"), notes)
    return open_text(path, text.blocks(path, dialect.encoding, notes), expected, notes)


def _expected(signals: Sequence[str], renamed: Renamed, dialect: Dialect) -> Expected:
    headers = {folded(renamed.get(signal) or signal) for signal in signals}
    return Expected(
        is_header=lambda names: has_time(names, renamed),
        may_be_header=lambda names: not headers.isdisjoint(map(folded, names)),
        has_header=dialect.header,
        named={name: header for name, header in renamed.items() if header},
        numbers_may_be_names=True,
        has_decimal_commas=dialect.decimal == ",",
    )
