"""Finds a user's log files, and opens each by its format."""

import glob
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from ...errors import InputError
from ...settings.log_keys import LogKeys
from ...shared.logs import Remarks
from ...user_files import MAX_BYTES, blocks, is_packed, require_file, unpacked_name, unpacked_size
from ..rows.columns import has_time, time_options
from ..table import Table, folded, natural_order
from .binary import open_arrays, open_parquet
from .delimited import DELIMITERS, Expected, has_rows, open_text
from .matlab import is_matlab, open_matlab
from .records import open_records
from .workbook import sheet_as_text

MAX_FILES = 100_000
MANIFEST = "manifest.json"  # marks a folder that stlrisk wrote
_PLAIN = (".csv", ".tsv", ".parquet", ".pq", ".npz", ".npy")
_JSON_LINES = (".jsonl", ".ndjson")
_WORKBOOKS = (".xlsx", ".xlsm")


def find_files(pattern: str, remarks: Remarks) -> list[Path]:
    path = Path(pattern).expanduser()
    if path.is_file():
        require_file(path, MAX_BYTES)
        return [path]
    roots = [path] if path.is_dir() else [Path(match) for match in glob.glob(str(path), recursive=True)]
    if not roots:
        is_list = pattern.startswith("[") or "," in pattern
        fix = "it takes no list, but one file, folder or pattern, such as 'logs/*.csv'" if is_list else "check the path"
        raise InputError(f"traces={pattern} matches nothing; {fix}")
    files = {root for root in roots if not root.is_dir()}
    for root in filter(Path.is_dir, roots):
        for folder, below, names in os.walk(root, followlinks=True, onerror=_raise):
            below[:] = [name for name in below if not name.startswith(".") and not _is_output(Path(folder, name))]
            files |= {Path(folder, name) for name in names if not name.startswith((".", "~$"))}
            if len(files) > MAX_FILES:
                raise InputError(f"traces={pattern} has over {MAX_FILES:,} files, which is the limit; join them")
    logs = sorted(_logs_among(files), key=lambda file: natural_order(str(file)))
    if not logs:
        raise InputError(f"traces={pattern} has no CSV, TSV, Parquet, NPZ, JSON, Excel or MATLAB file")
    remarks.warnings += _left_out_warnings(files - set(logs))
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


def _logs_among(files: Collection[Path]) -> list[Path]:
    """Choose the files of one kind. Beside plain tables, other files are often read-mes, summaries or backups."""
    if plain := [file for file in files if file.suffix.lower() in _PLAIN]:
        return plain
    texts = [file for file in files if file.suffix.lower() == ".txt"]
    others = list(filter(_is_other_table, files))
    others = others or [file for file in files if unpacked_name(file).suffix.lower() == ".json"]
    return others if others and not any(map(_has_rows, texts)) else texts


def _has_rows(file: Path) -> bool:
    try:
        return has_rows(next(blocks(file), "").split("\n", 200)[:200])
    except InputError:
        return True  # reading it will say what is wrong


def _left_out_warnings(files: Collection[Path]) -> Iterator[str]:
    if tables := sorted(file.name for file in files if _is_other_table(file)):
        yield (
            f"{len(tables)} file(s) in another format than the logs were left out: {', '.join(tables[:5])}. If they "
            "are logs too, save them all in one format."
        )
    if others := sorted(file.name for file in files if not _is_other_table(file)):
        yield f"{len(others)} file(s) are not logs by their suffix and were left out: {', '.join(others[:5])}."


def _raise(error: OSError) -> None:
    raise error


def _is_output(folder: Path) -> bool:
    """Whether a folder holds stlrisk's own results, which an earlier scoring may have put among the logs."""
    return folder.name == "mlartifacts" or ((folder / MANIFEST).exists() and (folder / "risk.csv").exists())


def open_table(path: Path, signals: Sequence[str], keys: LogKeys, notes: list[str]) -> Table:
    """Open a file by its suffix. The names of the `signals` help to find a text file's header."""
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the path")
    suffix = path.suffix.lower()
    if suffix in (".parquet", ".pq"):
        return open_parquet(path)
    if suffix in (".npz", ".npy"):
        return open_arrays(path)
    if suffix == ".mat" and is_matlab(path):
        time = keys.columns.get("t")
        return open_matlab(path, lambda name: name == time if time else bool(time_options([name])))
    if unpacked_name(path).suffix.lower() in (*_JSON_LINES, ".json"):
        return open_records(path, keys.encoding, notes)
    headers = {folded(keys.columns.get(signal) or signal) for signal in signals}
    expected = Expected(
        is_header=lambda names: has_time(names, keys.columns),
        may_be_header=lambda names: not headers.isdisjoint(map(folded, names)),
        keys=keys,
        delimiters="\t" if suffix in _WORKBOOKS else DELIMITERS,
    )
    if suffix in _WORKBOOKS:
        sheet = sheet_as_text(path, keys.sheet)
        return open_text(path, lambda: iter([sheet]), expected, notes)
    return open_text(path, lambda: blocks(path, keys.encoding, notes), expected, notes)
