"""Files that appear whole or not at all."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def write_atomically(path: Path, data: bytes | str) -> None:
    """Readers of traces/ ignore the temporary file, because its name starts with a dot."""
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


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        with suppress(ValueError):
            float(cell)
            return cell
        return f"'{cell}"
    return cell


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    from pandas.api.types import is_numeric_dtype

    safe = table.copy(deep=False)
    for name in table.columns:
        if not is_numeric_dtype(table[name]):
            safe[name] = table[name].map({cell: _as_text(cell) for cell in table[name].unique()})
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n"))


def save_car(folder: Path, physics: dict[str, Any]) -> None:
    """A CARLA car's physics values, for `sim.car` on the stub."""
    write_atomically(folder / "car.json", json.dumps(physics, indent=1) + "\n")
