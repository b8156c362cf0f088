"""Excel workbooks. A sheet becomes tab-separated text, so that titles and units are found as in any other table."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...user_files import readable
from ..table import cell_as_text

MAX_UNPACKED = 256 << 20
MAX_CELLS = 20_000_000


def sheet_as_text(path: Path, sheet: str | None) -> str:
    """Write a sheet as text, with a line for each row. Formulas give the value that was saved with them."""
    with readable(path, "Excel (.xlsx)"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED:
                raise InputError(f"{path} unpacks to over {MAX_UNPACKED >> 20} MB, which is the limit; save it as CSV")
        with closing(_open(path, values=True)) as book:
            name = _chosen_sheet(path, book, sheet)
            rows = list(_rows(path, book[name]))
        if any(None in row for row in rows):
            with closing(_open(path, values=False)) as book:  # a formula with no saved value is no empty cell
                for row, formulas in zip(rows, _rows(path, book[name]), strict=True):
                    row[:] = [formula if value is None else value for value, formula in zip(row, formulas, strict=True)]
    width = max(map(len, rows), default=0)
    lines = io.StringIO()
    writer = csv.writer(lines, delimiter="\t", lineterminator="\n")
    writer.writerows([" ".join(cell_as_text(cell).split()) for cell in row] + [""] * (width - len(row)) for row in rows)
    return lines.getvalue()


def _open(path: Path, values: bool) -> Any:
    import openpyxl  # only workbooks pay for its import

    return openpyxl.load_workbook(path, read_only=True, data_only=values, keep_links=False)


def _rows(path: Path, sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs state too small a size, which would lose rows
    width = 1
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(row))
        if width * count > MAX_CELLS:
            raise InputError(f"{path} has over {MAX_CELLS:,} cells, which is the limit; save it as CSV")
        yield list(row)


def _chosen_sheet(path: Path, book: Any, wanted: str | None) -> str:
    filled: list[str] = [
        sheet.title for sheet in book.worksheets if any(cell is not None for row in _rows(path, sheet) for cell in row)
    ]
    if not filled:
        raise InputError(f"{path} is empty")
    if wanted in filled or (wanted is None and len(filled) == 1):
        return wanted or filled[0]
    problem = "several sheets" if wanted is None else f"no sheet {wanted!r} with anything on it"
    options = " or ".join(f"'sheet={name}'" for name in filled[:10])
    raise InputError(f"{path} has {problem}; say which is the log with {options}")
