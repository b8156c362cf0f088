"""Reads a course's waypoints from CSV, NPY or NPZ."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from stlrisk.risk.arrays import Floats, real_array
from stlrisk.sim.scene.waypoints import TIGHTEST_TURN, tightest_radius

from ..errors import InputError
from ..settings.log_keys import LogKeys
from ..user_files import MAX_TEXT, blocks, require_file
from .formats.binary import read_arrays
from .formats.delimited import Expected, open_text
from .rows.cells import Cells
from .table import Table, folded

_STRAIGHT = 0.25  # m
_NARROWEST_TRACK = 2.5  # m
_TRACK_WIDTHS = ("w_tr_right_m", "w_tr_left_m")
_ARRAYS = (".npy", ".npz")


def load_waypoints(path: Path, scale: float = 1.0, mirror: bool = False) -> Floats:
    """Return the file's waypoints times `scale`, as (M, 2) metres. `mirror` negates y, for a right-handed file."""
    if not 0 < scale < math.inf:
        raise InputError(f"scenario.course.scale must be a number above 0, not {scale:g}")
    points = read_waypoints(path) * [scale, -scale if mirror else scale]
    if path.suffix.lower() not in _ARRAYS:
        _refuse_model_track(_open(path), points, scale)
    return points


def _refuse_model_track(table: Table, points: Floats, scale: float) -> None:
    """Refuse a track too tight for a real car. F1TENTH's files have the same columns at 1:10 as at full size."""
    names = [folded(name) for name in table.names]
    if "x_m" not in names or not {*_TRACK_WIDTHS, "kappa_radpm"} & set(names):
        return
    width = math.inf
    if set(_TRACK_WIDTHS) <= set(names):
        with suppress(InputError):  # the course itself does not need these columns
            width = scale * np.median(_numbers(table, [names.index(name) for name in _TRACK_WIDTHS]).sum(axis=1))
    radius = tightest_radius(points)
    if 0 < width < _NARROWEST_TRACK or radius < TIGHTEST_TURN:
        problem = f"has a bend of radius {radius:.2g} m" if radius < TIGHTEST_TURN else f"is {width:.2g} m wide"
        raise InputError(
            f"the track in {table.path} {problem}, too tight for a real car; if it is a 1:10 model, set "
            "scenario.course.scale=10"
        )


def _xy(names: list[str]) -> list[int] | None:
    """Find the columns x and y, and z if there is one."""
    bare = [folded(name).removesuffix("(m)").removesuffix("[m]").removesuffix("_m").strip("_") for name in names]
    if not bare.count("x") == bare.count("y") == 1:
        return None
    return [bare.index(axis) for axis in "xyz" if bare.count(axis) == 1]


def read_waypoints(path: Path) -> Floats:
    """Read (M, 2) points: the columns named x and y, or the first two of up to three, or of four with a heading."""
    require_file(path, MAX_TEXT)
    points = _from_arrays(path) if path.suffix.lower() in _ARRAYS else _from_text(path)
    if points.ndim == 2 and points.shape[1] == 4:
        points = _without_heading(path, points)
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


def _without_heading(path: Path, points: Floats) -> Floats:
    """Keep x and y of x, y, z, yaw or of x, y, yaw, speed. Refuse them unless a heading shows that they are x and y."""
    if len(points) > 2 and np.isfinite(points).all():
        steps = np.diff(points[:, 0] + 1j * points[:, 1])
        moves = np.abs(steps) > 0.1 * np.abs(steps).mean()
        misses = (miss for i in (2, 3) for miss in _misses(steps[moves], points[1:, i][moves]))
        has_heading = moves.any() and any(np.median(miss) < 0.1 and np.quantile(miss, 0.95) < 0.3 for miss in misses)
        if has_heading and _width(points[:, :2]) > _STRAIGHT and np.ptp(np.angle(steps[moves] / steps[moves][0])) > 0.5:
            return points[:, :2]
        if has_heading and np.ptp(points[:, 2]) <= _STRAIGHT:
            return points[:, :2]
    raise InputError(
        f"{path} has four unnamed columns, and neither of the last two is a heading that shows the first two to be "
        "the ground plane (y may be up); name the columns of the ground plane x and y in a header"
    )


def _misses(steps: np.ndarray, headings: Floats) -> list[Floats]:
    """Return the angles between the complex `steps` and the `headings`, taken as radians and as degrees."""
    return [np.abs(np.angle(steps * np.exp(-1j * angles))) for angles in (headings, np.radians(headings))]


def _bends_in_the_third(points: Floats) -> bool:
    """Whether the third column may be a ground coordinate, and not a height or a heading."""
    if len(points) < 3 or not np.isfinite(points).all():
        return False
    steps = np.diff(points[:, 0] + 1j * points[:, 1])
    if np.ptp(np.angle(steps)) > 0.2 and any(np.median(miss) < 0.1 for miss in _misses(steps, points[1:, 2])):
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


def _open(path: Path) -> Table:
    expected = Expected(is_header=lambda names: _xy(names) is not None, numbers_may_be_names=False)
    return open_text(path, lambda: blocks(path), expected, [])


def _from_text(path: Path) -> Floats:
    table = _open(path)
    columns = _xy(table.names)
    if columns is None and table.has_header:
        raise InputError(f"{path} has the columns {', '.join(table.names)[:200]}; name two of them x and y, in metres")
    if columns and table.units and any(table.units[i].strip("[]() ") not in ("m", "") for i in columns[:2]):
        raise InputError(f"{path} is not in metres; remove its row of units, and convert it with scenario.course.scale")
    return _numbers(table, columns or list(range(len(table.names))))


def _numbers(table: Table, columns: list[int]) -> Floats:
    cells = Cells(table, LogKeys())
    chunks = (chunk for chunk in table.read(columns, None) if len(chunk.rows))
    parts = [np.column_stack([cells.numbers(chunk, i) for i in columns]) for chunk in chunks]
    cells.finish()
    return np.concatenate(parts) if parts else np.empty((0, 2))
