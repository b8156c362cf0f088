"""Opens pandas DataFrames, so that they are read as their Parquet files would be."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...user_files import check_rows
from ..rows.cells import decoded, is_text
from ..table import ROWS_AT_ONCE, Chunk, Table, cell_as_text

Frames = pd.DataFrame | Mapping[str, pd.DataFrame | Sequence[pd.DataFrame]]
"""Logs in one DataFrame, or by each controller's name its DataFrame, or a list with one for each episode."""


class LogFrame(NamedTuple):
    """A DataFrame of logs, with the names that a file takes from its folder and its stem."""

    table: Table
    controller: str  # empty if it has none
    episode: str


def open_log_frames(frames: Frames) -> list[LogFrame]:
    """Open each of the DataFrames. Those of a list are the episodes 0, 1 and so on."""
    if isinstance(frames, pd.DataFrame):
        return [LogFrame(open_frame("the DataFrame", frames), "", "0")]
    if not isinstance(frames, Mapping) or not frames:
        raise InputError(
            'give DataFrames as traces=frame, traces={"name": frame} or, with one for each episode, '
            'traces={"name": [frame, frame]}'
        )
    opened = []
    for controller, own in frames.items():
        name = f"the DataFrame traces[{controller!r}]"
        if isinstance(own, pd.DataFrame):
            opened.append(LogFrame(open_frame(name, own), str(controller), "0"))
        elif isinstance(own, Sequence) and own and all(isinstance(each, pd.DataFrame) for each in own):
            for number, frame in enumerate(own):
                opened.append(LogFrame(open_frame(f"{name}[{number}]", frame), str(controller), str(number)))
        else:
            raise InputError(f"traces[{controller!r}] must be a DataFrame, or a list with one for each episode")
    return opened


def open_frame(name: str, frame: pd.DataFrame) -> Table:
    """Open a DataFrame under this name for messages. The named levels of its index are columns too."""
    check_rows(name, len(frame))
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    flat = frame.reset_index(levels) if levels else frame
    if flat.columns.empty:
        raise InputError(f"{name} has no columns; check how it was built")

    def read(wanted: Sequence[int], enough: int | None) -> Iterator[Chunk]:
        size = enough or ROWS_AT_ONCE
        for start in range(0, len(flat), size):
            part = flat.iloc[start : start + size]
            rows = range(start + 1, start + 1 + len(part))
            yield Chunk({index: _as_array(part.iloc[:, index]) for index in wanted}, rows)

    return Table(Path(name), [str(header) for header in flat.columns], read)


def _as_array(cells: "pd.Series[Any]") -> Any:
    """Convert a column to Arrow. Other objects, such as tuples and intervals, may be labels and so become text."""
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        array = pa.array(cells, from_pandas=True)
        array = decoded(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)
        if is_text(array):
            return pc.utf8_trim_whitespace(array).fill_null("").cast(pa.string())
        holds_arrays = pa.types.is_nested(array.type) and not isinstance(cells.iloc[0], tuple)
        if holds_arrays or (pa.types.is_primitive(array.type) and not pa.types.is_null(array.type)):
            return array
    pairs = zip(cells.tolist(), cells.isna(), strict=True)
    return pa.array(["" if is_blank else cell_as_text(cell) for cell, is_blank in pairs], pa.string())
