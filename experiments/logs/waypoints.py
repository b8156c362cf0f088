"""Waypoints from CSV, NPY or NPZ."""

from pathlib import Path

import numpy as np

from stlrisk.risk.arrays import Floats, real_array

from ..errors import InputError
from .binary import read_arrays
from .cells import Cells
from .delimited import open_delimited
from .table import Dialect, folded
from .text import MAX_TEXT, require_file

_STRAIGHT = 0.25  # m


def _xy(names: list[str]) -> list[int] | None:
    """The columns x and y, and z if there is one."""
    bare = [folded(name).removesuffix("(m)").removesuffix("[m]").removesuffix("_m").strip("_") for name in names]
    if not bare.count("x") == bare.count("y") == 1:
        return None
    return [bare.index(axis) for axis in "xyz" if bare.count(axis) == 1]


def read_waypoints(path: Path) -> Floats:
    """(M, 2): the columns named x and y, or else the first two of two or three."""
    require_file(path, MAX_TEXT)
    points = _from_arrays(path) if path.suffix.lower() in (".npy", ".npz") else _from_text(path)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or len(points) < 2:
        raise InputError(f"{path} has shape {points.shape}; give two or more rows of x and y, or name those columns")
    if points.shape[1] == 3 and len(points) > 3 and (np.diff(points[:, 0]) == 1).all() and points[:, 2].any():
        raise InputError(f"the first column of {path} looks like a row number; name the columns x and y")
    if not (finite := np.isfinite(points[:, :2]).all(axis=1)).all():
        raise InputError(f"{path}: waypoint {finite.argmin() + 1} is not a finite number; correct it or remove it")
    if points.shape[1] == 3 and _bends_in_the_third(points):
        raise InputError(
            f"the path in {path} bends more in its third coordinate than in its second, so its ground plane is unclear "
            "(y may be up); keep only the two columns of the ground plane, and name them x and y"
        )
    return np.ascontiguousarray(points[:, :2])


def _bends_in_the_third(points: Floats) -> bool:
    """Whether the third column may be a ground coordinate, and not a height or a heading."""
    if len(points) < 3 or not np.isfinite(points).all():
        return False
    steps = np.diff(points[:, 0] + 1j * points[:, 1])
    for heading in (points[1:, 2], np.radians(points[1:, 2])):
        misses = np.abs(np.angle(steps * np.exp(-1j * heading)))
        if np.ptp(np.angle(steps)) > 0.2 and np.median(misses) < 0.1:
            return False
    first_two = _width(points[:, :2])
    return max(_width(points[:, [0, 2]]), _width(points[:, [1, 2]])) > max(first_two, _STRAIGHT)


def _width(points: Floats) -> float:
    """How far a path in a plane strays from a straight line."""
    centred = points - points.mean(axis=0)
    across = np.linalg.eigh(centred.T @ centred).eigenvectors[:, 0]
    return float(np.ptp(centred @ across))


def _from_arrays(path: Path) -> Floats:
    arrays = read_arrays(path)
    values = list(arrays.values())
    if columns := _xy(list(arrays)):
        return real_array([values[i].ravel() for i in columns], f"x and y in {path}").T
    if len(values) != 1:
        raise InputError(f"{path} holds {', '.join(arrays) or 'nothing'}; save arrays x and y, or one (M, 2) array")
    points = real_array(values[0], str(path))
    return points.T if points.ndim == 2 and len(points) in (2, 3) and points.shape[1] > 3 else points


def _from_text(path: Path) -> Floats:
    table = open_delimited(path, lambda names: _xy(names) is not None, None, [], headerless=True)
    columns = _xy(table.names)
    if columns is None and any(table.names):
        raise InputError(f"{path} has the columns {', '.join(table.names)[:200]}; name two of them x and y, in metres")
    wanted = columns or list(range(len(table.names)))
    cells = Cells(table, Dialect())
    parts = [np.column_stack([cells.numbers(c, i) for i in wanted]) for c in table.chunks(wanted) if len(c.rows)]
    cells.finish()
    return np.concatenate(parts) if parts else np.empty((0, 2))
